"""Modelled hard disks as block devices, and the ext4 file systems on them."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import disks
from .drives import Drives, drives
from .shell import Failure, run, unmount

DISK_BYTES = 10**12
# With these, an idle file system asks nothing of its disk.
MKFS_OPTIONS = ("-T", "largefile4", "-E", "nodiscard,assume_storage_prezeroed=1")
MOUNT_OPTIONS = "noatime,noinit_itable,no_prefetch_block_bitmaps"


def at_once(work: Callable[[Path], object], paths: Iterable[Path]) -> None:
    with ThreadPoolExecutor(disks.COUNT) as threads:
        list(threads.map(work, paths))


class Shelf:
    def __init__(self, folder: Path, model: Drives, devices: list[str], slowdown: float) -> None:
        self.folder, self.drives, self.devices, self.slowdown = folder, model, devices, slowdown
        self.points = [folder / f"d{number + 1}" for number in range(len(devices))]
        self.mounted: set[Path] = set()

    def mount(self, points: Iterable[Path]) -> None:
        def mount(point: Path) -> None:
            point.mkdir(exist_ok=True)
            run("mount", "-o", MOUNT_OPTIONS, self.devices[self.points.index(point)], point)
            self.mounted.add(point)

        at_once(mount, points)

    def unmount(self) -> None:
        points, self.mounted = self.mounted, set()
        at_once(unmount, points)

    def remount(self, without: Iterable[Path] = ()) -> None:
        """Empties the caches of these file systems alone. Those left out are gone for good."""
        points, gone = self.mounted, set(without)
        self.unmount()
        for point in gone:
            point.rmdir()
        self.mount(points - gone)

    def sync(self) -> None:
        run("sync", "--file-system", *self.mounted)


@contextmanager
def loop_device(file: Path) -> Iterator[str]:
    device = run("losetup", "--find", "--show", "--direct-io=on", file).strip()
    try:
        if run("losetup", "--noheadings", "--output", "DIO", device).strip() != "1":
            raise Failure(f"{device} does not use direct I/O")
        yield device
    finally:
        run("losetup", "--detach", device)


@contextmanager
def shelf(
    folder: Path, slowdown: float, count: int = disks.COUNT, has_ext4: bool = True
) -> Iterator[Shelf]:
    """Whatever is written to the disks takes memory until the end."""
    memory, files = folder / "images", folder / "drives"
    memory.mkdir(parents=True)
    with ExitStack() as stack:
        run("mount", "-t", "tmpfs", "-o", "size=75%", "images", memory)
        stack.callback(unmount, memory)
        images = [memory / str(number) for number in range(count)]
        run("truncate", "--size", DISK_BYTES, *images)
        if has_ext4:
            at_once(lambda image: run("mkfs.ext4", "-q", *MKFS_OPTIONS, image), images)
        model = stack.enter_context(drives(files, images, slowdown))
        devices = [stack.enter_context(loop_device(files / it.name)) for it in images]
        it = Shelf(folder, model, devices, slowdown)
        stack.callback(it.unmount)
        if has_ext4:
            it.mount(it.points)
        yield it
