"""The other families of codes against the default."""

from functools import partial

from ..results import Target
from ..trial import Group, Trial
from .peers import READ, WRITE, sequential

OTHERS = ("lrc", "pmds", "msr")


def measure(code: str, trial: Trial) -> None:
    with trial.pool(code) as pool:
        sequential(trial, code, pool)


GROUP = Group(
    "codes",
    "A file of 1 GiB in a pool of each family, with its default spec.",
    3,
    {code: partial(measure, code) for code in ("mds", *OTHERS)},
    [Target(way, code, "≥", 0.8, "mds") for way in (WRITE, READ) for code in OTHERS],
)
