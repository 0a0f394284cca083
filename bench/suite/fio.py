"""The job files of bench/jobs."""

import json
from dataclasses import dataclass
from pathlib import Path

from .shell import KIB, MIB, run

JOBS = Path(__file__).resolve().parent.parent / "jobs"


@dataclass
class Outcome:
    bytes: int
    calls: int
    # From the first call to the end of the final fsync.
    seconds: float
    p99_ms: float
    longest_ms: float

    @property
    def mib_per_second(self) -> float:
        return self.bytes / MIB / self.seconds

    @property
    def per_second(self) -> float:
        return self.calls / self.seconds


def fio(
    job: str, folder: Path, size: int, name: str = "data", jobs: int = 1, **more: int
) -> Outcome:
    """`size` is that of each file. All arguments reach the job file in capitals."""
    settings = {"folder": folder, "name": name, "bytes": size, "jobs": jobs, **more}
    env = {key.upper(): str(value) for key, value in settings.items()}
    output = run("fio", "--output-format=json", JOBS / f"{job}.fio", env=env)
    report = json.loads(output[output.index("{") :])["jobs"][0]
    side = report["read" if "read" in job else "write"]
    return Outcome(
        bytes=side["io_bytes"],
        calls=side["total_ios"],
        seconds=max(side["runtime"], 1) / 1e3,
        p99_ms=side["clat_ns"]["percentile"]["99.000000"] / 1e6,
        longest_ms=max(side["clat_ns"]["max"], report["sync"]["lat_ns"]["max"]) / 1e6,
    )


def random_reads(folder: Path, size: int, ms: int, jobs: int = 1, name: str = "data") -> Outcome:
    """Reads at most an eighth of the file, so that few reads find their block cached."""
    each = max(size // 8 // jobs, 4 * KIB)
    return fio("random-read", folder, size, name, jobs, read_bytes=each, milliseconds=ms)
