"""Disks to measure on: folders, loop devices, throttled ones and one that hangs."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .shell import Failure, run, unmount

COUNT = 12
CGROUPS = Path("/sys/fs/cgroup")
# A stopped disk is woken after this long, so that whatever waits for it can be cleaned up.
LONGEST_HANG_SECONDS = 90


def folders(parent: Path) -> list[Path]:
    paths = [parent / f"d{number}" for number in range(1, COUNT + 1)]
    for path in paths:
        path.mkdir()
    return paths


@contextmanager
def loop_device(image: Path, size: int) -> Iterator[str]:
    """Direct I/O keeps the volume's page cache from standing in for the device."""
    with image.open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, size)
    device = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
    try:
        yield device
    finally:
        run("losetup", "--detach", device)


@contextmanager
def file_systems(parent: Path, size: int) -> Iterator[list[Path]]:
    """An ext4 of its own for each disk."""
    with ExitStack() as stack:
        points = folders(parent)
        for point in points:
            device = stack.enter_context(loop_device(point.with_suffix(".img"), size))
            options = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
            run("mkfs.ext4", "-q", "-b4096", "-m0", "-N8192", "-Jsize=4", "-E", options, device)
            run("mount", device, point)
            stack.callback(unmount, point)
            (point / "lost+found").rmdir()
        yield points


@contextmanager
def throttles(points: list[Path]) -> Iterator["Throttles"]:
    with ExitStack() as stack:
        group = None
        if not (CGROUPS / "blkio").is_dir():
            group = CGROUPS / f"flexfs-bench-{os.getpid()}"
            home = CGROUPS / Path("/proc/self/cgroup").read_text().split("::/")[1].strip()
            (CGROUPS / "cgroup.subtree_control").write_text("+io")
            group.mkdir()
            stack.callback(group.rmdir)
            (group / "cgroup.procs").write_text("0")
            stack.callback((home / "cgroup.procs").write_text, "0")
        limits = Throttles(group)
        # A limit outlives its loop device, and would slow the next user of that number.
        for point in points:
            stack.callback(limits.set, point, None)
        yield limits


class Throttles:
    """Limits on loop devices: in the root of cgroup v1, or else in `group`, which we are in."""

    def __init__(self, group: Path | None) -> None:
        self.group = group

    def set(self, point: Path, bytes_per_second: int | None) -> None:
        number = point.stat().st_dev
        if number == point.parent.stat().st_dev:
            raise Failure(f"{point} is not a device of its own")
        device = f"{os.major(number)}:{os.minor(number)}"
        if self.group:
            limit = bytes_per_second or "max"
            (self.group / "io.max").write_text(f"{device} rbps={limit} wbps={limit}")
            return
        for way in ("read", "write"):
            rules = CGROUPS / "blkio" / f"blkio.throttle.{way}_bps_device"
            rules.write_text(f"{device} {bytes_per_second or 0}")


class Relay:
    """A folder seen through bindfs, which hangs while that is stopped."""

    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        self.process = process

    @contextmanager
    def hung(self, after_seconds: float) -> Iterator[None]:
        signals = [(after_seconds, signal.SIGSTOP), (LONGEST_HANG_SECONDS, signal.SIGCONT)]
        timers = [threading.Timer(at, self.process.send_signal, [what]) for at, what in signals]
        try:
            for timer in timers:
                timer.start()
            yield
            if "(stopped)" not in Path(f"/proc/{self.process.pid}/status").read_text():
                raise Failure("the disk was not hung when the work ended")
        finally:
            for timer in timers:
                timer.cancel()
            self.process.send_signal(signal.SIGCONT)


@contextmanager
def relay(folder: Path, point: Path) -> Iterator[Relay]:
    point.mkdir()
    process = subprocess.Popen(["bindfs", "-f", folder, point], start_new_session=True)
    with ExitStack() as stack:
        stack.callback(process.wait, 10)
        stack.callback(process.terminate)
        deadline = time.monotonic() + 10
        while not point.is_mount():
            if process.poll() is not None or time.monotonic() > deadline:
                raise Failure("bindfs did not mount")
            time.sleep(0.02)
        stack.callback(unmount, point)
        yield Relay(process)
