"""One run of QEMU, from power-on to power-off. The machine has no network device."""

import functools
import json
import socket
import subprocess
from pathlib import Path

from .host import Failure, expect
from .image import Image
from .link import Link

BARE = ["qemu-system-x86_64", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]
KVM = ["-accel", "kvm", "-cpu", "host", "-smp", "2", "-m", "2G"]
# A later processor's string and vector instructions are slower to emulate than what they replace.
EMULATION = ["-accel", "tcg", "-cpu", "Nehalem", "-smp", "2", "-m", "2G"]
# With `norandmaps`, the emulator translates a program once, and not each time that it is run.
KERNEL_OPTIONS = (
    "root=/dev/vda rootfstype=ext4 console=ttyS0 loglevel=4 panic=-1 systemd.show_status=error "
    "norandmaps mitigations=off cryptomgr.notests tsc=reliable no_timer_check init_on_alloc=0"
)


@functools.cache
def accelerator(image: Image) -> list[str]:
    """Under another hypervisor, /dev/kvm may open and yet run no kernel."""
    trial = ["-kernel", str(image.kernel), "-append", "console=ttyS0 panic=-1", "-serial", "stdio"]
    try:
        done = subprocess.run([*BARE, *KVM, *trial], input=b"", capture_output=True, timeout=10)
    except subprocess.TimeoutExpired:
        return EMULATION
    return KVM if b"Unable to mount root" in done.stdout else EMULATION


class Qemu:
    def __init__(
        self, image: Image, system: Path, disks: list[Path], console: Path, init: str
    ) -> None:
        (monitor, its_monitor), (port, its_port) = socket.socketpair(), socket.socketpair()
        devices = [
            ("-chardev", f"socket,id=monitor,fd={its_monitor.fileno()}"),
            ("-mon", "monitor,mode=control"),
            ("-chardev", f"socket,id=agent,fd={its_port.fileno()}"),
            ("-device", "virtio-serial"),
            ("-device", "virtserialport,chardev=agent,nr=1"),
            ("-serial", "stdio"),
            ("-blockdev", json.dumps(_medium(system))),
            ("-device", f"virtio-blk,drive={system.name}"),
            ("-device", "virtio-scsi"),
            *(("-blockdev", json.dumps(_medium(disk))) for disk in disks),
            *(("-device", json.dumps(_drive(disk))) for disk in disks),
        ]
        boot = ["-kernel", str(image.kernel), "-initrd", str(image.initrd)]
        words = [*BARE, *accelerator(image), *boot, "-append", f"{KERNEL_OPTIONS} init={init}"]
        with its_monitor, its_port, console.open("ab") as log:
            self._process = subprocess.Popen(
                [*words, *(word for device in devices for word in device)],
                pass_fds=[its_monitor.fileno(), its_port.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        monitor.settimeout(60)
        self._monitor = monitor.makefile("rw")
        self._media = set(disks)
        self._is_greeted = False
        self.link = Link(port)

    def plug(self, disk: Path) -> None:
        if disk not in self._media:
            self._ask("blockdev-add", _medium(disk))
            self._media.add(disk)
        self._ask("device_add", _drive(disk))

    def unplug(self, disk: Path) -> None:
        """A SCSI disk goes at once, without the guest's consent."""
        self._ask("device_del", {"id": _drive(disk)["id"]})

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def await_power_off(self, seconds: float) -> None:
        try:
            expect(self._process.wait(seconds) == 0, "QEMU has failed")
        except subprocess.TimeoutExpired:
            raise Failure(f"the shutdown has taken over {seconds:.0f} s") from None

    def _ask(self, command: str, arguments: object) -> None:
        if not self._is_greeted:
            self._is_greeted = True
            self._ask("qmp_capabilities", {})
        print(json.dumps({"execute": command, "arguments": arguments}), file=self._monitor)
        self._monitor.flush()
        answer = next(
            it for it in map(json.loads, self._monitor) if it.keys() & {"return", "error"}
        )
        expect("return" in answer, f"{command}: {answer}")


def _medium(file: Path) -> dict[str, object]:
    """The host stays up, so it need not pass the guest's flushes on to its own disk."""
    cache = {"no-flush": True}
    return {"driver": "file", "node-name": file.name, "filename": str(file), "cache": cache}


def _drive(file: Path) -> dict[str, object]:
    name = file.name
    return {"driver": "scsi-hd", "id": f"drive-{name}", "drive": name, "serial": name}
