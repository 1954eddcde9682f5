"""Outputs against their targets, where those count."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb

from dynlearn.costs import CrossEntropy
from dynlearn.learning.scores import against_target
from dynlearn.learning.simulate import Run
from dynlearn.plot.style import COLOURS, ink, numbers
from dynlearn.signals import sample
from dynlearn.trial import Trial

_DASHES: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1, "zorder": 3}
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "o", "zorder": 3}


def draw_outputs(
    axes: Axes, run: Run, trial: Trial, item: int, labels: Mapping[int, str], colours: Sequence[str]
) -> None:
    """Draw one item's outputs as lines, and their targets dashed, or as dots at instants.

    `labels` has an entry for each of the target's outputs that is to be drawn.
    """
    assert trial.target is not None
    output, wanted, weight = (part[:, item].detach() for part in against_target(trial, run))
    if isinstance(trial.target.cost, CrossEntropy):  # whose targets are probabilities
        output = output.softmax(-1)
    times, scored = numbers(run.times), (weight > 0).numpy()
    shown, at_instants = scored & _recorded(run, trial, item), trial.target.times is not None
    one_colour = len(labels) == 1 or len(colours) == 1
    width = 2.4 if len(labels) <= len(COLOURS) else 0.8
    for (k, label), colour in zip(labels.items(), itertools.cycle(colours)):
        axes.plot(times, output[:, k], color=colour, linewidth=width, label=label)
        target = np.where(shown[:, k], wanted[:, k], np.nan)
        if at_instants:
            face, size = ink() if one_colour else colour, 6 if shown[:, k].sum() < 30 else 2
            look: Any = {"markeredgecolor": ink(), "markeredgewidth": size / 6, "markersize": size}
            axes.plot(times, target, color=face, clip_on=False, **look, **_DOTS)
            continue
        darker = ink() if one_colour else tuple(np.mean([to_rgb(colour), to_rgb(ink())], 0))
        axes.plot(times, target, color=darker, **_DASHES)
        # A sample between two gaps is too short for a dash.
        around = np.pad(shown[:, k], 1)
        if (alone := shown[:, k] & ~around[:-2] & ~around[2:]).any():
            axes.plot(times[alone], target[alone], ".", color=darker, zorder=3)
    axes.plot([], [], color=ink(), label="target", **(_DOTS if at_instants else _DASHES))
    if not at_instants:
        _shade(axes, times, np.asarray(~scored.any(1)))


def _recorded(run: Run, trial: Trial, item: int) -> np.ndarray | bool:
    """Where the target is not in a gap, which begins where a missing sample is the nearest."""
    assert trial.target is not None
    weight, known = trial.target.weight, getattr(trial.target.signal, "known", None)
    if not callable(weight) or not (weight is known or getattr(weight, "marks_gaps", False)):
        return True
    return (sample(weight, run.times.cpu()).expand(-1, trial.batch, -1)[:, item] >= 0.5).numpy()


def _shade(axes: Axes, times: np.ndarray, unscored: np.ndarray) -> None:
    edges = np.flatnonzero(np.diff(np.pad(unscored, 1))).reshape(-1, 2)
    spans = zip(times[edges[:, 0]], times[edges[:, 1] - 1], strict=True)
    if boxes := [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in spans if a < b]:
        look = {"facecolor": ink(), "alpha": 0.07, "linewidth": 0, "zorder": 0}
        shade = PolyCollection(boxes, label="not scored", **look)
        shade.set_transform(axes.get_xaxis_transform())
        axes.add_collection(shade, autolim=False)
