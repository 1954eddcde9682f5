"""The colours, labels and small marks that all pictures share."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from torch import Tensor, stack

from dynlearn.systems.state import Layout

# Okabe and Ito's colours, which survive colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
INK, GREY, SHADE = "#222222", "#a8a8a8", "#f0f0f0"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, "#56b4e9", "#8c564b", "#7f7f7f", "#bcbd22", "#6a3d9a")
MANY = 100  # background lines in one panel, at most


def ink() -> Any:
    """The colour of the user's text, which shows also on a dark background."""
    return matplotlib.rcParams["text.color"]


def plain(text: object) -> str:
    """Escape a text, so that matplotlib neither parses it nor leaves it out of a legend."""
    escaped = str(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" * escaped.startswith("_") + escaped


def node_label(layout: Layout, node: int) -> str:
    """A node's name if it has one, and otherwise its number."""
    return plain(layout.node_names[node] if layout.node_names else node)


def numbers(tensor: Tensor) -> np.ndarray:
    """Copy to float64 on the CPU, so that a picture does not change as training goes on."""
    return tensor.detach().cpu().double().numpy().copy()


def faint(axes: Axes, times: Tensor, states: Tensor, label: str, colour: Any = GREY) -> None:
    """Draw background lines, one for each column of `states`."""
    shown = states[:, :MANY].T.detach().cpu()
    lines = stack([times.to(shown).expand_as(shown), shown], -1).numpy()
    axes.add_collection(
        LineCollection(list(lines), colors=colour, linewidths=0.6, alpha=0.6, label=label, zorder=1)
    )
    axes.autoscale_view()
