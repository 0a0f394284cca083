"""What was measured, and whether it meets the targets."""

import operator
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

COMPARISONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}


@dataclass
class Results:
    """Of one group."""

    # By measure (whose name ends in its unit), subject and round.
    samples: dict[str, dict[str, dict[int, float]]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    seconds: float = 0

    def of(self, measure: str, subject: str) -> dict[int, float]:
        return self.samples.get(measure, {}).get(subject, {})


@dataclass
class Verdict:
    target: str
    needed: str
    measured: float | None
    by_round: list[float]
    verdict: Literal["met", "missed", "not measured"]


@dataclass
class Target:
    """A bound on a subject's median, or on its ratio to the median of `against`."""

    measure: str
    subject: str
    comparison: Literal["≥", ">", "≤", "<"]
    bound: float
    against: str | None = None

    def judge(self, results: Results) -> Verdict:
        name = f"{self.measure}: {self.subject}" + (f" ÷ {self.against}" if self.against else "")
        needed = f"{self.comparison} {self.bound:g}"
        above = results.of(self.measure, self.subject)
        below = results.of(self.measure, self.against) if self.against else dict.fromkeys(above, 1)
        if not above or not below or not all(below.values()):
            return Verdict(name, needed, None, [], "not measured")
        value = median(above.values()) / median(below.values())
        by_round = [above[it] / below[it] for it in above if it in below]
        is_met = COMPARISONS[self.comparison](value, self.bound)
        return Verdict(name, needed, value, by_round, "met" if is_met else "missed")
