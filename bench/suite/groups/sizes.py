"""Ten times the size of a file, and ten times its extents."""

from functools import partial

from ..fio import fio, random_reads
from ..results import Target
from ..shell import GIB, KIB, Failure, run, seconds
from ..trial import Group, Trial

WRITE, READ, COPY = "ms to write a MiB", "ms to read a MiB", "seconds for cp"
ADD, FIND = "µs to add an extent", "µs for a cold read among extents"
FILES = {"1 GiB": GIB, "10 GiB": 10 * GIB}
EXTENTS = {"20,000 extents": 20_000, "200,000 extents": 200_000}


def large_file(name: str, trial: Trial) -> None:
    size = trial.size(FILES[name])
    with trial.pool() as pool:
        trial.record(WRITE, name, 1e3 / fio("write", pool.point, size).mib_per_second)
        pool.chill()
        trial.record(READ, name, 1e3 / fio("read", pool.point, size).mib_per_second)
        pool.chill()
        copy = pool.point / "copy"
        took = seconds(lambda: run("cp", pool.point / "data.0", copy))
        if copy.stat().st_size != size:
            raise Failure("the copy has another size")
        trial.record(COPY, name, took)


def volume(name: str, trial: Trial) -> None:
    """As many bytes as the pool's shards take: a volume may be slower once its cache is full."""
    size = trial.size(FILES[name] * 3 // 2)
    speed = fio("write", trial.folder, size).mib_per_second / 1.5
    trial.record(WRITE, f"{name}, the volume alone", 1e3 / speed)


def scattered_file(name: str, trial: Trial) -> None:
    size = trial.count(EXTENTS[name], least=16) * 4 * KIB
    with trial.pool() as pool:
        written = fio("random-write", pool.point, size, write_bytes=size)
        trial.record(ADD, name, 1e6 / written.per_second)
        pool.chill()
        trial.record(FIND, name, 1e6 / random_reads(pool.point, size, trial.ms(1500)).per_second)


GROUP = Group(
    "sizes",
    "Each file is alone in its pool. A file gets its extents by being written in blocks of 4 KiB, "
    "in random order.",
    1,
    {name: partial(large_file, name) for name in FILES}
    | {f"{name}, the volume alone": partial(volume, name) for name in FILES}
    | {name: partial(scattered_file, name) for name in EXTENTS},
    [
        *(Target(way, "10 GiB", "≤", 1.3, "1 GiB") for way in (WRITE, READ)),
        Target(COPY, "10 GiB", "<", 1),
        *(Target(way, "200,000 extents", "≤", 1.3, "20,000 extents") for way in (ADD, FIND)),
    ],
)
