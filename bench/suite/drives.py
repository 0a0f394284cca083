"""The model of bench/harddisk as a process, and the commands that steer it."""

import json
import os
import select
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

from .disks import LONGEST_HANG_SECONDS
from .shell import Failure, run, unmount

CRATE = Path(__file__).resolve().parents[1] / "harddisk"
ANSWER_SECONDS, LONGEST_SETTLING_SECONDS = 30, 300


@cache
def program() -> Path:
    target = Path(os.environ.get("CARGO_TARGET_DIR", CRATE.parents[1] / "target"))
    places = ("--manifest-path", CRATE / "Cargo.toml", "--target-dir", target)
    run("cargo", "build", "-r", "--locked", *places, timeout=3600)
    return target / "release/flexfs-harddisk"


class Drives:
    """They are numbered from 0. Seconds are the clock's."""

    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin and process.stdout
        self.commands, self.answers = process.stdin, process.stdout
        self.lock = threading.Lock()

    def answer(self) -> str:
        if not select.select([self.answers], [], [], ANSWER_SECONDS)[0]:
            raise Failure("the model of the disks does not answer")
        line = self.answers.readline().decode().strip()
        if not line or line.startswith("error:"):
            raise Failure(f"the model of the disks failed: {line or 'it has ended'}")
        return line

    def ask(self, *words: object) -> str:
        with self.lock:
            self.commands.write(" ".join(map(str, words)).encode() + b"\n")
            self.commands.flush()
            return self.answer()

    def each(self, counter: str) -> list[float]:
        return [drive[counter] for drive in json.loads(self.ask("counters"))]

    def total(self, counter: str) -> float:
        return sum(self.each(counter))

    def stand_by(self, number: int, spin_up_seconds: float) -> None:
        self.ask("standby", number, spin_up_seconds)

    def wake(self, number: int) -> None:
        self.stand_by(number, 0)

    def settle(self, quiet_seconds: float = 0.5) -> None:
        """Waits until no drive has had anything to do for so long."""
        deadline, before = time.monotonic() + LONGEST_SETTLING_SECONDS, ""
        while (now := self.ask("counters")) != before:
            if time.monotonic() > deadline:
                raise Failure("the disks do not come to rest")
            before = now
            time.sleep(quiet_seconds)

    @contextmanager
    def slow(self, number: int, times: float) -> Iterator[None]:
        self.ask("slow", number, times)
        try:
            yield
        finally:
            self.ask("slow", number, 1)

    @contextmanager
    def hung(self, number: int, counter: str, after: float) -> Iterator[None]:
        """Hangs a drive once the total of `counter` has grown by `after`."""
        mark = self.total(counter) + after
        is_over, is_hung = threading.Event(), threading.Event()

        def hang() -> None:
            while self.total(counter) < mark:
                if is_over.wait(0.02):
                    return
            self.ask("hang", number)
            is_hung.set()
            is_over.wait(LONGEST_HANG_SECONDS)
            is_hung.clear()
            self.ask("release", number)

        thread = threading.Thread(target=hang)
        thread.start()
        try:
            yield
            if not is_hung.is_set():
                raise Failure("the disk was not hung when the work ended")
        finally:
            is_over.set()
            thread.join()


@contextmanager
def drives(point: Path, images: list[Path], slowdown: float) -> Iterator[Drives]:
    point.mkdir()
    command = [str(it) for it in (program(), point, slowdown, *images)]
    pipe = subprocess.PIPE
    # In a session of its own, it outlives a Ctrl-C and serves the unmounts that follow.
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
    with ExitStack() as stack:
        stack.callback(process.wait, 10)
        stack.callback(process.terminate)
        model = Drives(process)
        model.answer()
        stack.callback(unmount, point)
        yield model
