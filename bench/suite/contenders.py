"""flexfs and its peers, each on 12 disks in a scratch folder."""

import json
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from . import disks
from .shell import Failure, drop_caches, run, seconds, unmount

# A program that waits for a stuck daemon cannot be killed, so the daemon is.
LONGEST_MOUNT_SECONDS = 1800
MERGERFS_OPTIONS = "cache.files=off,category.create=mfs,minfreespace=1M"


class Contender:
    """A mounted file system. This one keeps no data in a cache of its own."""

    def __init__(self, point: Path) -> None:
        self.point = point

    def chill(self) -> None:
        """Makes all durable, and empties every cache."""
        run("sync", "--file-system", self.point)
        drop_caches(self.point.parent)

    def sync(self) -> None:
        # FUSE passes no syncfs on, so the volume underneath needs its own.
        run("sync", "--file-system", self.point, self.point.parent)


@contextmanager
def plain(folder: Path) -> Iterator[Contender]:
    (folder / "mnt").mkdir()
    yield Contender(folder / "mnt")


@contextmanager
def mergerfs(folder: Path) -> Iterator[Contender]:
    point = folder / "mnt"
    point.mkdir()
    branches = ":".join(map(str, disks.folders(folder)))
    run("mergerfs", "-o", MERGERFS_OPTIONS, branches, point)
    try:
        yield Contender(point)
    finally:
        unmount(point)


@contextmanager
def btrfs(folder: Path, disk_bytes: int, more: tuple[str, ...] = ()) -> Iterator[Contender]:
    point = folder / "mnt"
    point.mkdir()
    with ExitStack() as stack:
        images = [folder / f"d{number}.img" for number in range(disks.COUNT)]
        devices = [stack.enter_context(disks.loop_device(it, disk_bytes)) for it in images]
        run("mkfs.btrfs", "-q", "--nodiscard", "-d", "raid6", "-m", "raid1c3", *devices)
        options = ["noatime", "nodiscard", *more, *(f"device={device}" for device in devices)]
        run("mount", "-o", ",".join(options), devices[0], point)
        stack.callback(unmount, point)
        yield Contender(point)


class Pool(Contender):
    def __init__(
        self, program: Path, folder: Path, members: list[Path], options: tuple[str, ...] = ()
    ) -> None:
        """Every mount gets the options."""
        super().__init__(folder / "mnt")
        self.options = options
        self.program, self.disks, self.state = program, members, folder / "state"
        self.watchdog: threading.Timer | None = None
        # Unlike its number, this cannot come to mean another process.
        self.pidfd: int | None = None

    def flexfs(self, *words: object) -> str:
        env = {"XDG_STATE_HOME": str(self.state)}
        return run(self.program, *words, env=env, timeout=LONGEST_MOUNT_SECONDS)

    def mount(self, *options: str) -> float:
        """Returns the seconds until the mount serves."""
        options = (*self.options, *options)
        took = seconds(lambda: self.flexfs("mount", self.point, *options, "--disks", *self.disks))
        self.pidfd = os.pidfd_open(self.status()["pid"])
        self.watchdog = threading.Timer(LONGEST_MOUNT_SECONDS, self.kill)
        self.watchdog.daemon = True
        self.watchdog.start()
        return took

    def kill(self) -> None:
        if self.pidfd is not None:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(self.pidfd, signal.SIGKILL)

    def is_mounted(self) -> bool:
        # Asking the mount itself could hang.
        return str(self.point).replace(" ", r"\040") in Path("/proc/mounts").read_text().split()

    def unmount(self) -> None:
        try:
            if self.is_mounted():
                self.flexfs("unmount", self.point)
        except BaseException:
            self.kill()
            if self.is_mounted():
                unmount(self.point)
            raise
        finally:
            if self.watchdog:
                self.watchdog.cancel()
            if self.pidfd is not None:
                os.close(self.pidfd)
                self.pidfd = None

    def stop(self) -> None:
        """Unmounts, and leaves nothing cached."""
        self.unmount()
        drop_caches(self.point.parent)

    def chill(self, *options: str) -> None:
        self.stop()
        self.mount(*options)

    def sync(self) -> None:
        self.flexfs("sync", self.point)

    def status(self) -> Any:  # noqa: ANN401
        return json.loads(self.flexfs("status", self.point, "--json"))

    def counted(self, counter: str) -> int:
        """The sum over the disks, since the mount."""
        return sum(disk[counter] for disk in self.status()["disks"])

    def peak_memory_bytes(self) -> int:
        for line in Path(f"/proc/{self.status()['pid']}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
        raise Failure("the daemon has ended")


@contextmanager
def flexfs(
    program: Path,
    folder: Path,
    code: str = "mds",
    members: list[Path] | None = None,
    options: tuple[str, ...] = (),
) -> Iterator[Pool]:
    pool = Pool(program, folder, members or disks.folders(folder), options)
    try:
        pool.mount("--code", code)
        yield pool
    finally:
        pool.unmount()
