"""The figure of `compare`: supervisors side by side, with a row for each experiment."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from dynlearn.plot.page import page_figure
from dynlearn.plot.style import COLOURS, GREY, SHADE, plain


def comparison_image(lines: Sequence[Any]) -> bytes:
    """Draw the lines of a `Comparison`, and return the PNG file."""
    metrics = {line.experiment: line.metric for line in lines}
    rows = {name: row for row, name in enumerate(metrics)}
    supervisors = list(dict.fromkeys(line.supervisor for line in lines))
    width = 0.8 / len(supervisors)
    with page_figure() as figure:
        figure.set_size_inches(13.6, max(1.6 + len(rows) * (0.15 + 0.11 * len(supervisors)), 2.6))
        success, score, updates, output, hidden = figure.subplots(1, 5, sharey=True)
        for line in lines:
            k = supervisors.index(line.supervisor)
            y, colour = rows[line.experiment] - 0.4 + (k + 0.5) * width, COLOURS[k % len(COLOURS)]
            share = line.passed / line.seeds if line.optimizer else math.nan
            success.plot(share, y, "o", color=colour, ms=5, label=plain(line.supervisor))
            score.plot(line.median, y, "o", color=colour, ms=5)
            updates.plot(line.updates_to_goal, y, "o", color=colour, ms=5)
            direct = line.alignment if math.isnan(line.alignment_output) else line.alignment_output
            output.barh(y, direct, width, color=colour)
            hidden.barh(y, line.alignment_hidden, width, color=colour)
        success.set_yticks(range(len(rows)), [plain(f"{name} ({metrics[name]})") for name in rows])
        success.set(title="Share of seeds that pass", xlim=(-0.05, 1.05))
        success.set_ylim(len(rows) - 0.5, -0.5)
        score.set_title("Final score")
        _set_scale(score, [line.median for line in lines])
        updates.set_title("Updates to the goal")
        _set_scale(updates, [line.updates_to_goal for line in lines])
        for axes, edges in ((output, "output"), (hidden, "hidden")):
            axes.set(title=f"Alignment: {edges} edges", xlim=(-1, 1))
            axes.axvline(0, color=GREY, linewidth=0.8)
        for axes in figure.axes:
            axes.grid(axis="x", color="0.85")
            axes.set_axisbelow(True)
            for row in range(0, len(rows), 2):
                axes.axhspan(row - 0.5, row + 0.5, color=SHADE, zorder=0)
        figure.legend_above([success])
        return figure.image()


def _set_scale(axes: Axes, values: list[float]) -> None:
    """The axis is logarithmic over more than a decade, where its labels have room."""
    known = [value for value in values if math.isfinite(value)]
    positive = [value for value in known if value > 0]
    axes.set_xmargin(0.05)
    if not known:
        axes.set_xticks([])
        axes.text(0.5, 0.5, "none", ha="center", color="0.4", transform=axes.transAxes)
    elif positive and min(known) >= 0 and max(positive) > 20 * min(positive):
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        axes.locator_params(axis="x", nbins=4)
        if positive and min(known) >= 0:  # from zero, or a small difference would look large
            axes.set_xlim(-0.05 * max(positive), 1.05 * max(positive))
