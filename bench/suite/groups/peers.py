"""The same everyday work on flexfs and on its peers."""

import tarfile
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from .. import contenders
from ..contenders import Contender
from ..fio import fio, random_reads
from ..results import Target
from ..shell import GIB, MIB, run, seconds
from ..trial import Group, Trial

WRITE, READ = "sequential write, MiB/s", "cold sequential read, MiB/s"
RANDOM_READ = {1: "cold 4 KiB reads/s, 1 job", 16: "cold 4 KiB reads/s, 16 jobs"}
RANDOM_WRITE, FSYNC, UNTAR = "random 4 KiB writes/s", "4 KiB fsyncs/s", "untar, files/s"
LIKE_RAID6 = "flexfs mds:k=11/10"
HEADERS = Path("/usr/include")


def sequential(trial: Trial, name: str, it: Contender) -> None:
    size = trial.size(GIB)
    it.chill()
    trial.record(WRITE, name, fio("write", it.point, size).mib_per_second)
    it.chill()
    trial.record(READ, name, fio("read", it.point, size).mib_per_second)


def untar(trial: Trial, it: Contender) -> float:
    paths = sorted(HEADERS.rglob("*"))
    paths = paths[: trial.count(len(paths))]
    archive = trial.folder / "headers.tar"
    with tarfile.open(archive, "w", format=tarfile.GNU_FORMAT) as tar:
        for path in paths:
            tar.add(path, path.relative_to(HEADERS.parent), recursive=False)
    it.chill()
    # The archive's own reading is no part of the work.
    archive.read_bytes()
    return len(paths) / (
        seconds(lambda: run("tar", "-xf", archive, "-C", it.point)) + seconds(it.sync)
    )


def set_up(trial: Trial, name: str) -> AbstractContextManager[Contender]:
    if name == "btrfs":
        return contenders.btrfs(trial.folder, max(trial.size(GIB), 256 * MIB))
    if name == "flexfs":
        return trial.pool()
    return (contenders.plain if name == "plain" else contenders.mergerfs)(trial.folder)


def everyday(name: str, trial: Trial) -> None:
    size, ms = trial.size(GIB), trial.ms(1500)
    with set_up(trial, name) as it:
        sequential(trial, name, it)
        for jobs, measure in RANDOM_READ.items():
            it.chill()
            trial.record(measure, name, random_reads(it.point, size, ms, jobs).per_second)
        it.chill()
        written = fio("random-write", it.point, size, write_bytes=size // 16)
        trial.record(RANDOM_WRITE, name, written.per_second)
        for jobs, subject in ((1, name), (16, f"{name}, 16 jobs")):
            it.chill()
            synced = fio("fsync", it.point, size, f"log{jobs}", jobs, milliseconds=ms)
            trial.record(FSYNC, subject, synced.per_second)
        trial.record(UNTAR, name, untar(trial, it))


def like_raid6(trial: Trial) -> None:
    with trial.pool("mds:k=11/10") as pool:
        sequential(trial, LIKE_RAID6, pool)


GROUP = Group(
    "peers",
    "A file of 1 GiB, and /usr/include. Writes include their final sync. Caches are dropped, and "
    "flexfs is remounted, before each job. The default code writes 1.5 bytes for one, so 0.6 of "
    "the plain folder is 0.9 of what the volume allows.",
    5,
    {name: partial(everyday, name) for name in ("plain", "mergerfs", "btrfs", "flexfs")}
    | {LIKE_RAID6: like_raid6},
    [
        Target(WRITE, "flexfs", "≥", 0.6, "plain"),
        Target(WRITE, LIKE_RAID6, "≥", 1, "btrfs"),
        Target(READ, "flexfs", "≥", 0.8, "plain"),
        Target(READ, "flexfs", ">", 1, "mergerfs"),
        *(Target(measure, "flexfs", "≥", 0.9, "mergerfs") for measure in RANDOM_READ.values()),
        Target(RANDOM_WRITE, "flexfs", "≥", 0.9, "mergerfs"),
        Target(FSYNC, "flexfs", "≥", 2, "btrfs"),
        Target(FSYNC, "flexfs, 16 jobs", "≥", 6, "flexfs"),
        Target(UNTAR, "flexfs", "≥", 2.5, "mergerfs"),
    ],
)
