"""The cost, and the update's alignment with the gradient, through training."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from dynlearn.analysis.figures.drawing import BLUE, GREY, INK, Canvas, plain
from dynlearn.training.trained import Trained

Curves = Mapping[str, tuple[Sequence[int], Sequence[float]]]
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
_FEW = 15  # points, which are then marked lest the lines between them pass for data
_COST, _ALL = "train/cost", "alignment/all"
_COSINE = "the cosine between the update and steepest descent on the cost"


def curves_of(network: Trained) -> Curves:
    names = network.learner.history.curves
    return {n: network.curve(n) for n in names if n == _COST or n.startswith("alignment/")}


def draw(figure: Canvas, curves: Curves) -> str:
    figure.set_figheight(2.6)
    cost, cosine = figure.subplots(1, 2, sharex=True)
    _draw_cost(cost, curves)
    cost.set(xlabel="updates", ylabel="cost")
    _draw_alignment(cosine, curves)
    groups = [name for name in curves if name not in (_COST, _ALL)]
    if len(groups) > 1:
        for k, name in enumerate(groups):
            label = plain(name.removeprefix("alignment/"))
            cosine.plot(*curves[name], f"C{1 + k % 9}", linewidth=0.8, alpha=0.8, label=label)
        cosine.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=math.ceil(len(groups) / 9))
    cosine.set(xlabel="updates", ylabel="alignment")
    return f"The training cost, and the alignment: {_COSINE}."


def draw_overview(figure: Canvas, experiments: Mapping[str, Curves]) -> str:
    columns = min(len(experiments), 4)
    rows = math.ceil(len(experiments) / columns)
    figure.set_figheight(0.3 + 2.3 * rows)
    for k, (name, curves) in enumerate(experiments.items()):
        cost = figure.add_subplot(rows, columns, k + 1)
        cosine = cost.twinx()
        _draw_cost(cost, curves)
        _draw_alignment(cosine, curves)
        cost.set_title(OVERVIEW[name])
        cost.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        cost.set(xlabel="updates", ylabel="" if k % columns else "cost")
        last = k % columns == columns - 1 or k == len(experiments) - 1
        cosine.spines["right"].set(visible=True, color=BLUE)
        cosine.tick_params(colors=BLUE, labelright=last)
        cosine.set_ylabel("alignment" * last, color=BLUE)
    return (
        f"The paper's tasks, each on the seed that is drawn below. Black: the cost. Blue: {_COSINE}"
        ", which is zero on the dashed line."
    )


def _draw_cost(axes: Axes, curves: Curves) -> None:
    steps, costs = curves.get(_COST, ((), ()))
    axes.plot(steps, costs, color=INK, linewidth=1.3, marker="." * (len(steps) < _FEW))
    # Over less than two decades a logarithmic axis may have only one labelled tick.
    if len(costs) and np.min(costs) > 0 and np.max(costs) > 100 * np.min(costs):
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())


def _draw_alignment(axes: Axes, curves: Curves) -> None:
    steps, cosines = curves.get(_ALL, ((), ()))
    axes.axhline(0, color=GREY, linestyle="--", linewidth=0.9)
    marker = "." * (len(steps) < _FEW)
    axes.plot(steps, cosines, color=BLUE, linewidth=1.4, marker=marker, zorder=3, label="all")
    axes.set(ylim=(-1.08, 1.08), yticks=[-1, 0, 1])
    if not steps:
        axes.text(0.5, 0.6, "not measured", ha="center", color=BLUE, transform=axes.transAxes)
