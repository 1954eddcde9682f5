"""Edges and nodes on the page, and the scale of their colours."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, SymLogNorm
from matplotlib.patheffects import withStroke

from dynlearn.plot.couplings import Edges, edges_of
from dynlearn.plot.placement import Marks, points_of
from dynlearn.plot.style import GREY, ink, node_label
from dynlearn.systems import Layered, System
from dynlearn.systems.state import Layout

MOST_EDGES = 2000  # the strongest; more would be a blot
_MOST_LABELS = 30  # nodes; more have no room for their names
# Grey at zero and not white, so that an edge without strength is still seen to exist.
_NEGATIVE, _ZERO, _POSITIVE = ["#053061", "#4393c3"], ["#e2e2e2"], ["#e0694a", "#67001f"]


def colour_scale(values: np.ndarray, signed: bool = False, linear: bool = False) -> ScalarMappable:
    """Make a scale from grey at zero to red above it, and if need be to blue below."""
    values = values[np.isfinite(values)]
    top = float(np.abs(values).max(initial=0)) or 1.0
    signed = signed or bool((values < 0).any())
    colours = LinearSegmentedColormap.from_list("", _NEGATIVE * signed + _ZERO + _POSITIVE)
    typical = float(np.median(np.abs(values))) if len(values) else 0
    if signed and not linear and 0 < 10 * typical < top:
        # A few edges have grown so strong that a linear scale would show no others.
        threshold = 10.0 ** round(np.log10(max(typical, 1e-3 * top)))
        return ScalarMappable(SymLogNorm(threshold, 0.4, -top, top), colours)
    return ScalarMappable(Normalize(-top * signed, top), colours)


def coupling_scale(systems: Iterable[System]) -> ScalarMappable:
    """Make one scale of colour for all the systems, so that they can be compared."""
    found = [edges.values for edges in map(edges_of, systems) if edges is not None]
    return colour_scale(np.concatenate([np.empty(0), *found]))


def draw_wiring(axes: Axes, system: System, scale: ScalarMappable, marks: Marks) -> None:
    """Draw a system's first coupling, with a label beside each marked node."""
    if (edges := edges_of(system)) is None:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "no graph to draw", ha="center", transform=axes.transAxes)
        return
    draw_edges(axes, system, edges, points := points_of(system, edges), scale)
    draw_nodes(axes, system, points, marks, {node: label for node, (label, _) in marks.items()})


def draw_edges(
    axes: Axes, system: System, edges: Edges, points: np.ndarray, scale: ScalarMappable | None
) -> None:
    """Draw edges whose colour and width show their values. Without a `scale` they are grey.

    Directed edges bow to the right of their way, so that the two of a pair lie apart. An edge from
    a node to itself is a small loop.
    """
    edges = edges.where(np.abs(edges.values).argsort()[-MOST_EDGES:])
    if not len(values := edges.values):
        return
    arrows = edges.directed and not isinstance(system, Layered)  # whose edges all lead rightward
    start, end, s = points[edges.source, None], points[edges.target, None], np.linspace(0, 1, 21)
    curves = start + (end - start) * (s - 0.45j * arrows * s * (1 - s))
    loops = edges.source == edges.target
    outward = np.exp(1j * (np.angle(start[loops]) + 1.7))  # to one side of the node's label
    curves[loops] += 0.06 * outward * (1 - np.exp(2j * np.pi * s))
    small, dense = len(points) > 50, len(values) > (6 if edges.directed else 3) * len(points)
    if scale is None:
        strength, colours = 0 * values, np.tile([0.6, 0.6, 0.6, 0.6], (len(values), 1))
    else:
        zero, level = (np.asarray(scale.norm(w)) for w in (np.zeros(1), np.abs(values)))
        strength, colours = np.nan_to_num((level - zero) / (1 - zero)), scale.to_rgba(values)
    if dense:  # the weak edges would bury the strong
        colours[:, 3] = np.clip((0.25 if scale is None else 0.15) + 2.5 * strength**2, 0, 1)
    widths = 0.5 + (1.5 if small else 2.6) * strength
    axes.add_collection(LineCollection(_xy(curves), colors=colours, linewidths=widths))
    if arrows and not small:
        way = np.exp(1j * np.angle(curves[:, 14] - curves[:, 10]))
        size = np.minimum(0.025 + 0.04 * strength, 0.2 * np.abs(end - start)[:, 0]) * way
        heads = curves[:, 12, None] + size[:, None] * np.array([1, -0.6 + 0.65j, -0.6 - 0.65j])
        axes.add_collection(PolyCollection(_xy(heads), facecolors=colours, zorder=1))


