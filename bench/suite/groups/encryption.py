"""What encryption costs, with each cipher."""

import os
from contextlib import ExitStack
from functools import partial

from .. import contenders, disks
from ..contenders import Pool
from ..fio import fio, random_reads
from ..results import Target
from ..shell import GIB, MIB, Failure, seconds
from ..trial import Group, Trial
from .folders import regular_files
from .peers import FSYNC, RANDOM_READ, READ, UNTAR, WRITE, sequential, untar

TREE_READ, MOUNT = "cold tree, files/s", "seconds to mount"
CLEAR, AES, CHACHA = "not encrypted", "aes-256-gcm", "chacha20-poly1305"
IN_MEMORY = " on tmpfs"


def read_tree(pool: Pool) -> float:
    pool.chill()
    sizes: list[int] = []
    top = pool.point / "include"
    took = seconds(lambda: sizes.extend(len(it.read_bytes()) for it in regular_files(top)))
    return len(sizes) / took


def measure(cipher: str, place: str, trial: Trial) -> None:
    name, size, ms = cipher + place, trial.size(GIB), trial.ms(1500)
    key = trial.folder / "key"
    key.touch(0o600)
    key.write_bytes(os.urandom(32))
    options = () if cipher == CLEAR else ("--encrypt", "--cipher", cipher, "--key-file", str(key))
    with ExitStack() as stack:
        members = disks.folders(trial.folder)
        for member in members if place == IN_MEMORY else []:
            stack.enter_context(disks.tmpfs(member, max(size // 2, 64 * MIB)))
        pool = stack.enter_context(
            contenders.flexfs(trial.program, trial.folder, members=members, options=options)
        )
        if (pool.status()["cipher"] or CLEAR) != cipher:
            raise Failure("the pool has another cipher")
        sequential(trial, name, pool)
        trial.record(UNTAR, name, untar(trial, pool))
        trial.record(TREE_READ, name, read_tree(pool))
        pool.stop()
        trial.record(MOUNT, name, pool.mount())
        trial.record(RANDOM_READ[1], name, random_reads(pool.point, size, ms).per_second)
        synced = fio("fsync", pool.point, size, "log", milliseconds=ms)
        trial.record(FSYNC, name, synced.per_second)


GROUP = Group(
    "encryption",
    "The work of the group peers, and a cold read of the unpacked tree. On tmpfs the processor "
    "alone sets the pace. It has AES instructions, so ChaCha20 is not what a pool would choose.",
    7,
    {
        cipher + place: partial(measure, cipher, place)
        for place in ("", IN_MEMORY)
        for cipher in (CLEAR, AES, CHACHA)
    },
    [Target(measure, AES, "≥", 0.85, CLEAR) for measure in (WRITE, READ, UNTAR, TREE_READ)],
)
