"""flexfs and its peers on a shelf. They get cold by remounting: the machine's caches stay."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from . import disks
from .contenders import MERGERFS_OPTIONS, Contender, Pool
from .shelf import Shelf
from .shell import run, unmount


class Peer(Contender):
    def __init__(self, shelf: Shelf, mount: Callable[[Path], object]) -> None:
        super().__init__(shelf.folder / "mnt")
        self.shelf, self.attach, self.is_mounted = shelf, mount, False

    def mount(self) -> None:
        self.attach(self.point)
        self.is_mounted = True
        self.shelf.drives.settle()

    def unmount(self) -> None:
        if self.is_mounted:
            self.is_mounted = False
            unmount(self.point)

    def chill(self) -> None:
        self.unmount()
        self.shelf.remount()
        self.mount()

    def sync(self) -> None:
        run("sync", "--file-system", self.point, *self.shelf.mounted)


@contextmanager
def peer(shelf: Shelf, mount: Callable[[Path], object]) -> Iterator[Peer]:
    it = Peer(shelf, mount)
    it.point.mkdir()
    try:
        it.mount()
        yield it
    finally:
        it.unmount()


@contextmanager
def mergerfs(shelf: Shelf) -> Iterator[Peer]:
    branches = ":".join(map(str, shelf.points))
    with peer(shelf, lambda point: run("mergerfs", "-o", MERGERFS_OPTIONS, branches, point)) as it:
        yield it


@contextmanager
def btrfs(shelf: Shelf, more: tuple[str, ...] = ()) -> Iterator[Peer]:
    run("mkfs.btrfs", "-q", "--nodiscard", "-d", "raid6", "-m", "raid1c3", *shelf.devices)
    options = ",".join(
        ["noatime,nossd,nodiscard", *more, *(f"device={it}" for it in shelf.devices)]
    )
    with peer(shelf, lambda point: run("mount", "-o", options, shelf.devices[0], point)) as it:
        yield it


class ShelvedPool(Pool):
    def __init__(self, program: Path, shelf: Shelf) -> None:
        super().__init__(program, shelf.folder, shelf.points[: disks.COUNT])
        self.shelf = shelf
        self.earlier_peak_bytes = 0

    def mount(self, *options: str) -> float:
        took = super().mount(*options)
        self.shelf.drives.settle()
        return took

    def stop(self, *gone: Path) -> None:
        self.earlier_peak_bytes = self.peak_memory_bytes()
        self.unmount()
        self.shelf.remount(without=gone)

    def peak_memory_bytes(self) -> int:
        """Of all its daemons so far."""
        return max(self.earlier_peak_bytes, super().peak_memory_bytes())


@contextmanager
def flexfs(program: Path, shelf: Shelf) -> Iterator[ShelvedPool]:
    pool = ShelvedPool(program, shelf)
    try:
        pool.mount()
        yield pool
    finally:
        pool.unmount()
