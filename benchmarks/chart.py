"""Draws docs/speed.png from each table of docs/speed.md whose last column is `ratio`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"
AHEAD, BEHIND = "#0072b2", "#d55e00"


def ratios_by_section():
    sections, title, is_charted = {}, "", False
    for line in PAGE.read_text().replace("`", "").splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if line.startswith("## ") or not line.startswith("|"):
            title, is_charted = line[3:] if line.startswith("## ") else title, False
        elif cells[-1] == "ratio":
            is_charted = True
        elif is_charted and re.fullmatch(r"[\d.]+", cells[-1]):
            sections.setdefault(title, {})[cells[0]] = cells[-1]
    return sections


def draw(sections):
    heights = [len(rows) + 0.6 for rows in sections.values()]
    size = (8, 0.21 * sum(heights) + 0.3 * len(heights) + 0.6)
    figure, panels = plt.subplots(
        len(heights), sharex=True, height_ratios=heights, figsize=size, layout="constrained"
    )
    for axes, (title, rows) in zip(panels, sections.items(), strict=True):
        values = [*map(float, rows.values())]
        colours = [AHEAD if value >= 1 else BEHIND for value in values]
        bars = axes.barh([*rows], [value - 1 for value in values], 0.7, left=1, color=colours)
        axes.bar_label(bars, rows.values(), padding=3, fontsize=8)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", xlim=(0.05, 150), ylim=(len(rows) - 0.4, -0.6))
        axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
        axes.tick_params(which="both", length=0, labelsize=8)
        axes.spines[:].set_visible(False)
    axes.set_xticks(ticks := [0.1, 0.3, 1, 3, 10, 30, 100], map(str, ticks))
    axes.set_xlabel("How many times as fast pmhmm is as its peer. Below 1 is a loss.", fontsize=9)
    figure.savefig(PAGE.with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    draw(ratios_by_section())
