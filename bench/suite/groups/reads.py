"""What reads ask of healthy disks, and how fast they are with disks gone."""

import os
import random

from ..contenders import Pool
from ..fio import fio, random_reads
from ..results import Target
from ..shell import GIB, KIB, Failure, remove
from ..trial import Group, Trial
from .peers import READ

ASKED = "bytes asked for each byte read, sequential"
ASKED_AT_RANDOM = "bytes asked for each byte read, random"
SMALL = "KiB asked for a cold 4 KiB read"
SMALL_READS = 40


def small_reads(trial: Trial, pool: Pool, size: int) -> None:
    blocks = random.Random(trial.round).sample(range(size // (4 * KIB)), SMALL_READS)
    asked = []
    with (pool.point / "data.0").open("rb") as file:
        for block in blocks:
            before = pool.counted("read_bytes")
            os.pread(file.fileno(), 4 * KIB, block * 4 * KIB)
            asked.append((pool.counted("read_bytes") - before) / KIB)
    trial.record(SMALL, "mean", sum(asked) / len(asked))
    trial.record(SMALL, "most", max(asked))


def measure(trial: Trial) -> None:
    size = trial.size(GIB)
    with trial.pool() as pool:
        fio("write", pool.point, size)
        for policy in ("direct", "hedged"):
            pool.chill("--read-policy", policy)
            before = pool.counted("read_bytes")
            read = fio("read", pool.point, size)
            trial.record(READ, policy, read.mib_per_second)
            trial.record(ASKED, policy, (pool.counted("read_bytes") - before) / read.bytes)
            pool.chill("--read-policy", policy)
            before = pool.counted("read_bytes")
            read = random_reads(pool.point, size, trial.ms(1000), jobs=4)
            asked = pool.counted("read_bytes") - before
            trial.record(ASKED_AT_RANDOM, policy, asked / read.bytes)
        pool.chill()
        small_reads(trial, pool, size)

        pool.stop()
        for disk in pool.disks[1::3]:
            remove(disk)
        pool.mount("--repair-after", "never")
        read = fio("read", pool.point, size)
        if not pool.status()["decoded"]:
            raise Failure("nothing was decoded with 4 disks gone")
        trial.record(READ, "4 disks gone", read.mib_per_second)


GROUP = Group(
    "reads",
    f"A file of 1 GiB. Bytes are those that `flexfs status` counts. {SMALL_READS} small reads are "
    "counted one by one.",
    3,
    {"reads": measure},
    [
        Target(ASKED, "hedged", "<", 1.05, "direct"),
        Target(ASKED_AT_RANDOM, "hedged", "<", 1.05, "direct"),
        *(Target(SMALL, it, "≤", 16) for it in ("mean", "most")),
        Target(READ, "4 disks gone", "≥", 0.6, "hedged"),
    ],
)
