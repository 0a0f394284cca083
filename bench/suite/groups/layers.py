"""Protection that changes with no rewrite: parking a disk, and shedding and adding a layer."""

from ..contenders import Pool
from ..fio import fio, random_reads
from ..results import Target
from ..shell import GIB, remove, seconds
from ..trial import Group, Trial

SHARES, OF_DATA = "written, in disks' worth", "written, as a part of the data"
FREED, TIME = "freed, as a part of what was stored", "seconds"
READ, SMALL_READS = "cold sequential read, MiB/s", "cold 4 KiB reads/s"


def written_by(trial: Trial, pool: Pool, subject: str, command: str, *words: object) -> int:
    before = pool.counted("written_bytes")
    took = seconds(lambda: pool.flexfs(*command.split(), pool.point, *words))
    pool.flexfs("status", pool.point, "--check")
    trial.record(TIME, subject, took)
    return pool.counted("written_bytes") - before


def read(trial: Trial, pool: Pool, size: int, subject: str) -> None:
    # A virtual machine's host may have dropped the bytes from a cache of its own.
    fio("read", pool.point, size)
    pool.chill("--repair-after", "never")
    trial.record(READ, subject, fio("read", pool.point, size).mib_per_second)
    pool.chill("--repair-after", "never")
    trial.record(SMALL_READS, subject, random_reads(pool.point, size, trial.ms(3000)).per_second)


def fill(trial: Trial, pool: Pool) -> int:
    size = trial.size(2 * GIB)
    fio("write", pool.point, size)
    pool.chill("--repair-after", "never")
    return size


def lose_a_disk(pool: Pool) -> None:
    """A file in its place keeps it from being rebuilt there."""
    pool.stop()
    remove(pool.disks[-1])
    pool.disks[-1].touch()
    pool.mount("--repair-after", "never")


def measure_parking(trial: Trial) -> None:
    with trial.pool() as pool:
        size, lost = fill(trial, pool), pool.disks[-1]
        share = pool.counted("stored_bytes") / len(pool.disks)
        read(trial, pool, size, "healthy")
        lose_a_disk(pool)
        trial.record(SHARES, "parking", written_by(trial, pool, "parking", "repair") / share)
        read(trial, pool, size, "parked")
        lost.unlink()
        lost.mkdir()
        written = written_by(trial, pool, "going home", "disk replace", lost, lost)
        trial.record(SHARES, "going home", written / share)


def measure_rewrite(trial: Trial) -> None:
    with trial.pool() as pool:
        fill(trial, pool)
        share = pool.counted("stored_bytes") / len(pool.disks)
        lose_a_disk(pool)
        written = written_by(trial, pool, "narrower rewrite", "disk remove", pool.disks[-1])
        trial.record(SHARES, "narrower rewrite", written / share)


def measure_layers(trial: Trial) -> None:
    with trial.pool() as pool:
        size, stored = fill(trial, pool), pool.counted("stored_bytes")
        for subject, code in [("shedding", "k=10"), ("adding", "k=10/8"), ("other code", "k=8")]:
            written = written_by(trial, pool, subject, "convert", "--code", f"mds:{code}")
            trial.record(OF_DATA, subject, written / size)
            if subject == "shedding":
                trial.record(FREED, subject, 1 - pool.counted("stored_bytes") / stored)


GROUP = Group(
    "layers",
    "A pool holds 2 GiB. It loses a disk, and heals by parking or by a rewrite; or "
    "it sheds its lower layer, adds it again, and is rewritten under another code. Bytes are those "
    "of the disks' counters, with all metadata.",
    3,
    {"parking": measure_parking, "rewrite": measure_rewrite, "layers": measure_layers},
    [
        Target(SHARES, "parking", "≤", 1.8),
        Target(SHARES, "going home", "≤", 1.1),
        Target(OF_DATA, "shedding", "<", 0.01),
        Target(FREED, "shedding", "≥", 0.2),
        Target(OF_DATA, "adding", "≤", 0.33),
    ],
)
