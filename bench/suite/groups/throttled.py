"""Disks that set the pace: all alike, one far slower, and one hung."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .. import disks
from ..contenders import Pool
from ..fio import Outcome, fio, random_reads
from ..results import Target
from ..shell import MIB, Failure, drop_caches
from ..trial import Group, Trial
from .peers import READ, WRITE

RATE = 16 * MIB
FILE_BYTES = 512 * MIB
P99, P99_AT_RANDOM = "p99 of 1 MiB sequential reads, ms", "p99 of 4 KiB random reads, ms"
LONGEST = "longest call when the disk first hangs, ms"
HEALTHY, SLOW, HUNG = "12 alike", "one 20 times slower", "one hung"
VICTIM = 2


@contextmanager
def throttled(trial: Trial) -> Iterator[tuple[list[Path], disks.Throttles]]:
    size = max(trial.size(FILE_BYTES), 256 * MIB)
    with disks.file_systems(trial.folder, size) as points, disks.throttles(points) as limits:
        for point in points:
            limits.set(point, RATE)
        yield points, limits


def file_bytes(trial: Trial) -> int:
    """Large enough to outlast the delay before a disk hangs."""
    return max(trial.size(FILE_BYTES), 64 * MIB)


def one_disk(trial: Trial) -> None:
    size = file_bytes(trial) // 8
    with throttled(trial) as (points, _):
        for job, measure in (("write", WRITE), ("read", READ)):
            drop_caches(trial.folder)
            speed = fio(job, points[0], size).mib_per_second
            if speed > 1.3 * RATE / MIB:
                raise Failure(f"the throttle does not bite: a disk can {job} {speed:.0f} MiB/s")
            trial.record(measure, "one disk", speed)


def record_read(trial: Trial, name: str, read: Outcome) -> None:
    trial.record(READ, name, read.mib_per_second)
    trial.record(P99, name, read.p99_ms)


def record_random_reads(trial: Trial, name: str, pool: Pool) -> None:
    read = random_reads(pool.point, file_bytes(trial), trial.ms(2000))
    trial.record(P99_AT_RANDOM, name, read.p99_ms)


def cold_reads(trial: Trial, name: str, pool: Pool, first: str) -> None:
    """The first pass includes the time in which a new daemon gets to know its disks."""
    pool.chill()
    record_read(trial, first, fio("read", pool.point, file_bytes(trial)))
    # What it has learnt stays. Its cache loses the end of the file before the reader is there.
    drop_caches(trial.folder)
    record_read(trial, name, fio("read", pool.point, file_bytes(trial)))
    drop_caches(trial.folder)
    record_random_reads(trial, name, pool)


def alike_then_slow(trial: Trial) -> None:
    size = file_bytes(trial)
    with throttled(trial) as (points, limits), trial.pool(members=points) as pool:
        trial.record(WRITE, HEALTHY, fio("write", pool.point, size).mib_per_second)
        cold_reads(trial, HEALTHY, pool, f"{HEALTHY}, first pass")
        limits.set(points[VICTIM], RATE // 20)
        cold_reads(trial, SLOW, pool, f"{SLOW}, first pass")
        first = fio("write", pool.point, size, "first")
        trial.record(WRITE, f"{SLOW}, first pass", first.mib_per_second)
        trial.record(WRITE, SLOW, fio("write", pool.point, size, "more").mib_per_second)
        limits.set(points[VICTIM], None)


def hung(trial: Trial) -> None:
    size, point = file_bytes(trial), trial.folder / "relay"
    # Long enough for fio to have started.
    delay = 0.3
    with throttled(trial) as (points, _), disks.relay(points[VICTIM], point) as relay:
        members = [point if it == points[VICTIM] else it for it in points]
        with trial.pool(members=members) as pool:
            fio("write", pool.point, size)
            pool.chill()
            with relay.hung(delay):
                read = fio("read", pool.point, size)
                drop_caches(trial.folder)
                record_random_reads(trial, HUNG, pool)
            record_read(trial, HUNG, read)
            trial.record(LONGEST, "read", read.longest_ms)

            pool.chill()
            with relay.hung(delay):
                first = fio("write", pool.point, size // 2, "first")
                later = fio("write", pool.point, size, "later")
            trial.record(LONGEST, "write", first.longest_ms)
            trial.record(WRITE, "as the disk hangs", first.mib_per_second)
            trial.record(WRITE, HUNG, later.mib_per_second)

            pool.chill()
            with relay.hung(delay):
                synced = fio("fsync", pool.point, size, "log", milliseconds=2500)
            trial.record(LONGEST, "fsync", synced.longest_ms)


GROUP = Group(
    "throttled",
    f"Each disk is ext4 on a loop device that the cgroup I/O controller holds to {RATE // MIB} "
    "MiB/s, and files have 512 MiB. The hung disk is behind a bindfs that is stopped in mid-run. "
    "Reads with the hung disk, and each first pass, include the time to notice it.",
    1,
    {"one disk": one_disk, "alike, then one slow": alike_then_slow, "hung": hung},
    [
        Target(READ, HEALTHY, "≥", 9, "one disk"),
        Target(WRITE, HEALTHY, "≥", 6.5, "one disk"),
        *(Target(way, it, "≥", 0.7, HEALTHY) for it in (SLOW, HUNG) for way in (READ, WRITE)),
        *(Target(p99, it, "≤", 3, HEALTHY) for it in (SLOW, HUNG) for p99 in (P99, P99_AT_RANDOM)),
        *(Target(LONGEST, call, "≤", 2000) for call in ("read", "write", "fsync")),
    ],
)
