"""The cost, and the update's alignment with the gradient, through training."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dynlearn.plot.curves import (
    ALIGNMENT,
    COST,
    Curve,
    alignment_groups,
    draw_alignment,
    draw_curves,
)
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, INK, SHADE
from dynlearn.training.trained import Trained

Curves = Mapping[str, Curve]
# The paper's eight tasks, by the experiment that stands for each.
OVERVIEW = {
    "linear_amplitude": "Linear: amplitude",
    "linear_lag": "Linear: lag",
    "kuramoto_allostery": "Kuramoto: allostery",
    "kuramoto_sync": "Kuramoto: synchrony",
    "lif_target": "Neurons: target",
    "lif_audio": "Neurons: audio",
    "gate_xor": "Reactions: XOR",
    "ecology_fixation": "Ecology: fixation",
}
_NONE: Curve = (), ()
_COSINE = "the cosine between the update and steepest descent on the cost"


def curves_of(network: Trained) -> Curves:
    names = network.learner.history.curves
    return {n: network.curve(n) for n in names if n == COST or n.startswith("alignment/")}


def draw(figure: PageFigure, curves: Curves) -> str:
    figure.set_figheight(2.6)
    cost, cosine = figure.subplots(1, 2, sharex=True)
    draw_curves(cost, {"": curves.get(COST, _NONE)}, [INK])
    cost.set_ylabel("cost")
    draw_alignment(cosine, {"": curves.get(ALIGNMENT, _NONE)}, groups := alignment_groups(curves))
    if groups:
        cosine.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=math.ceil(len(groups) / 9))
    return f"The training cost, and the alignment: {_COSINE}."


def draw_overview(figure: PageFigure, experiments: Mapping[str, Curves]) -> str:
    columns = min(len(experiments), 4)
    rows = math.ceil(len(experiments) / columns)
    figure.set_figheight(3.3 * rows)
    blocks = figure.subfigures(rows, squeeze=False, hspace=0.05).flat
    grids = [
        b.subplots(2, columns, sharex="col", height_ratios=[3, 2], squeeze=False) for b in blocks
    ]
    costs, cosines = np.concatenate(grids, 1)
    for (name, curves), cost, cosine in zip(experiments.items(), costs, cosines, strict=False):
        steps, values = curves.get(COST, _NONE)
        first = next((value for value in values if value), 1.0)
        draw_curves(cost, {"": (steps, [value / abs(first) for value in values])}, [INK])
        cost.set(title=OVERVIEW[name], xlabel="", ylabel="cost / initial cost")
        draw_alignment(cosine, {"": curves.get(ALIGNMENT, _NONE)}, {})
        cosine.axhspan(-1.08, 0, color=SHADE, zorder=0)
        cosine.yaxis.label.set_color(BLUE)
        cosine.xaxis.set_major_locator(MaxNLocator(3, integer=True, prune="upper"))
    _share_decades([*costs[: len(experiments)]])
    for k, pair in enumerate(zip(costs, cosines, strict=True)):
        for axes in pair:
            axes.set_visible(k < len(experiments))
            axes.label_outer()
    for grid in grids:
        grid[0, 0].figure.align_ylabels(grid[:, 0])
    return (
        "The paper's tasks, each on the seed that is drawn below, and all on the same scales. "
        "Black: the training cost, as a share of its initial value. Blue: the alignment, which is "
        f"{_COSINE}. In the shaded half, the update points uphill."
    )


def _share_decades(panels: Sequence[Axes]) -> None:
    """Give all panels one logarithmic scale, with a line at each power of ten."""
    values = np.concatenate([[0.5, 1], *(axes.lines[0].get_ydata() for axes in panels)])
    values = values[np.isfinite(values) & (values > 0)]
    for axes in panels:
        axes.set(yscale="log", ylim=(min(values.min(), 0.1) / 1.5, values.max() * 1.5))
        axes.yaxis.set_major_locator(LogLocator(numticks=8))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.grid(axis="y", color=SHADE)
