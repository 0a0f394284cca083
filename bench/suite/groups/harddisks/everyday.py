"""The same work on flexfs and on its peers."""

from pathlib import Path

from ... import shelved
from ...contenders import Contender
from ...fio import fio
from ...results import Target
from ...shelf import shelf
from ...shell import GIB, MIB, Failure, run, seconds
from ...trial import Trial
from ..files import MEMORY
from .meter import Meter
from .narrow import NARROW, narrow_segments

WRITE = {1: "one writer, MiB/s", 8: "eight writers, MiB/s"}
READ = {1: "one cold reader, MiB/s", 8: "eight cold readers, MiB/s"}
FSYNC, SMALL = "4 KiB appends with fsync, per second", "cold small files, per second"
HEADERS = Path("/usr/include/linux")


def writers(meter: Meter, it: Contender) -> None:
    for jobs, measure in WRITE.items():
        size = meter.trial.size(2 * GIB // jobs)
        meter.stream(measure, "write", it.point, size, f"data{jobs}", jobs)
        it.sync()
        meter.shelf.drives.settle()


def readers(meter: Meter, it: Contender) -> None:
    for jobs, measure in READ.items():
        it.chill()
        size = meter.trial.size(2 * GIB // jobs)
        meter.stream(measure, "read", it.point, size, f"data{jobs}", jobs)


def appends(meter: Meter, it: Contender) -> None:
    ms = int(meter.trial.ms(3000) * meter.shelf.slowdown)
    with meter.arms(FSYNC):
        synced = fio("fsync", it.point, 64 * MIB, "log", milliseconds=ms)
    meter.rate(FSYNC, synced.per_second)


def small_files(meter: Meter, it: Contender) -> None:
    paths = sorted(path for path in HEADERS.rglob("*") if path.is_file())
    if not paths:
        raise Failure(f"{HEADERS} is missing; install linux-libc-dev")
    paths = paths[: meter.trial.count(len(paths), least=20)]
    run("cp", "--parents", "--target-directory", it.point, *paths)
    it.chill()
    copies = [it.point / path.relative_to("/") for path in paths]
    with meter.arms(SMALL):
        took = seconds(lambda: run("sh", "-c", 'cat "$@" >/dev/null', "cat", *copies))
    meter.rate(SMALL, len(paths) / took)


def peer(name: str, trial: Trial) -> None:
    set_up = shelved.btrfs if name == "btrfs" else shelved.mergerfs
    with (
        shelf(trial.folder, trial.slowdown, has_ext4=name != "btrfs") as disks,
        set_up(disks) as it,
    ):
        for work in (writers, readers, appends, small_files):
            work(Meter(trial, disks, name), it)


def flexfs(trial: Trial) -> None:
    with shelf(trial.folder, trial.slowdown) as disks, shelved.flexfs(trial.program, disks) as pool:
        meter = Meter(trial, disks, "flexfs")
        with narrow_segments(trial, pool, "flexfs"):
            writers(meter, pool)
        for work in (readers, appends, small_files):
            work(meter, pool)
        trial.record(MEMORY, "flexfs", pool.peak_memory_bytes() / MIB)


TIMES_BTRFS = {WRITE[1]: 1.8, READ[1]: 1.6, WRITE[8]: 1.3, READ[8]: 3, FSYNC: 2, SMALL: 2}
TARGETS = [
    *(Target(measure, "flexfs", "≥", times, "btrfs") for measure, times in TIMES_BTRFS.items()),
    Target(MEMORY, "flexfs", "≤", 512),
    Target(NARROW, "flexfs", "≤", 0),
]
