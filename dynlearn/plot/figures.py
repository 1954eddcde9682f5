"""Where a picture goes: into the user's axes, or into a new figure that a notebook shows once."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn.errors import InputError
from dynlearn.plot.frames import Frames


@contextlib.contextmanager
def panel(ax: Axes | None, width: float, height: float) -> Iterator[Axes]:
    """Yield `ax`, or else the axes of a new figure, which is closed if the drawing fails.

    The look is set on the axes and not through `rc_context`. A notebook changes rcParams when its
    first figure is made, and would show no figures at all if that were undone.
    """
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(
                f"ax is of type {type(ax).__name__}; give one matplotlib Axes, such as one of the "
                "panels that plt.subplots makes."
            )
        yield ax
        return
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(width, height), layout="constrained")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xmargin(0)
    try:
        yield axes
    except BaseException:
        pyplot.close(figure)
        raise


def legend_entries(*panels: Axes) -> dict[str, Artist]:
    """List each label in the panels once, with one artist that bears it."""
    found: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        found |= zip(labels, handles, strict=True)
    return found


def legend(axes: Axes, beside: bool) -> None:
    """Add a legend with each label once. Beside the axes it hides no data, but needs room."""
    if not (found := legend_entries(axes)):
        return
    place: dict[str, Any] = {"loc": "best"}
    if beside:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    axes.legend(found.values(), found, fontsize="small", ncols=1 + len(found) // 15, **place)


def legend_in_a_row(axes: Axes, above: bool) -> None:
    """Add a short legend, above the axes or below them."""
    if labels := axes.get_legend_handles_labels()[1]:
        look: dict[str, Any] = {"frameon": False, "fontsize": "small", "handletextpad": 0.4}
        look |= {"loc": "lower center" if above else "upper center", "borderaxespad": 0.2}
        axes.legend(ncols=len(labels), bbox_to_anchor=(0.5, int(above)), columnspacing=1, **look)


def figure_of(axes: Axes) -> Figure:
    """The whole figure, also of axes in a subfigure, made ready to be a cell's result."""
    figure = axes.figure.canvas.figure
    vars(figure)["_repr_mimebundle_"] = functools.partial(_on_display, figure)
    return figure


def _on_display(figure: Figure, **_: Any) -> dict[str, str]:
    """IPython calls this when it shows a figure, and adds the still image to what it returns.

    At the end of a cell it shows every figure that is still open, which would be this one again.
    """
    moving = Frames.of(figure)
    bundle = {} if moving is None else {"text/html": moving.html()}
    if figure.canvas.manager is not None and "inline" in matplotlib.get_backend():
        from matplotlib import pyplot

        pyplot.close(figure)
    return bundle
