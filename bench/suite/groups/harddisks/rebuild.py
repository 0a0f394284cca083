"""A scrub, and the rebuilding of a lost disk on an empty one."""

from ... import shelved
from ...disks import COUNT
from ...fio import fio
from ...results import Target
from ...shelf import shelf
from ...shell import GIB, MIB, Failure, seconds
from ...shelved import ShelvedPool
from ...trial import Trial
from .meter import Meter

SCRUB, REBUILD = "scrub of all disks, MiB/s", "rebuild of the new disk, MiB/s"
SHARE = "rebuild, as a share of the disk's speed"
DISK_MIB_PER_SECOND = 190


def scrub(meter: Meter, pool: ShelvedPool) -> None:
    before = pool.shelf.drives.total("read_bytes")
    with meter.arms(SCRUB):
        took = seconds(lambda: pool.flexfs("scrub", pool.point))
    meter.rate(SCRUB, (pool.shelf.drives.total("read_bytes") - before) / MIB / took)


def replace(meter: Meter, pool: ShelvedPool) -> None:
    drives, old, new = pool.shelf.drives, pool.disks[-1], pool.shelf.points[COUNT]
    pool.stop(old)
    pool.mount("--repair-after", "never")
    if pool.status()["state"] != "degraded":
        raise Failure("the pool is not degraded after a disk was lost")
    before = drives.each("written_bytes")[COUNT]
    with meter.arms(REBUILD):
        took = seconds(lambda: pool.flexfs("disk", "replace", pool.point, old, new))
    speed = (drives.each("written_bytes")[COUNT] - before) / MIB / took
    pool.flexfs("status", pool.point, "--check")
    meter.rate(REBUILD, speed)
    meter.rate(SHARE, speed / DISK_MIB_PER_SECOND)


def measure(trial: Trial) -> None:
    with (
        shelf(trial.folder, trial.slowdown, COUNT + 1) as disks,
        shelved.flexfs(trial.program, disks) as pool,
    ):
        fio("write", pool.point, trial.size(4 * GIB))
        pool.chill()
        for work in (scrub, replace):
            work(Meter(trial, disks, "flexfs"), pool)


TARGETS = [Target(SHARE, "flexfs", "≥", 0.8)]
