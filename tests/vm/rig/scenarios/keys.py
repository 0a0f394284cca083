"""An encrypted pool that gets its key from systemd."""

from .. import manual
from ..host import expect, wait_until
from ..machine import Machine

PASSPHRASE = "a long passphrase"
POINT = "/srv/pool"
SOCKETS = "sed -n s/^Socket=//p /run/systemd/ask-password/ask.* 2>/dev/null || true"


def at_boot(machine: Machine) -> None:
    """An encrypted pool boots with systemd's prompt, both ways, and with a credential."""
    machine.shell(
        "sed -i 's/disk1..8/disk1..12/; s/^# encrypt/encrypt/' /usr/share/flexfs/nas.toml"
    )
    machine.shell(
        f"cd /root; (umask 77; echo {PASSPHRASE} >nas.key)\n"
        "install -D /usr/share/flexfs/nas.toml /etc/flexfs/pool.toml\n"
        "flexfs mount /etc/flexfs/pool.toml --key-file nas.key\n"
        f"echo kept >{POINT}/file; flexfs unmount {POINT}; systemctl enable flexfs@pool"
    )
    _boot_with_a_prompt(machine)

    machine.shell("systemctl disable flexfs@pool")
    machine.append(
        "/etc/fstab", manual.block("Mount at boot", "fuse.flexfs").splitlines()[0] + "\n"
    )
    _boot_with_a_prompt(machine)

    machine.shell(f"umount {POINT}; sed -i /fuse.flexfs/d /etc/fstab; systemctl enable flexfs@pool")
    machine.shell(
        "cd /root\n" + manual.block("At boot", "systemd-creds", "encryption") + "rm nas.key"
    )
    machine.shut_down()
    machine.boot()
    _expect_the_file(machine)
    expect(PASSPHRASE not in machine.shell("journalctl --no-pager"), "the journal has the key")


def _boot_with_a_prompt(machine: Machine) -> None:
    machine.shut_down()
    machine.power_on()
    for answer in "a slip of the fingers", PASSPHRASE:
        wait_until(lambda: bool(machine.shell(SOCKETS)), "systemd asks")
        socket = machine.shell(SOCKETS).strip()
        machine.shell(f"printf '{answer}' | /lib/systemd/systemd-reply-password 1 {socket}")
        machine.shell(f"while [ -e {socket} ]; do sleep 0.2; done")
    machine.await_boot()
    _expect_the_file(machine)


def _expect_the_file(machine: Machine) -> None:
    expect(machine.shell(f"cat {POINT}/file").strip() == "kept", "the pool is not mounted")
