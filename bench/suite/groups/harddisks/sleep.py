"""Disks in standby. These times race the daemon's timers, so nothing stretches or scales them."""

import time

from ... import shelved
from ...fio import fio
from ...results import Target
from ...shelf import shelf
from ...shell import GIB, KIB, MIB, Failure, run, seconds
from ...shelved import ShelvedPool
from ...trial import Trial
from ..throttled import VICTIM
from .narrow import NARROW, narrow_segments

REQUESTS, WOKEN = "requests to disks in standby", "disks woken"
WAIT = "wait for disks in standby, seconds"
IDLE, SMALL_READ, SPINNING_UP = "idling", "reading a small file", "one disk spinning up"
SPIN_UP_SECONDS, WATCH_SECONDS = 8, 12
# Longer than flexfs and ext4 wait before a commit.
QUIET_SECONDS = 6


def stand_by(pool: ShelvedPool) -> None:
    pool.sync()
    pool.shelf.sync()
    pool.shelf.drives.settle(QUIET_SECONDS)
    for number in range(len(pool.disks)):
        pool.shelf.drives.stand_by(number, SPIN_UP_SECONDS)


def idle(trial: Trial, pool: ShelvedPool) -> None:
    before, deadline = pool.shelf.drives.total("requests"), time.monotonic() + WATCH_SECONDS
    while time.monotonic() < deadline:
        run("ls", "-lR", pool.point)
        run("df", pool.point)
        pool.flexfs("status", pool.point)
        time.sleep(1)
    trial.record(REQUESTS, IDLE, pool.shelf.drives.total("requests") - before)


def small_read(trial: Trial, pool: ShelvedPool) -> None:
    before = pool.shelf.drives.total("spin_ups")
    trial.record(WAIT, SMALL_READ, seconds(lambda: run("cksum", pool.point / "small.7")))
    time.sleep(WATCH_SECONDS)
    trial.record(WOKEN, SMALL_READ, pool.shelf.drives.total("spin_ups") - before)


def large_write(trial: Trial, pool: ShelvedPool) -> None:
    drives = pool.shelf.drives
    for number in range(len(pool.disks)):
        drives.wake(number)
    with narrow_segments(trial, pool, SPINNING_UP):
        before = drives.total("spin_ups")
        drives.stand_by(VICTIM, SPIN_UP_SECONDS)
        # It must be more than the daemon can hold back for the disk.
        written = fio("write", pool.point, max(trial.size(2 * GIB), 512 * MIB), "large")
        trial.record(WAIT, SPINNING_UP, written.longest_ms / 1e3)
        if drives.total("spin_ups") == before:
            raise Failure("the write did not wake the disk")


def measure(trial: Trial) -> None:
    with shelf(trial.folder, trial.slowdown) as disks, shelved.flexfs(trial.program, disks) as pool:
        small = trial.folder / "small"
        small.mkdir()
        for number in range(100):
            (small / f"small.{number}").write_bytes(bytes([number + 1]) * 8 * KIB)
        run("cp", "--target-directory", pool.point, *sorted(small.iterdir()))
        fio("write", pool.point, trial.size(256 * MIB))
        pool.chill()
        for work in (idle, small_read):
            stand_by(pool)
            work(trial, pool)
        large_write(trial, pool)


TARGETS = [
    Target(REQUESTS, IDLE, "≤", 0),
    Target(WOKEN, SMALL_READ, "≤", 2),
    Target(NARROW, SPINNING_UP, "≤", 0),
]
