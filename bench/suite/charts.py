"""Bar charts as SVG: a panel for each measure, with medians as bars and ranges as whiskers."""

from html import escape
from statistics import median

from .results import Results

WIDTH, LEFT, LONGEST_BAR, LINE = 760, 220, 460, 20
OURS, THEIRS = "#0072b2", "#999999"
PEERS = ("plain", "mergerfs", "btrfs", "cat", "one disk")


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def chart(results: Results) -> str:
    parts, y = [], 0
    for measure, subjects in results.samples.items():
        y += LINE + 8
        parts.append(f'<text x="10" y="{y}" font-weight="bold">{escape(measure)}</text>')
        unit = LONGEST_BAR / (max(max(rounds.values()) for rounds in subjects.values()) or 1)
        for subject, rounds in subjects.items():
            y += LINE
            middle = median(rounds.values())
            low, high = (LEFT + pick(rounds.values()) * unit for pick in (min, max))
            colour = THEIRS if subject in PEERS else OURS
            parts += [
                f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">{escape(subject)}</text>',
                f'<path d="M{LEFT} {y - 4}h{middle * unit:.1f}" stroke="{colour}" '
                'stroke-width="14"/>',
                f'<path d="M{low:.1f} {y - 4}H{high:.1f}" stroke="black"/>',
                f'<text x="{high + 6:.1f}" y="{y}">{figure(middle)}</text>',
            ]
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + LINE}" '
        'font-family="sans-serif" font-size="12">\n<rect width="100%" height="100%" fill="white"/>'
    )
    return "\n".join([head, *parts, "</svg>\n"])
