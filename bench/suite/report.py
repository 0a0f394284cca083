"""results.md, results.json and a chart for each group."""

import json
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from .charts import chart, figure
from .results import Results, Verdict
from .trial import Group


def write(folder: Path, setting: dict[str, str], groups: list[tuple[Group, Results]]) -> None:
    lines = ["# Benchmark results", "", *(f"- {key}: {value}" for key, value in setting.items())]
    lines += ["", "Figures are medians, with the least and greatest round in brackets."]
    data: dict[str, Any] = {"setting": setting, "groups": {}}
    for group, results in groups:
        verdicts = [target.judge(results) for target in group.targets]
        lines += ["", f"## {group.name}", "", group.method, "", *target_table(verdicts)]
        if results.samples:
            (folder / f"{group.name}.svg").write_text(chart(results))
            lines += ["", *sample_table(results), "", f"![{group.name}]({group.name}.svg)"]
        for error in results.errors:
            lines += ["", f"**Failed:** {error}"]
        data["groups"][group.name] = {
            "targets": [asdict(verdict) for verdict in verdicts],
            "measures": {
                measure: {subject: summary(rounds) for subject, rounds in subjects.items()}
                for measure, subjects in results.samples.items()
            },
            "errors": results.errors,
            "seconds": round(results.seconds),
        }
    (folder / "results.md").write_text("\n".join(lines) + "\n")
    (folder / "results.json").write_text(json.dumps(data, indent=1, ensure_ascii=False) + "\n")


def summary(rounds: dict[int, float]) -> dict[str, object]:
    values = rounds.values()
    return {"median": median(values), "min": min(values), "max": max(values), "rounds": rounds}


def with_spread(middle: float, values: list[float]) -> str:
    spread = f" ({figure(min(values))}–{figure(max(values))})" if len(values) > 1 else ""
    return figure(middle) + spread


def target_table(verdicts: list[Verdict]) -> list[str]:
    lines = ["| target | needed | measured | |", "|---|--:|--:|---|"]
    for it in verdicts:
        measured = "" if it.measured is None else with_spread(it.measured, it.by_round)
        verdict = it.verdict if it.verdict == "met" else f"**{it.verdict}**"
        lines.append(f"| {it.target} | {it.needed} | {measured} | {verdict} |")
    return lines


def sample_table(results: Results) -> list[str]:
    lines = ["| measure | of | figure | rounds |", "|---|---|--:|--:|"]
    for measure, subjects in results.samples.items():
        for index, (subject, rounds) in enumerate(subjects.items()):
            text = with_spread(median(rounds.values()), list(rounds.values()))
            lines.append(f"| {'' if index else measure} | {subject} | {text} | {len(rounds)} |")
    return lines
