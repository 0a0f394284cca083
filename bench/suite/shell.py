"""Other programs, each run under a time limit."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
PACKAGES = {
    "fio": "fio",
    "mergerfs": "mergerfs",
    "mkfs.btrfs": "btrfs-progs",
    "mkfs.ext4": "e2fsprogs",
    "bindfs": "bindfs",
    "rsync": "rsync",
    "fusermount3": "fuse3",
}


class Failure(Exception):
    """A case could not be measured."""


def run(*words: object, timeout: float = 300, env: Mapping[str, str] | None = None) -> str:
    """Returns the program's output."""
    command = [str(word) for word in words]
    pipe, variables = subprocess.PIPE, {**os.environ, **(env or {})}
    process = subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=variables)
    try:
        output, errors = process.communicate(timeout=timeout)
    except BaseException:
        # One that is stuck in a mount cannot end before the mount does, so it is not waited for.
        process.terminate()
        raise
    if process.returncode:
        raise Failure(f"`{' '.join(command[:4])} …` failed: {(errors or output).strip()[-400:]}")
    return output


def install_what_is_missing() -> None:
    if missing := [package for tool, package in PACKAGES.items() if not shutil.which(tool)]:
        run("apt-get", "update")
        run("apt-get", "install", "-y", *missing, env={"DEBIAN_FRONTEND": "noninteractive"})


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def drop_caches(volume: Path) -> None:
    run("sync", "--file-system", volume)
    Path("/proc/sys/vm/drop_caches").write_text("3")


def remove(folder: Path) -> None:
    """The largest pool has 600,000 shards, which take minutes."""
    run("rm", "-rf", "--one-file-system", folder, timeout=1800)


def unmount(point: Path) -> None:
    try:
        run("umount", point, timeout=120)
    except (Failure, subprocess.TimeoutExpired):
        run("umount", "--force", "--lazy", point, timeout=30)