def draw_nodes(
    axes: Axes,
    system: System,
    points: np.ndarray,
    marks: Marks,
    labels: dict[int, str] | None = None,
    coloured: bool = False,
) -> PathCollection:
    """Draw the nodes, with `labels` or else their names, and fit the limits to them.

    Nodes that are to be `coloured` by a value are large, and a mark is a ring around one.
    """
    count, layout = len(points), Layout.of(system)
    size = min(5, 1500 / count) if count > 50 else 22
    size = min(260, 6000 / count) if coloured else size
    rim = {"edgecolors": GREY, "linewidths": 0.5} if coloured else {"linewidths": 0}
    dots = axes.scatter(points.real, points.imag, size, color=ink(), zorder=3, **rim)  # type: ignore[arg-type]
    for label, colour in dict.fromkeys(marks.values()):
        own = points[[node for node, mark in marks.items() if mark == (label, colour)]]
        look: dict = {"s": 90 if len(own) < 8 else 30, "color": colour, "edgecolors": "white"}
        if coloured:
            look = {"s": 1.5 * size + 25, "facecolors": "none", "edgecolors": colour, "lw": 2}
        axes.scatter(own.real, own.imag, zorder=4, label=label if labels is None else None, **look)
    if labels is None:
        named = range(count) if count <= _MOST_LABELS else marks if len(marks) < 8 else ()
        labels = {node: node_label(layout, node) for node in named}
    flat = np.ptp(points.imag) < 0.3  # as a chain is, whose labels go above it
    for node, label in labels.items():
        point, gap = points[node], max(8, 4 + 0.62 * size**0.5)
        away = 1j if flat else np.exp(1j * np.angle(point))
        across = "center" if abs(away.real) < 0.4 else "left" if away.real > 0 else "right"
        axes.annotate(
            label,
            (point.real, point.imag),
            (gap * away.real, (gap + 3) * away.imag),
            textcoords="offset points",
            ha=across,
            va="center",
            fontsize=9,
            path_effects=[withStroke(linewidth=2, foreground=axes.get_facecolor())],
        )
    longest = max(map(len, labels.values()), default=0)
    wide = np.abs(points.real).max() + (min(0.15 + 0.05 * longest, 0.7) if labels else 0.08)
    high = np.abs(points.imag).max() + (0.17 + 0.07 * coloured if labels else 0.08)
    axes.set(xlim=(-wide, wide), ylim=(-high, high), aspect="equal")
    axes.set_axis_off()
    return dots


def draw_key(axes: Axes, scale: ScalarMappable, label: str) -> None:
    """Add a colour bar below the network and a legend above it, both within the axes."""
    (low, high), marked = axes.get_ylim(), bool(axes.get_legend_handles_labels()[0])
    axes.set_ylim(low - 0.16, high + 0.18 * marked)
    bar = axes.inset_axes((-0.9, low - 0.15, 1.8, 0.06), transform=axes.transData)
    axes.figure.colorbar(scale, bar, orientation="horizontal", format="{x:g}", label=label)
    bar.tick_params(labelsize="small")
    if isinstance(norm := scale.norm, SymLogNorm):  # whose ticks beside zero would overlap
        ticks = [t for t in bar.get_xticks() if not t or norm.linthresh < abs(t) <= norm.vmax]
        bar.set_xticks(ticks)
    else:
        bar.locator_params(nbins=5)
    if marked:
        place = {"bbox_to_anchor": (0, high), "bbox_transform": axes.transData, "borderaxespad": 0}
        key = axes.legend(loc="lower center", ncols=2, frameon=False, fontsize="small", **place)
        for handle in key.legend_handles:
            handle.set_sizes([60])  # type: ignore[union-attr]


def _xy(points: np.ndarray) -> list[np.ndarray]:
    return list(np.stack([points.real, points.imag], -1))
