"""A pool of 10 million files, 50,000 segments and 500 snapshots, beside one a tenth of that."""

import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median

from .. import disks
from ..contenders import Pool
from ..fio import fio
from ..results import Target
from ..shell import MIB, Failure, remove, seconds, unmount
from ..trial import Group, Trial
from .files import MEMORY, STREAMS, fill

SMALL, LARGE = "a tenth", "10 million files"
MOUNT, CRASH, UNMOUNT = "seconds to mount", "seconds to mount after kill -9", "seconds to unmount"
REBUILD, COPY = "seconds to rebuild, for each million files", "working copy, bytes for each file"
EXTENT, SHARDS = "working copy, bytes for each extent", "full checkpoint, bytes for each file"
IDLE = "idle CPU with metrics on, % of a core"
STATUS, DAMAGED = "ms for status", "ms for status with a damaged file"
COLD, WARM = "µs for a lookup, working copy cold", "µs for a lookup, working copy cached"
FSYNC, DELETE = "µs for a 4 KiB fsync", "ms to delete a snapshot"
PURGE = "ms of the daemon's CPU to delete and purge a snapshot"
WAIT, TOOK = "an unrelated lookup's longest wait, ms", "seconds for the operation"
AT_MOUNT, STREAMING = f"{MEMORY}, at mount", f"{MEMORY}, with {STREAMS} streams"
REBUILDING, WORKING = f"{MEMORY}, in a rebuild", f"{MEMORY}, in all operations"
APPENDED, SLOW = "bytes written for each byte appended", "100 KB/s"
OPERATIONS = (
    "cloning three million extents",
    "taking a snapshot",
    "truncating a million extents under it",
    "overwriting a million extents under it",
    "deleting and purging it",
    "unlinking a million extents",
    "creating 100,000 files",
    "compact",
    "scrub and full checkpoint",
    "rebuilding a disk",
)
TURNS, PER_FOLDER = 5, 1000


