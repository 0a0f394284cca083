"""The rebuilding of one disk, alone and beside a reader."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..contenders import Pool
from ..fio import fio
from ..results import Target
from ..shell import GIB, MIB, Failure, remove, run, seconds
from ..trial import Group, Trial

SHARDS, USER = "shards read, MiB/s", "a user's read, MiB/s"
HELPERS = 8


def read_speed(path: Path, is_over: Callable[[], bool]) -> float:
    began, done, block = time.perf_counter(), 0, bytearray(MIB)
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(block):
            done += count
            if is_over():
                break
    return done / MIB / (time.perf_counter() - began)


def empty_a_disk(pool: Pool) -> None:
    pool.stop()
    remove(pool.disks[-1])
    pool.disks[-1].mkdir()
    pool.mount("--repair-after", "never")
    if pool.status()["state"] != "degraded":
        raise Failure("the pool is not degraded after a disk was emptied")


def repair(pool: Pool) -> float:
    took = seconds(lambda: pool.flexfs("repair", pool.point))
    pool.flexfs("status", pool.point, "--check")
    return took


def measure(trial: Trial) -> None:
    with trial.pool() as pool:
        fio("write", pool.point, trial.size(2 * GIB))
        data = pool.point / "data.0"
        pool.chill()
        trial.record(USER, "healthy", read_speed(data, lambda: False))

        pool.stop()
        shards = [it for disk in pool.disks[:HELPERS] for it in disk.glob("flexfs/shards/*/*")]
        if not shards:
            raise Failure("the disks hold no shards")
        took = seconds(lambda: run("sh", "-c", 'cat "$@" >/dev/null', "cat", *shards))
        trial.record(SHARDS, "cat", sum(it.stat().st_size for it in shards) / MIB / took)

        empty_a_disk(pool)
        before = pool.counted("read_bytes")
        took = repair(pool)
        trial.record(SHARDS, "rebuild", (pool.counted("read_bytes") - before) / MIB / took)

        empty_a_disk(pool)
        with ThreadPoolExecutor() as threads:
            job = threads.submit(repair, pool)
            speed = read_speed(data, job.done)
            job.result()
        trial.record(USER, "during a rebuild", speed)


GROUP = Group(
    "rebuild",
    f"One disk of a pool that holds 2 GiB is emptied. `cat` reads the shards of {HELPERS} disks, "
    "as many as the rebuild needs. The user's read counts only while the rebuild runs.",
    3,
    {"rebuild": measure},
    [
        Target(SHARDS, "rebuild", "≥", 0.7, "cat"),
        Target(USER, "during a rebuild", "≥", 0.5, "healthy"),
    ],
)
