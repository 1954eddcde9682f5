"""A system's parameters on one axis, before and after training."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynlearn.errors import InputError
from dynlearn.plot.arguments import before_and_after
from dynlearn.plot.couplings import tunable_names, value_of
from dynlearn.plot.figures import figure_of, legend_in_a_row, panel
from dynlearn.plot.style import BLUE, GREY, plain
from dynlearn.systems import Layered, System
from dynlearn.systems.graphs import Graph

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained

_ROWS = 30  # entries that each have a row; beyond that, a tensor has one
_DOTS = 500  # in one row, at most


def parameters(
    system: "Trained | System", *, before: "System | int | None" = None, ax: Axes | None = None
) -> Figure:
    """Draw the value of each tunable parameter, before and after training.

    Up to 30 numbers have a row each, with their values written beside it. With more, each tensor
    has a row that shows how its entries are spread. A parameter that `learn_logarithm` stores as
    a logarithm is drawn as its value.

    Args:
        system: A `Trained`, which is compared with its start. Or a `System`, whose values are
            drawn alone unless you give `before`.
        before: The system as it was, such as a `copy.deepcopy` made before training. For a
            `Trained` it may be one of its `snapshot_steps()`.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If nothing is tunable, or `before` is a system of another form.
    """
    earlier, now = before_and_after(system, before)
    return draw_tunables(ax, earlier, now, tunable_names(now))


def draw_tunables(
    ax: Axes | None, before: System | None, after: System, names: Sequence[str]
) -> Figure:
    if not names:
        raise InputError("The system has nothing tunable to draw; give it an nn.Parameter.")
    if before is not None:
        require_alike(before, after, names)
    systems = [after] if before is None else [before, after]
    rows = {name: np.stack([value_of(each, name) for each in systems]) for name in names}
    singly = sum(row[0].size for row in rows.values()) <= _ROWS
    if singly:
        rows = {
            name + (str([*index]) if row[0].size > 1 else ""): row[:, *index]
            for name, row in rows.items()
            for index in np.ndindex(row.shape[1:])
        }
    with panel(ax, 6.8, 1.2 + (0.27 if singly else 0.5) * len(rows)) as axes:
        (_draw_singly if singly else _draw_spread)(axes, [*rows.values()])
        _set_scale(axes, np.concatenate([row.ravel() for row in rows.values()]), singly)
        axes.set_yticks(range(len(rows)), [*map(plain, rows)])
        axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="value", xmargin=0.06)
        if before is not None:
            legend_in_a_row(axes, above=True)
    return figure_of(axes)


def require_alike(before: System, after: System, names: Sequence[str]) -> None:
    """Refuse a pair whose tensors cannot be compared entry by entry."""

    def form(system: System) -> object:
        graph = getattr(system, "graph", None)
        try:
            shapes = [operator.attrgetter(name)(system).shape for name in names]
        except AttributeError:
            return None
        edges = [part.tolist() for part in graph.edges()] if isinstance(graph, Graph) else None
        return system.nodes, shapes, edges, isinstance(system, Layered) and system.sizes

    if form(before) != form(after):
        raise InputError(
            "before has other nodes, edges or parameters than the system; give a copy of the same "
            "system, made with copy.deepcopy before training."
        )


def _draw_singly(axes: Axes, rows: list[np.ndarray]) -> None:
    values, places = np.stack(rows, 1), np.arange(len(rows))
    if len(values) > 1:
        axes.hlines(places, values[0], values[1], GREY, linewidth=1.2, zorder=1)
        axes.plot(values[0], places, "o", color=GREY, markersize=7, label="before")
    axes.plot(values[-1], places, "o", color=BLUE, markersize=5, label="after")
    for place, row in enumerate(rows):
        text = " → ".join(f"{value:.4g}" for value in row)
        axes.text(
            1.02, place, text, va="center", size="small", transform=axes.get_yaxis_transform()
        )


def _draw_spread(axes: Axes, rows: list[np.ndarray]) -> None:
    looks = [(GREY, "before", -0.17), (BLUE, "after", 0.17)][-len(rows[0]) :]
    for k, (colour, label, shift) in enumerate(looks):
        ordered = [np.sort(row[k], None) for row in rows]
        some = [v[np.linspace(0, len(v) - 1, min(len(v), _DOTS)).astype(int)] for v in ordered]
        places = np.repeat(np.arange(len(rows)) + shift * (len(looks) - 1), [*map(len, some)])
        axes.plot(np.concatenate(some), places, "|", color=colour, alpha=0.6, ms=8, label=label)


def _set_scale(axes: Axes, values: np.ndarray, singly: bool) -> None:
    """Make the axis logarithmic if the values differ widely, as rate constants often do."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or sizes.max() < 100 * (sizes.min() if singly else np.median(sizes)):
        return
    if (values > 0).all():
        axes.set_xscale("log")
    elif sizes.max() > 100 * np.median(sizes):
        axes.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(np.median(sizes))))
