"""Benchmarks flexfs beside its peers, as root. It drops the whole machine's caches.

Exits 1 if a case could not be measured. A missed target is reported, and is no failure.
"""

import argparse
import os
import platform
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from . import report
from .groups import GROUPS
from .results import Results
from .shell import GIB, Failure, install_what_is_missing, remove, run
from .trial import Group, Trial

PROJECT = Path(__file__).resolve().parents[2]
INTERRUPTED = threading.Event()


def arguments() -> argparse.Namespace:
    names = [group.name for group in GROUPS]
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    add = parser.add_argument
    add("--flexfs", type=Path, metavar="PATH", help="the program [default: a release build]")
    add("--only", metavar="GROUP,…", default=",".join(names), help="of " + ", ".join(names))
    add("--case", default="", metavar="TEXT", help="only the cases whose name contains this")
    add("--rounds", type=int, help="for every group [default: 5 for peers, 1 to 3 for the others]")
    add("--scale", type=float, default=1, help="multiplies sizes, counts and durations")
    add("--slowdown", type=float, default=4, help="of modelled hard disks [default: 4]")
    add("--quick", action="store_true", help="one round at a scale of 0.01, to try the set-up")
    add("--scratch", type=Path, default=Path("/var/tmp"), help="on the volume; needs 40 GiB")
    add("--output", type=Path, default=PROJECT / "target/bench", help="[default: target/bench]")
    options = parser.parse_args()
    options.only = options.only.split(",")
    if unknown := set(options.only) - set(names):
        parser.error(f"there is no group {min(unknown)}; choose from {', '.join(names)}")
    if options.quick:
        options.scale, options.rounds = options.scale / 100, options.rounds or 1
    if min(options.scale, options.slowdown) <= 0 or (
        options.rounds is not None and options.rounds < 1
    ):
        parser.error("--scale, --slowdown and --rounds must be above 0")
    if not options.scratch.is_dir():
        parser.error(f"{options.scratch} is not a folder")
    if os.geteuid() != 0:
        parser.error("loop devices and cold caches need root")
    return options


def build() -> Path:
    manifest, target = PROJECT / "Cargo.toml", PROJECT / "target"
    print("building flexfs", flush=True)
    run("cargo", "build", "-r", "--manifest-path", manifest, "--target-dir", target, timeout=3600)
    return target / "release/flexfs"


def setting(program: Path, options: argparse.Namespace) -> dict[str, str]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    tools = (program, "fio", "mergerfs", "mkfs.btrfs")
    return {
        "date": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
        "processor": f"{os.cpu_count()} × {models[0] if models else platform.machine()}",
        "memory": f"{memory:.0f} GiB",
        "kernel": platform.release(),
        "volume": run("findmnt", "-no", "FSTYPE", "--target", options.scratch).split()[-1],
        "programs": "; ".join(run(tool, "--version").splitlines()[0] for tool in tools),
        "load at the start": f"{os.getloadavg()[0]:.2f}",
        "scale": f"{options.scale:g}" + (" (the targets are for 1)" if options.scale != 1 else ""),
        "slow-down of modelled hard disks": f"{options.slowdown:g}",
    }


def schedule(group: Group, rounds: int) -> list[tuple[int, str]]:
    """Each round starts one case later, so that none always follows the machine's idle time."""
    names = list(group.cases)
    turns = range(len(names))
    return [(it + 1, names[(it + turn) % len(names)]) for it in range(rounds) for turn in turns]


def attempt(name: str, case: Callable[[Trial], None], trial: Trial) -> None:
    began = time.monotonic()
    try:
        try:
            case(trial)
        finally:
            remove(trial.folder)
    except Exception as error:
        if INTERRUPTED.is_set():
            raise KeyboardInterrupt from error
        text = " ".join(f"{name}, round {trial.round}: {type(error).__name__}: {error}".split())
        trial.results.errors.append(text)
        print(f"    FAILED {text}", flush=True)
    trial.results.seconds += time.monotonic() - began


def interrupt(*_: object) -> None:
    """Unwinds, which takes down whatever is set up. A second signal must not cut that short."""
    if not INTERRUPTED.is_set():
        INTERRUPTED.set()
        raise KeyboardInterrupt


def main() -> int:
    options = arguments()
    for kind in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(kind, interrupt)
    try:
        install_what_is_missing()
        program = options.flexfs.resolve() if options.flexfs else build()
        facts = setting(program, options)
        options.output.mkdir(parents=True, exist_ok=True)
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")
    groups = [(group, Results()) for group in GROUPS if group.name in options.only]
    try:
        for group, results in groups:
            for number, name in schedule(group, options.rounds or group.rounds):
                if options.case not in name:
                    continue
                print(f"{group.name}, round {number}: {name}", flush=True)
                folder = Path(tempfile.mkdtemp(prefix="flexfs-bench-", dir=options.scratch))
                trial = Trial(
                    program,
                    folder.resolve(),
                    options.output,
                    options.scale,
                    number,
                    results,
                    options.slowdown,
                )
                attempt(name, group.cases[name], trial)
                report.write(options.output, facts, groups)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    finally:
        report.write(options.output, facts, groups)
    verdicts = [target.judge(results) for group, results in groups for target in group.targets]
    print("", *report.target_table(verdicts), "", f"See {options.output}/results.md", sep="\n")
    return int(any(results.errors for _, results in groups))