class Subject:
    """One of the two pools. File N is in the folder N / 1000, and snapshot N is sN."""

    def __init__(self, trial: Trial, name: str, share: int) -> None:
        self.trial, self.name, self.folder = trial, name, trial.folder / str(share)
        self.files = trial.count(10_000_000 // share, least=PER_FOLDER)
        self.segments = trial.count(50_000 // share, least=20)
        self.snapshots = trial.count(500 // share, least=2 * TURNS)
        members = [self.folder / f"d{number}" for number in range(1, disks.COUNT + 1)]
        self.pool = Pool(trial.program, self.folder, members)

    def record(self, measure: str, value: float) -> None:
        self.trial.record(measure, self.name, value)

    def populate(self) -> None:
        self.folder.mkdir()
        sizes = ("--files", self.files, "--segments", self.segments, "--snapshots", self.snapshots)
        self.pool.flexfs("populate", *sizes, "--disks", *disks.folders(self.folder))
        self.record(COPY, working_copy_bytes(self.pool) / self.files)

    def checkpoint_bytes(self) -> int:
        """Of the longest checkpoint, on all disks together."""
        shards = self.pool.disks[0].glob("flexfs/shards/*/????????8*")
        return max(it.stat().st_size for it in shards) * disks.COUNT

    def cpu_seconds(self, pid: int) -> float:
        """Of all the daemon's threads, those that have ended too."""
        return time.clock_gettime(~pid << 3 | 2)

    def await_calm(self) -> None:
        """The sweep after a mount shows in no status."""
        pid, deadline = self.pool.status()["pid"], time.monotonic() + 600
        while time.monotonic() < deadline:
            before = self.cpu_seconds(pid)
            time.sleep(1.5)
            if self.cpu_seconds(pid) - before < 0.05 and not self.pool.status()["jobs"]:
                return
        raise Failure("the daemon does not come to rest")

    def mount(self) -> None:
        self.pool.stop()
        self.record(MOUNT, self.pool.mount("--metrics", "127.0.0.1:0", "-o", "noatime"))
        self.await_calm()
        self.record(AT_MOUNT, self.pool.peak_memory_bytes() / MIB)

    def idle(self) -> None:
        pid, span = self.pool.status()["pid"], self.trial.ms(30_000) / 1e3
        before = self.cpu_seconds(pid)
        time.sleep(span)
        self.record(IDLE, 100 * (self.cpu_seconds(pid) - before) / span)

    def status(self, measure: str) -> None:
        self.record(measure, 1e3 * median(seconds(self.pool.status) for _ in range(21)))

    def lookup(self) -> float:
        """Of files that the kernel does not know, in folders that it does."""
        numbers = random.sample(range(self.files), min(600, self.files // 20))
        paths = [self.pool.point / str(it // PER_FOLDER) / str(it) for it in numbers]
        for path in paths:
            path.parent.stat()
        return 1e6 * seconds(lambda: [path.stat() for path in paths]) / len(paths)

    def cache_working_copy(self) -> None:
        for path in self.pool.state.rglob("*.db"):
            with path.open("rb", buffering=0) as file:
                while file.read(16 * MIB):
                    pass

    def fsync(self) -> float:
        name, ms = f"synced{time.monotonic_ns()}", self.trial.ms(2000)
        return 1e6 / fio("fsync", self.pool.point, 1024 * MIB, name, milliseconds=ms).per_second

    def delete_snapshot(self) -> tuple[float, float]:
        """The command's time, and the daemon's until it has given the space back."""
        self.await_calm()
        status = self.pool.status()
        name = random.choice(sorted((self.pool.point / ".snapshots").iterdir())).name
        before = self.cpu_seconds(status["pid"])
        took = seconds(lambda: self.pool.flexfs("snapshot", "delete", self.pool.point, name))
        time.sleep(1.3)
        used = self.cpu_seconds(status["pid"]) - before
        if self.pool.status()["jobs"]:
            raise Failure("the purge takes longer than it is waited for")
        return 1e3 * took, 1e3 * used

    def stream(self) -> None:
        for job in ("write", "read"):
            fio(job, self.pool.point, self.trial.size(64 * MIB), "stream", jobs=STREAMS)
        self.record(STREAMING, self.pool.peak_memory_bytes() / MIB)

    def crash(self) -> None:
        """It is killed while a program makes files as fast as it can."""

        def make_files() -> None:
            with suppress(OSError):
                fill(self.pool.point / f"cut{time.monotonic_ns()}", 1 << 30)

        maker = threading.Thread(target=make_files)
        maker.start()
        time.sleep(self.trial.ms(9500) / 1e3)
        self.pool.kill()
        maker.join()
        unmount(self.pool.point)
        self.pool.stop()
        self.record(CRASH, self.pool.mount())
        fill(self.pool.point / f"last{time.monotonic_ns()}", self.trial.count(20_000))
        self.record(UNMOUNT, seconds(self.pool.unmount))

    def rebuild(self) -> None:
        self.pool.stop()
        remove(self.pool.state)
        took = self.pool.mount()
        self.record(REBUILD, 1e6 * took / self.pool.status()["space"]["files"])
        self.record(REBUILDING, self.pool.peak_memory_bytes() / MIB)

    def damage_a_file(self) -> None:
        """Zeroes one sector in each shard of an early segment. A scrub finds that."""
        shards = self.pool.disks[0].glob("flexfs/shards/*/????????0*")
        segment = min(shard.stem for shard in shards)
        for disk in self.pool.disks:
            for shard in disk.glob(f"flexfs/shards/*/{segment}.*"):
                with shard.open("r+b") as file:
                    os.pwrite(file.fileno(), bytes(4096), 4096)
                    os.fsync(file.fileno())

    def operate(self) -> None:
        pool, extents = self.pool, self.trial.count(1_000_000, least=1000)
        top = pool.point / f"work{time.monotonic_ns()}"
        top.mkdir()

        def flexfs(command: str, *words: str) -> None:
            pool.flexfs(*command.split(), pool.point, *words)

        def clone() -> None:
            for name in "abc":
                fragment(top / name, extents)

        def overwrite() -> None:
            with (top / "b").open("r+b") as file:
                file.write(bytes((top / "b").stat().st_size))
                os.fsync(file.fileno())

        def purge() -> None:
            flexfs("snapshot delete", top.name)
            self.await_calm()

        def unlink() -> None:
            (top / "c").unlink()
            self.await_calm()

        def rebuild_a_disk() -> None:
            remove((pool.disks[-1] / "flexfs").rename(self.folder / "lost"))
            time.sleep(3)
            flexfs("repair")

        def scrub() -> None:
            self.damage_a_file()
            # It fails for the file that it finds damaged.
            with suppress(Failure):
                flexfs("scrub")

        works: dict[str, Callable[[], object]] = {
            "cloning three million extents": clone,
            "taking a snapshot": partial(flexfs, "snapshot create", top.name),
            "truncating a million extents under it": partial(os.truncate, top / "a", 0),
            "overwriting a million extents under it": overwrite,
            "deleting and purging it": purge,
            "unlinking a million extents": unlink,
            "creating 100,000 files": partial(fill, top / "many", self.trial.count(100_000)),
            "compact": partial(flexfs, "compact"),
            "rebuilding a disk": rebuild_a_disk,
            "scrub and full checkpoint": scrub,
        }
        for name, work in works.items():
            with lookups(pool.point / "0") as waits:
                took = seconds(work)
            self.trial.record(WAIT, f"{self.name}, {name}", 1e3 * max(waits))
            self.trial.record(TOOK, f"{self.name}, {name}", took)
        self.record(WORKING, pool.peak_memory_bytes() / MIB)
        self.record(SHARDS, self.checkpoint_bytes() / pool.status()["space"]["files"])
        if not pool.status()["damaged_files"]:
            raise Failure("the scrub has found no damaged file")
        self.status(DAMAGED)


def working_copy_bytes(pool: Pool) -> int:
    return sum(it.stat().st_size for it in pool.state.rglob("*.db"))


def fragment(path: Path, extents: int) -> None:
    """Writes a thousand extents, and clones them."""
    with path.open("w+b", buffering=0) as file:
        handle, size = file.fileno(), 1000 * 128
        for at in range(0, size, 128):
            os.pwrite(handle, b"%064d" % at, at)
        file.truncate(size)
        while size < extents * 128:
            size += os.copy_file_range(handle, handle, min(size, extents * 128 - size), 0, size)
        os.fsync(handle)


@contextmanager
def lookups(folder: Path) -> Iterator[list[float]]:
    """Looks up new names, which the kernel cannot know, and notes how long each takes."""
    waits: list[float] = []
    done = threading.Event()

    def look() -> None:
        while not waits or not done.wait(0.005):
            waits.append(seconds((folder / f"absent{time.monotonic_ns()}").exists))

    thread = threading.Thread(target=look)
    thread.start()
    try:
        yield waits
    finally:
        done.set()
        thread.join()


def compare(subjects: list[Subject]) -> None:
    """The pools take turns, since the machine's speed drifts."""

    def by_turns(measure: Callable[[Subject], float]) -> list[float]:
        turns = [[measure(it) for it in subjects] for _ in range(TURNS)]
        return [median(values) for values in zip(*turns, strict=True)]

    def record(name: str, values: list[float]) -> None:
        for subject, value in zip(subjects, values, strict=True):
            subject.record(name, value)

    record(COLD, by_turns(Subject.lookup))
    for subject in subjects:
        subject.cache_working_copy()
    record(WARM, by_turns(Subject.lookup))
    deletions = [[it.delete_snapshot() for it in subjects] for _ in range(TURNS)]
    for column, name in enumerate((DELETE, PURGE)):
        record(name, [median(it[column] for it in its) for its in zip(*deletions, strict=True)])
    record(FSYNC, by_turns(Subject.fsync))


def measure(subjects: list[Subject]) -> None:
    with ExitStack() as stack:
        for subject in subjects:
            stack.callback(subject.pool.unmount)
            subject.mount()
            subject.idle()
            subject.status(STATUS)
        compare(subjects)
        for subject in subjects:
            subject.stream()
            subject.crash()
        for subject in subjects:
            subject.rebuild()
            subject.await_calm()
            subject.operate()
            subject.pool.unmount()


def two_pools(trial: Trial) -> None:
    subjects = [Subject(trial, SMALL, 10), Subject(trial, LARGE, 1)]
    for subject in subjects:
        subject.populate()
    measure(subjects)


def weigh_extents(trial: Trial) -> None:
    with trial.pool() as pool:
        extents = trial.count(1_000_000, least=1000)
        fragment(pool.point / "file", extents)
        pool.stop()
        trial.record(EXTENT, "a new pool", working_copy_bytes(pool) / extents)


def append_slowly(trial: Trial) -> None:
    with trial.pool() as pool, (pool.point / "log").open("ab", buffering=0) as log:
        before, written = pool.counted("written_bytes"), 0
        for _ in range(trial.count(1200, least=10)):
            written += log.write(bytes(10_000))
            time.sleep(0.1)
        pool.sync()
        trial.record(APPENDED, SLOW, (pool.counted("written_bytes") - before) / written)


GROUP = Group(
    "scale",
    "The engine itself fills two pools with files of 816 bytes, in segments of one short stripe, "
    "and overwrites 100 old files before each snapshot. Mounts are cold. The crash falls while "
    "files are being made. Lookups, deletions and fsyncs are medians of five turns. The appender "
    "runs for two minutes on a new pool.",
    1,
    {"two pools": two_pools, "extents": weigh_extents, "a slow appender": append_slowly},
    [
        *(Target(it, LARGE, "≤", 5) for it in (CRASH, MOUNT, UNMOUNT)),
        Target(REBUILD, LARGE, "≤", 6),
        Target(IDLE, LARGE, "≤", 0.5),
        *(Target(it, LARGE, "≤", 50) for it in (STATUS, DAMAGED)),
        *(Target(it, LARGE, "≤", 1.5, SMALL) for it in (DELETE, PURGE, COLD, WARM, FSYNC)),
        *(Target(WAIT, f"{LARGE}, {it}", "≤", 100) for it in OPERATIONS),
        *(Target(it, LARGE, "≤", 512) for it in (AT_MOUNT, STREAMING, REBUILDING)),
        Target(APPENDED, SLOW, "≤", 4),
    ],
)
