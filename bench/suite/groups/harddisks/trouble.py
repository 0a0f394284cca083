"""One stream on flexfs while a disk is slow or hung, or four are gone."""

from collections.abc import Iterator
from contextlib import contextmanager

from ... import shelved
from ...results import Target
from ...shelf import shelf
from ...shell import GIB, MIB, Failure
from ...shelved import ShelvedPool
from ...trial import Trial
from ..peers import READ, WRITE
from ..throttled import HEALTHY, HUNG, LONGEST, SLOW, VICTIM
from .meter import Meter

GONE = "4 disks gone"


def file_bytes(trial: Trial) -> int:
    """Large enough that a disk can hang in the middle of it."""
    return max(trial.size(4 * GIB), 128 * MIB)


@contextmanager
def new_pool(trial: Trial, name: str) -> Iterator[ShelvedPool]:
    """Each write gets disks of its own, since only their end gives the memory back."""
    folder = trial.folder / name
    with shelf(folder, trial.slowdown) as disks, shelved.flexfs(trial.program, disks) as pool:
        yield pool


def stream(trial: Trial, pool: ShelvedPool, job: str, subject: str) -> float:
    """Returns the longest call, in milliseconds."""
    meter, measure = Meter(trial, pool.shelf, subject), READ if job == "read" else WRITE
    return meter.stream(measure, job, pool.point, file_bytes(trial)).longest_ms


def with_slow_disk(trial: Trial, pool: ShelvedPool, job: str) -> None:
    with pool.shelf.drives.slow(VICTIM, 20):
        stream(trial, pool, job, SLOW)


def with_hung_disk(trial: Trial, pool: ShelvedPool, job: str) -> None:
    counter = "read_bytes" if job == "read" else "written_bytes"
    with pool.shelf.drives.hung(VICTIM, counter, after=file_bytes(trial) / 3):
        trial.record(LONGEST, job, stream(trial, pool, job, HUNG))


def measure(trial: Trial) -> None:
    with new_pool(trial, "reads") as pool:
        stream(trial, pool, "write", HEALTHY)
        pool.chill()
        stream(trial, pool, "read", HEALTHY)
        for trouble in (with_slow_disk, with_hung_disk):
            pool.chill()
            trouble(trial, pool, "read")
        pool.stop(*pool.disks[1::3])
        pool.mount("--repair-after", "never")
        stream(trial, pool, "read", GONE)
        if not pool.status()["decoded"]:
            raise Failure("nothing was decoded with 4 disks gone")
    for name, trouble in (("slow", with_slow_disk), ("hung", with_hung_disk)):
        with new_pool(trial, name) as pool:
            trouble(trial, pool, "write")


TARGETS = [
    *(Target(way, it, "≥", 0.7, HEALTHY) for it in (SLOW, HUNG) for way in (READ, WRITE)),
    Target(READ, GONE, "≥", 0.6, HEALTHY),
]
