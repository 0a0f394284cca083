"""What a group of measurements consists of, and what its cases are given."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from . import contenders
from .results import Results, Target
from .shell import MIB


@dataclass
class Trial:
    """One case in one round."""

    program: Path
    # Empty at first, and removed afterwards.
    folder: Path
    # Where files that belong to the report go.
    output: Path
    scale: float
    round: int
    results: Results
    # Stretches the times of modelled hard disks.
    slowdown: float

    def size(self, full_bytes: int) -> int:
        return max(int(full_bytes * self.scale) // MIB, 1) * MIB

    def count(self, full: int, least: int = 1) -> int:
        return max(int(full * self.scale), least)

    def ms(self, full: int) -> int:
        return self.count(full, least=200)

    def pool(
        self, code: str = "mds", members: list[Path] | None = None
    ) -> AbstractContextManager[contenders.Pool]:
        return contenders.flexfs(self.program, self.folder, code, members)

    def record(self, measure: str, subject: str, value: float) -> None:
        self.results.samples.setdefault(measure, {}).setdefault(subject, {})[self.round] = value
        print(f"    {measure}, {subject}: {value:.6g}", flush=True)


@dataclass
class Group:
    name: str
    method: str
    rounds: int
    cases: dict[str, Callable[[Trial], None]]
    targets: list[Target]
