"""A pool that grows to a million files, half of them in one folder."""

import os
import random
from pathlib import Path

from ..contenders import Pool
from ..fio import fio
from ..results import Target
from ..shell import MIB, Failure, remove, seconds
from ..trial import Group, Trial

CREATE_ENTRY, LIST_ENTRY = "µs to create an entry", "µs to list and stat an entry, cold"
CREATE_FILE, READ_FILE = "µs to create a file", "µs to read a file, cold"
SECONDS, MEMORY = "seconds with a million files", "the daemon's peak memory, MiB"
FEW, MANY = "100,000 files", "1,000,000 files"
SMALL, LARGE = "folder of 5,000", "folder of 500,000"
CONTENT = bytes(range(100))
PER_FOLDER, STREAMS = 1000, 16


def fill(folder: Path, count: int) -> None:
    folder.mkdir()
    handle = os.open(folder, os.O_DIRECTORY)
    try:
        for number in range(count):
            file = os.open(str(number), os.O_CREAT | os.O_WRONLY, 0o644, dir_fd=handle)
            try:
                os.write(file, CONTENT)
            finally:
                os.close(file)
    finally:
        os.close(handle)


class Tree:
    def __init__(self, trial: Trial, pool: Pool) -> None:
        self.trial, self.pool = trial, pool
        self.folders: dict[Path, int] = {}

    def add_folder(self, count: int) -> Path:
        folder = self.pool.point / f"f{len(self.folders)}"
        fill(folder, count)
        self.folders[folder] = count
        return folder

    def grow_to(self, total: int) -> None:
        while (lacking := total - sum(self.folders.values())) > 0:
            self.add_folder(min(lacking, PER_FOLDER))
        self.pool.sync()

    def measure_folder(self, name: str, count: int) -> None:
        took = seconds(lambda: self.add_folder(count)) + seconds(self.pool.sync)
        self.trial.record(CREATE_ENTRY, name, 1e6 * took / count)
        self.trial.record(MEMORY, f"creating a {name}", self.pool.peak_memory_bytes() / MIB)
        self.pool.chill()

        def scan() -> None:
            with os.scandir(list(self.folders)[-1]) as entries:
                if sum(it.stat().st_size for it in entries) != count * len(CONTENT):
                    raise Failure("the listing is not what was written")

        self.trial.record(LIST_ENTRY, name, 1e6 * seconds(scan) / count)

    def measure_files(self, name: str, total: int) -> None:
        count = total // 10
        self.grow_to(total - count)
        took = seconds(lambda: self.grow_to(total))
        self.trial.record(CREATE_FILE, name, 1e6 * took / count)

    def measure_reads(self, name: str) -> None:
        draw, count = random.Random(self.trial.round), self.trial.count(3000)
        folders = draw.choices(list(self.folders), list(self.folders.values()), k=count)
        paths = [it / str(draw.randrange(self.folders[it])) for it in folders]

        def read() -> None:
            if any(path.read_bytes() != CONTENT for path in paths):
                raise Failure("a file is not what was written")

        self.trial.record(READ_FILE, name, 1e6 * seconds(read) / count)


def measure(trial: Trial) -> None:
    with trial.pool() as pool:
        tree = Tree(trial, pool)
        tree.measure_folder(SMALL, trial.count(5_000))
        tree.measure_files(FEW, trial.count(100_000, least=10))
        pool.chill()
        tree.measure_reads(FEW)
        tree.measure_folder(LARGE, trial.count(500_000))
        tree.measure_files(MANY, trial.count(1_000_000, least=100))

        # This daemon has listed half of the files and made most of the others.
        for job in ("write", "read"):
            fio(job, pool.point, trial.size(64 * MIB), jobs=STREAMS)
        trial.record(MEMORY, f"{STREAMS} streams", pool.peak_memory_bytes() / MIB)
        took = seconds(lambda: pool.flexfs("snapshot", "create", pool.point, "all"))
        trial.record(SECONDS, "snapshot", took)

        pool.stop()
        trial.record(SECONDS, "mount", pool.mount())
        tree.measure_reads(MANY)
        pool.stop()
        remove(pool.state)
        trial.record(SECONDS, "mount that rebuilds", pool.mount())
        trial.record(MEMORY, "mount that rebuilds", pool.peak_memory_bytes() / MIB)


GROUP = Group(
    "files",
    "One process makes files of 100 bytes. The time to create is that of the last tenth, and cold "
    "reads are of 3,000 at random. The 16 streams write and read 64 MiB each. Mounts are cold, and "
    "one rebuilds the working copy from the disks.",
    1,
    {"a million": measure},
    [
        Target(SECONDS, "mount", "≤", 2),
        Target(SECONDS, "mount that rebuilds", "≤", 60),
        Target(SECONDS, "snapshot", "<", 1),
        Target(MEMORY, f"{STREAMS} streams", "<", 512),
        *(Target(way, MANY, "≤", 1.3, FEW) for way in (CREATE_FILE, READ_FILE)),
        *(Target(way, LARGE, "≤", 2, SMALL) for way in (CREATE_ENTRY, LIST_ENTRY)),
    ],
)
