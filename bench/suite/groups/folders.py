"""Compression and classes of disks, beside btrfs with compress=zstd:3."""

import re
import time
from functools import partial
from pathlib import Path

from .. import contenders, disks, shelved
from ..contenders import Contender, Pool
from ..fio import fio, random_reads
from ..results import Target
from ..shelf import Shelf, shelf
from ..shell import GIB, KIB, MIB, Failure, run, seconds
from ..trial import Group, Trial
from .harddisks.sleep import QUIET_SECONDS
from .peers import HEADERS

SHARE = {"files": "stored share of the headers, as files", "tar": "stored share, as a tar"}
NOISE_WRITE, NOISE_READ = "random bytes written, MiB/s", "random bytes read cold, MiB/s"
TEXT_WRITE, TEXT_READ = "text written to hard disks, MiB/s", "text read from them cold, MiB/s"
ASKED, RANDOM_READ = "most KiB asked for a cold 4 KiB read", "cold 4 KiB reads/s of text"
REQUESTS, TREE_READ = "requests to hard disks for a cold tree", "cold tree, files per second"
BTRFS, BTRFS_OPTIONS = "btrfs zstd:3", ("compress=zstd:3",)
OFF, LZ4, ZSTD, SMALL_CLASS = "flexfs", "flexfs lz4", "flexfs zstd", "flexfs small_class"
# Of the default code on twelve disks.
CODE_RATE = 8 / 12


def compress(pool: Pool, subject: str) -> None:
    if subject != OFF:
        pool.flexfs("folder", "set", pool.point, f"compression={subject.split()[1]}")


def archive(trial: Trial) -> Path:
    run("tar", "-cf", path := trial.folder / "headers.tar", "-C", HEADERS.parent, HEADERS.name)
    return path


def regular_files(top: Path) -> list[Path]:
    return sorted(it for it in top.rglob("*") if it.is_file() and not it.is_symlink())


def write_text(tar: Path, target: Path, size: int) -> int:
    """Repeats the archive for about so many bytes, syncs them, and returns how many they are."""
    with target.open("wb", buffering=0) as file, tar.open("rb", buffering=0) as source:
        while file.tell() < size:
            if not file.write(source.read(MIB)):
                source.seek(0)
    run("sync", target)
    return target.stat().st_size


def stored_bytes(it: Contender) -> float:
    """Data and metadata before parity: by the size of flexfs's shards, or as btrfs says."""
    it.chill()
    if isinstance(it, Pool):
        shards = (file for disk in it.disks for file in regular_files(disk / "flexfs/shards"))
        return CODE_RATE * sum(file.stat().st_size for file in shards)
    usage = run("btrfs", "filesystem", "df", "--raw", it.point)
    return sum(map(int, re.findall(r"^(?:Data|Metadata).* used=(\d+)", usage, re.MULTILINE)))


def shares(subject: str, trial: Trial, it: Contender) -> None:
    tar = archive(trial)
    sizes = {
        "files": sum(file.stat().st_size for file in regular_files(HEADERS)),
        "tar": tar.stat().st_size,
    }
    for form, source in (("files", HEADERS), ("tar", tar)):
        before = stored_bytes(it)
        run("cp", "-a", source, it.point)
        if (added := stored_bytes(it) - before) <= 0:
            raise Failure("nothing seems to have been stored")
        trial.record(SHARE[form], subject, added / sizes[form])
    size = write_text(tar, it.point / "data.0", trial.size(GIB))
    it.chill()
    trial.record(RANDOM_READ, subject, random_reads(it.point, size, trial.ms(1500)).per_second)


def btrfs_sizes(trial: Trial) -> None:
    with contenders.btrfs(trial.folder, 512 * MIB, BTRFS_OPTIONS) as it:
        shares(BTRFS, trial, it)


