"""Finds segments that leave a disk out, by the names of their shards."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from ...contenders import Pool
from ...shell import MIB, Failure
from ...trial import Trial

NARROW, LEAD = "narrow segments made", "most written to a disk less the least, MiB"
LOOK_SECONDS = 0.5


class Segments:
    """Looks again and again, since a pool soon rewrites its narrow segments."""

    def __init__(self, disks: list[Path]) -> None:
        self.disks = disks
        self.holders: defaultdict[str, set[Path]] = defaultdict(set)
        self.sightings: Counter[str] = Counter()

    def look(self) -> None:
        seen = set()
        for disk in self.disks:
            with suppress(FileNotFoundError):
                for shard in disk.glob("flexfs/shards/*/*"):
                    segment = shard.name.split(".")[0]
                    self.holders[segment].add(disk)
                    seen.add(segment)
        self.sightings.update(seen)

    def watch(self, is_over: threading.Event) -> None:
        while not is_over.wait(LOOK_SECONDS):
            self.look()

    def narrow(self) -> set[str]:
        """One that was seen only once may have been half made, or half deleted."""
        lacking = (it for it, disks in self.holders.items() if len(disks) < len(self.disks))
        return {it for it in lacking if self.sightings[it] > 1}


@contextmanager
def narrow_segments(trial: Trial, pool: Pool, subject: str) -> Iterator[None]:
    """Records those that are made meanwhile. One too brief to be seen still shows in the bytes."""
    segments, is_over = Segments(pool.disks), threading.Event()
    segments.look()
    earlier, before = set(segments.holders), pool.status()["disks"]
    with ThreadPoolExecutor() as threads:
        watcher = threads.submit(segments.watch, is_over)
        try:
            yield
        finally:
            is_over.set()
        watcher.result()
    pool.sync()
    segments.look()
    segments.look()
    if not set(segments.holders) - earlier:
        raise Failure("the disks hold no new shards")
    trial.record(NARROW, subject, len(segments.narrow() - earlier))
    pairs = zip(before, pool.status()["disks"], strict=True)
    written = [new["written_bytes"] - old["written_bytes"] for old, new in pairs]
    trial.record(LEAD, subject, (max(written) - min(written)) / MIB)
