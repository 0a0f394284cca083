"""Write amplification: what compaction adds when a pool is 70% full."""

import os

from .. import disks
from ..fio import fio
from ..results import Target
from ..shell import MIB
from ..trial import Group, Trial

WRITTEN = "bytes written to disks for each byte"
PARITY_FACTOR = 12 / 8


def measure(trial: Trial) -> None:
    disk_bytes = max(trial.size(160 * MIB), 64 * MIB)
    with (
        disks.file_systems(trial.folder, disk_bytes) as points,
        trial.pool(members=points) as pool,
    ):
        room = os.statvfs(pool.point)
        size = int(0.7 * room.f_bavail * room.f_frsize) // MIB * MIB
        trial.record("file, MiB", "70% of the pool", size / MIB)
        fio("write", pool.point, size)
        # Until the free space has been used once, nothing needs compacting.
        share = max(int(size * min(trial.scale, 1)), MIB)
        fio("overwrite", pool.point, size, write_bytes=share * 3 // 4, seed=1)
        before = pool.counted("written_bytes")
        written = fio("overwrite", pool.point, size, write_bytes=share * 3 // 4, seed=2)
        pool.sync()
        factor = (pool.counted("written_bytes") - before) / written.bytes
        trial.record(WRITTEN, "overwrites", factor)
        trial.record(WRITTEN, "the code alone", PARITY_FACTOR)
        trial.record("random 4 KiB writes/s", "overwrites", written.per_second)


GROUP = Group(
    "space",
    "One file takes 70% of a pool on disks of 160 MiB. Three quarters of its size are overwritten "
    "in random blocks of 4 KiB, and then as much again while the disks' bytes are counted.",
    1,
    {"overwrites": measure},
    [Target(WRITTEN, "overwrites", "≤", 4, "the code alone")],
)
