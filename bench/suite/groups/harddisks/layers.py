"""Shedding and adding a layer, and parking a lost disk until a new one comes."""

from ... import shelved
from ...disks import COUNT
from ...fio import fio
from ...shelf import shelf
from ...shell import GIB, MIB, seconds
from ...trial import Trial
from .meter import Meter


def measure(trial: Trial) -> None:
    with (
        shelf(trial.folder, trial.slowdown, COUNT + 1) as disks,
        shelved.flexfs(trial.program, disks) as pool,
    ):
        meter, size, lost = Meter(trial, disks, "flexfs"), trial.size(4 * GIB), pool.disks[-1]

        def timed(work: str, command: str, *words: object) -> None:
            name = f"{work}, MiB of data/s"
            with meter.arms(name):
                took = seconds(lambda: pool.flexfs(*command.split(), pool.point, *words))
            pool.flexfs("status", pool.point, "--check")
            meter.rate(name, size / MIB / took)

        fio("write", pool.point, size)
        pool.chill()
        timed("shedding a layer", "convert", "--code", "mds:k=10")
        timed("adding a layer", "convert", "--code", "mds:k=10/8")
        pool.stop(lost)
        pool.mount("--repair-after", "never")
        timed("parking a disk", "repair")
        timed("scrub with a disk parked", "scrub")
        meter.stream("one reader with a disk parked, MiB/s", "read", pool.point, size)
        timed("a parked disk going home", "disk replace", lost, disks.points[COUNT])
