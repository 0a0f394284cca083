"""Streams of snapshots, beside rsync and a plain read; and diff, rollback and the list."""

import os
import random
from contextlib import ExitStack
from pathlib import Path

from .. import disks
from ..contenders import Pool
from ..fio import fio
from ..results import Target
from ..shell import GIB, KIB, MIB, run, seconds
from ..trial import Group, Trial

SPEED, TIME, SIZE = "cold, MiB/s", "seconds among a million files", "KiB in the stream"
READ, SEND, INTO_A_POOL = "sequential read", "full send", "full send into a pool"
CHANGES, RENAME = "send of 100 changes", "a renamed folder and 4 KiB"
PER_FOLDER = 1000


def shell(trial: Trial, script: str, *words: object) -> float:
    """Returns its seconds. In the script, $0 is flexfs."""
    command = ("bash", "-o", "pipefail", "-ec", script, trial.program, *words)
    return seconds(lambda: run(*command, timeout=1800))


def second_pool(trial: Trial) -> Pool:
    (folder := trial.folder / "second").mkdir()
    return Pool(trial.program, folder, disks.folders(folder))


def measure_full(trial: Trial) -> None:
    size, copy = trial.size(2 * GIB), second_pool(trial)
    with trial.pool() as pool:
        fio("write", pool.point, size)
        pool.flexfs("snapshot", "create", pool.point, "all")
        # A virtual machine's host may have dropped the bytes from a cache of its own.
        pool.chill()
        fio("read", pool.point, size)
        pool.chill()
        trial.record(SPEED, READ, fio("read", pool.point, size).mib_per_second)
        pool.chill()
        took = shell(trial, '"$0" send "$1" all | cat >/dev/null', pool.point)
        trial.record(SPEED, SEND, size / MIB / took)
        pool.chill()
        try:
            copy.mount()
            took = shell(trial, '"$0" send "$1" all | "$0" receive "$2"', pool.point, copy.point)
            trial.record(SPEED, INTO_A_POOL, size / MIB / took)
        finally:
            copy.unmount()


def measure_size(trial: Trial) -> None:
    size, stream = trial.size(10 * GIB), trial.folder / "stream"
    with trial.pool() as pool:
        fio("write", pool.point, size)
        (pool.point / "folder").mkdir()
        for number in range(10_000):
            (pool.point / "folder" / str(number)).write_text("x")
        pool.flexfs("snapshot", "create", pool.point, "old")
        (pool.point / "folder").rename(pool.point / "renamed")
        with (pool.point / "data.0").open("r+b") as file:
            os.pwrite(file.fileno(), os.urandom(4 * KIB), size // 2)
        pool.flexfs("snapshot", "create", pool.point, "new")
        shell(trial, '"$0" send "$1" new --from old >"$2"', pool.point, stream)
        trial.record(SIZE, RENAME, stream.stat().st_size / KIB)


def change(top: Path, files: int) -> None:
    for number in random.Random(1).sample(range(files), 100):
        (top / str(number // PER_FOLDER) / str(number)).write_text("changed")


def measure_changes(trial: Trial) -> None:
    files, copy = trial.count(1_000_000, least=1000), second_pool(trial)
    pool = Pool(trial.program, trial.folder, disks.folders(trial.folder))
    sizes = ("--files", files, "--segments", trial.count(500), "--snapshots", trial.count(50))
    pool.flexfs("populate", *sizes, "--disks", *pool.disks)
    words = (pool.point, copy.point, trial.folder / "stream", trial.folder / "plain")

    def measure(subject: str, script: str) -> None:
        trial.record(TIME, subject, shell(trial, script, *words))

    with ExitStack() as stack:
        for it in (pool, copy):
            stack.callback(it.unmount)
            it.mount()
        pool.flexfs("snapshot", "create", pool.point, "unread")
        measure("first rsync -a", 'rsync -a "$1/" "$4"')
        pool.flexfs("snapshot", "create", pool.point, "old")
        measure("send of new access times alone", '"$0" send "$1" old --from unread >"$3"')
        measure(INTO_A_POOL, '"$0" send "$1" old | "$0" receive "$2"')
        change(pool.point, files)
        pool.flexfs("snapshot", "create", pool.point, "new")
        pool.chill()
        measure(CHANGES, '"$0" send "$1" new --from old >"$3"')
        measure("their receive", '"$0" receive "$2" <"$3"')
        pool.chill()
        measure("rsync -a of them", 'rsync -a "$1/" "$4"')
        measure("their diff", '"$0" snapshot diff "$1" old new')
        measure("their rollback", '"$0" snapshot rollback "$1" old --yes')
        measure("list of 53 snapshots", '"$0" snapshot list "$1"')


GROUP = Group(
    "transfers",
    "A file of 2 GiB is read, and sent through a pipe. A folder of 10,000 files is renamed beside "
    "a file of 10 GiB. Of a million files, 100 are rewritten; the pool is remounted with cold "
    "caches before the send, and before rsync, which copies to a plain folder.",
    3,
    {"full": measure_full, "size": measure_size, "changes": measure_changes},
    [
        Target(SPEED, SEND, "≥", 0.8, against=READ),
        Target(SIZE, RENAME, "<", 64),
        Target(TIME, CHANGES, "<", 1),
    ],
)
