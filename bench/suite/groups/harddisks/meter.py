"""Rates as they would be without the slow-down, and what the arms did meanwhile."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ... import disks
from ...fio import Outcome, fio
from ...shelf import Shelf
from ...shell import Failure
from ...trial import Trial


@dataclass
class Meter:
    trial: Trial
    shelf: Shelf
    subject: str

    def rate(self, measure: str, per_second: float) -> None:
        self.trial.record(measure, self.subject, per_second * self.shelf.slowdown)

    @contextmanager
    def arms(self, measure: str) -> Iterator[None]:
        drives, work = self.shelf.drives, measure.rsplit(", ", 1)[0]
        began, busy, seeks = time.monotonic(), drives.total("busy_seconds"), drives.total("seeks")
        yield
        share = (drives.total("busy_seconds") - busy) / disks.COUNT / (time.monotonic() - began)
        self.trial.record(f"{work}: arms busy, %", self.subject, 100 * share)
        self.trial.record(f"{work}: seeks", self.subject, drives.total("seeks") - seeks)

    def stream(
        self, measure: str, job: str, folder: Path, size: int, name: str = "data", jobs: int = 1
    ) -> Outcome:
        """Runs the job `write` or `read`, and checks that its bytes have passed the drives."""
        counter = "read_bytes" if job == "read" else "written_bytes"
        before = self.shelf.drives.total(counter)
        with self.arms(measure):
            outcome = fio(job, folder, size, name, jobs)
        if self.shelf.drives.total(counter) - before < 0.9 * outcome.bytes:
            raise Failure(f"a cache has stood in for the disks: {measure}")
        self.rate(measure, outcome.mib_per_second)
        return outcome
