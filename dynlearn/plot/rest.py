"""A steady state, which has no time to be drawn against."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from dynlearn.learning.scores import against_target
from dynlearn.learning.simulate import Run
from dynlearn.plot.style import BLUE, COLOURS, GREY, ORANGE, ink, numbers
from dynlearn.trial import Trial

_MOST_TICKS = 30


def draw_batch(
    axes: Axes, run: Run, trial: Trial, outputs: Mapping[int, str], colours: Sequence[str]
) -> None:
    """Draw each item's outputs against their targets, with the line on which they agree."""
    output, wanted = (numbers(each[0]) for each in against_target(trial, run)[:2])
    for (k, label), colour in zip(outputs.items(), np.resize(colours, len(outputs)), strict=True):
        label = label if len(outputs) <= len(COLOURS) else "outputs"
        axes.plot(wanted[:, k], output[:, k], "o", color=colour, ms=4, alpha=0.6, label=label)
    ends = [wanted.min(), wanted.max()]
    axes.plot(ends, ends, "--", color=ink(), linewidth=1.1, label="target")
    axes.set(xlabel="target", ylabel="output at rest", xmargin=0.05)


def draw_item(
    axes: Axes,
    run: Run,
    trial: Trial | None,
    item: int,
    outputs: Mapping[int, str],
    others: Mapping[int, str],
) -> None:
    """Draw one item's `outputs` beside their targets, and then the `others` of its coordinates."""
    if trial is not None and outputs:
        output, wanted = (
            numbers(each[0, item, [*outputs]]) for each in against_target(trial, run)[:2]
        )
        axes.plot(output, "o", color=ORANGE, ms=7, label="output")
        axes.plot(wanted, "o", mfc="none", mec=ink(), ms=11, label="target")
    labels = [*outputs.values(), *others.values()]
    if others:
        axes.plot(
            range(len(outputs), len(labels)),
            numbers(run.states[0, item, [*others]]),
            "o",
            color=BLUE,
        )
    if len(labels) <= _MOST_TICKS:
        axes.set_xticks(range(len(labels)), labels, rotation=90 * (len("".join(labels)) > 70))
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    axes.set(xlim=(-0.6, len(labels) - 0.4), ylabel="value at rest")