def flexfs_sizes(subject: str, trial: Trial) -> None:
    with trial.pool() as pool:
        compress(pool, subject)
        shares(subject, trial, pool)
        pool.chill()
        size, asked = (pool.point / "data.0").stat().st_size, []
        for offset in range(size // 41, size, size // 40):
            before = pool.counted("read_bytes")
            block = (f"skip={offset // (4 * KIB)}", "bs=4k", "count=1", "iflag=direct")
            run("dd", f"if={pool.point / 'data.0'}", "of=/dev/null", *block)
            asked.append(pool.counted("read_bytes") - before)
        if not all(asked):
            raise Failure("a cache has stood in for the disks")
        trial.record(ASKED, subject, max(asked) / KIB)


def noise(subject: str, trial: Trial) -> None:
    size = trial.size(GIB)
    with trial.pool() as pool:
        compress(pool, subject)
        pool.chill()
        trial.record(NOISE_WRITE, subject, fio("write", pool.point, size).mib_per_second)
        if pool.status()["space"].get("saved_bytes", 0) > size // 100:
            raise Failure("fio's bytes are not random")
        pool.chill()
        trial.record(NOISE_READ, subject, fio("read", pool.point, size).mib_per_second)


def text(subject: str, trial: Trial, it: Contender, drives: Shelf) -> None:
    tar, began = archive(trial), time.perf_counter()
    size = write_text(tar, it.point / "data.0", trial.size(2 * GIB))
    trial.record(TEXT_WRITE, subject, size / MIB / (time.perf_counter() - began) * drives.slowdown)
    it.chill()
    before, outcome = drives.drives.total("read_bytes"), fio("read", it.point, size)
    if drives.drives.total("read_bytes") - before < size / 10:
        raise Failure("a cache has stood in for the disks")
    trial.record(TEXT_READ, subject, outcome.mib_per_second * drives.slowdown)


def btrfs_text(trial: Trial) -> None:
    with (
        shelf(trial.folder, trial.slowdown, has_ext4=False) as drives,
        shelved.btrfs(drives, BTRFS_OPTIONS) as it,
    ):
        text(BTRFS, trial, it, drives)


def flexfs_text(subject: str, trial: Trial) -> None:
    with shelf(trial.folder, trial.slowdown) as drives, shelved.flexfs(trial.program, drives) as it:
        compress(it, subject)
        text(subject, trial, it, drives)


def tree(subject: str, trial: Trial) -> None:
    with shelf(trial.folder, trial.slowdown) as drives, shelved.flexfs(trial.program, drives) as it:
        if subject == SMALL_CLASS:
            (parent := trial.folder / "ssd").mkdir()
            ssds = disks.folders(parent)[:3]
            it.flexfs("disk", "add", it.point, *ssds, "--class", "ssd")
            it.disks = [*it.disks, *ssds]
            it.flexfs("folder", "set", it.point, "small_class=ssd", "--yes")
        run("cp", "-a", HEADERS, it.point)
        it.stop()
        run("sh", "-c", "sync; echo 1 >/proc/sys/vm/drop_caches")
        it.mount()
        drives.sync()
        drives.drives.settle(QUIET_SECONDS)
        before = drives.drives.total("requests")
        took = seconds(lambda: run("sh", "-c", 'tar -c "$0" | cat >/dev/null', it.point))
        drives.drives.settle(QUIET_SECONDS)
        trial.record(REQUESTS, subject, drives.drives.total("requests") - before)
        trial.record(TREE_READ, subject, len(regular_files(HEADERS)) / took)


GROUP = Group(
    "folders",
    "The headers are /usr/include, and text is its tar over and over: 1 GiB for small reads, and "
    "2 GiB on the modelled hard disks of the group harddisks. A stored share counts data and "
    "metadata before parity. Random bytes are 1 GiB. The three SSDs are folders on the volume, and "
    "the tree's rate is the clock's.",
    3,
    {f"sizes {BTRFS}": btrfs_sizes}
    | {f"sizes {it}": partial(flexfs_sizes, it) for it in (LZ4, ZSTD)}
    | {f"noise {it}": partial(noise, it) for it in (OFF, LZ4)}
    | {f"text {BTRFS}": btrfs_text}
    | {f"text {it}": partial(flexfs_text, it) for it in (OFF, LZ4, ZSTD)}
    | {f"tree {it}": partial(tree, it) for it in (OFF, SMALL_CLASS)},
    [
        *(Target(measure, ZSTD, "≤", 0.25) for measure in SHARE.values()),
        *(Target(measure, LZ4, "≥", 0.9, OFF) for measure in (NOISE_WRITE, NOISE_READ)),
        *(Target(measure, LZ4, "≥", 1.5, OFF) for measure in (TEXT_WRITE, TEXT_READ)),
        *(Target(ASKED, subject, "≤", 128) for subject in (LZ4, ZSTD)),
        Target(REQUESTS, SMALL_CLASS, "≤", 0),
    ],
)
