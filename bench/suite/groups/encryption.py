"""What encryption costs, with each cipher."""

import os
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import median

from .. import contenders
from ..contenders import Pool
from ..fio import fio, random_reads
from ..results import Target
from ..shell import GIB, Failure, seconds
from ..trial import Group, Trial
from .folders import regular_files
from .peers import FSYNC, RANDOM_READ, READ, UNTAR, WRITE, untar

TREE_READ, MOUNT = "cold tree, files/s", "seconds to mount"
CPU = {"write": "the daemon's CPU seconds to write a GiB", "read": "the same to read one"}
CLEAR, AES, CHACHA = "not encrypted", "aes-256-gcm", "chacha20-poly1305"
# One pass takes under a second, and may be a third off.
PASSES = 5


def cpu_seconds(pool: Pool) -> float:
    fields = Path(f"/proc/{pool.status()['pid']}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def sequential(trial: Trial, cipher: str, pool: Pool) -> None:
    size, figures = trial.size(GIB), defaultdict(list)
    for _ in range(PASSES):
        (pool.point / "data.0").unlink(missing_ok=True)
        pool.flexfs("compact", pool.point)
        for job, measure in (("write", WRITE), ("read", READ)):
            pool.chill()
            before = cpu_seconds(pool)
            figures[measure].append(fio(job, pool.point, size).mib_per_second)
            figures[CPU[job]].append((cpu_seconds(pool) - before) * GIB / size)
    for measure, values in figures.items():
        trial.record(measure, cipher, median(values))


def read_tree(pool: Pool) -> float:
    pool.chill()
    sizes: list[int] = []
    top = pool.point / "include"
    took = seconds(lambda: sizes.extend(len(it.read_bytes()) for it in regular_files(top)))
    return len(sizes) / took


def measure(cipher: str, trial: Trial) -> None:
    size, ms, key = trial.size(GIB), trial.ms(1500), trial.folder / "key"
    key.touch(0o600)
    key.write_bytes(os.urandom(32))
    options = () if cipher == CLEAR else ("--encrypt", "--cipher", cipher, "--key-file", str(key))
    with contenders.flexfs(trial.program, trial.folder, options=options) as pool:
        if (pool.status()["cipher"] or CLEAR) != cipher:
            raise Failure("the pool has another cipher")
        sequential(trial, cipher, pool)
        trial.record(UNTAR, cipher, untar(trial, pool))
        trial.record(TREE_READ, cipher, read_tree(pool))
        pool.stop()
        trial.record(MOUNT, cipher, pool.mount())
        trial.record(RANDOM_READ[1], cipher, random_reads(pool.point, size, ms).per_second)
        synced = fio("fsync", pool.point, size, "log", milliseconds=ms)
        trial.record(FSYNC, cipher, synced.per_second)


GROUP = Group(
    "encryption",
    "The work of the group peers, and a cold read of the unpacked tree. A round's sequential "
    f"figures are medians of {PASSES} passes. The targets are for a CPU with AES instructions.",
    7,
    {cipher: partial(measure, cipher) for cipher in (CLEAR, AES, CHACHA)},
    [Target(measure, AES, "≥", 0.85, CLEAR) for measure in (WRITE, READ, UNTAR, TREE_READ)],
)
