"""The paper's latency experiment on the real read path, with modelled disks."""

import json

from ..results import Target
from ..shell import run
from ..trial import Group, Trial

MEAN, OFF = "mean latency ÷ t_pos", "distance from the formula, %"
BY_LAYER, FIXED = "flexible, by layer", ("fixed 15x4", "fixed 12x5")


def measure(trial: Trial) -> None:
    options = ["--reads", trial.count(2000, least=20), "--seed", trial.round]
    options += ["--paper-only", "--json", "--plots", trial.output]
    rows = json.loads(run(trial.program, "simulate-reads", *options))["paper"]
    row = min(rows, key=lambda it: abs(it["t_trans"] - 3 / 17))
    for name, mean in (("flexible", row["flexible"]), (BY_LAYER, row["by_layer"])):
        trial.record(MEAN, name, mean)
        trial.record(OFF, name, 100 * abs(mean / row["formula"] - 1))
    trial.record(MEAN, "formula", row["formula"])
    for name, mean in zip(FIXED, row["fixed"], strict=True):
        trial.record(MEAN, name, mean)


GROUP = Group(
    "paper",
    "Eager reads on a simulated clock, at t_trans = 3/17. The decoder ends with any cells of "
    "enough rank, which is sooner than the formula says. To compare the two, it is also held "
    "back until a layer is complete.",
    1,
    {"modelled disks": measure},
    [
        Target(OFF, BY_LAYER, "≤", 0.5),
        Target(MEAN, "flexible", "≤", 1.005, "formula"),
        *(Target(MEAN, it, "<", 1, fixed) for it in ("flexible", BY_LAYER) for fixed in FIXED),
    ],
)
