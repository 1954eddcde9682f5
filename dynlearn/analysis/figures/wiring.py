"""A network as a graph: on its own positions if it has any, else on a circle."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, SymLogNorm

from dynlearn.analysis.figures.drawing import INK
from dynlearn.systems import System

Marks = Mapping[int, tuple[str, str]]  # a node's label and colour
_EDGES = 2000  # the strongest; more would be a blot
# Grey at zero and not white, so that an edge without strength is still seen to exist.
_NEGATIVE, _ZERO, _POSITIVE = ["#053061", "#4393c3"], ["#e2e2e2"], ["#e0694a", "#67001f"]


def coupling_scale(systems: Iterable[System]) -> ScalarMappable:
    """One scale of colour for all the systems, so that they can be compared."""
    weights = np.concatenate([_edges(system)[2] for system in systems])
    top = float(np.abs(weights).max(initial=0)) or 1.0
    signed = bool((weights < 0).any())
    colours = LinearSegmentedColormap.from_list("", _NEGATIVE * signed + _ZERO + _POSITIVE)
    if signed and 0 < 10 * (typical := float(np.median(np.abs(weights)))) < top:
        # A few edges have grown so strong that a linear scale would show no others.
        linear = 10.0 ** round(np.log10(typical))
        return ScalarMappable(SymLogNorm(linear, 0.4, -top, top), colours)
    return ScalarMappable(Normalize(-top * signed, top), colours)


def draw_wiring(axes: Axes, system: System, scale: ScalarMappable, marks: Marks) -> None:
    """Directed edges bow to the right of their way, so that the two of a pair lie apart."""
    axes.set_axis_off()
    source, target, weight = _edges(system)
    if not len(weight):
        axes.text(0.5, 0.5, "no graph to draw", ha="center", transform=axes.transAxes)
        return
    order = np.abs(weight).argsort()[-_EDGES:]
    source, target, weight = source[order], target[order], weight[order]
    points, directed = _positions(system), not system.graph.reciprocal
    start, end = points[source, None], points[target, None]
    s = np.linspace(0, 1, 11)
    curves = start + (end - start) * (s - 0.45j * directed * s * (1 - s))
    zero, level = (np.asarray(scale.norm(w)) for w in (np.zeros(1), np.abs(weight)))
    strength, colours = (level - zero) / (1 - zero), scale.to_rgba(weight)
    small = system.nodes > 50
    widths = 0.5 + (1.5 if small else 2.6) * strength
    if len(weight) > 6 * system.nodes:  # in a dense graph the weak edges would bury the strong
        colours[:, 3] = np.clip(0.15 + 2.5 * strength**2, 0, 1)
    axes.add_collection(LineCollection(_xy(curves), colors=colours, linewidths=widths))
    if directed and not small:
        way = np.exp(1j * np.angle(curves[:, 7] - curves[:, 5]))
        size = (0.025 + 0.04 * strength) * way
        heads = curves[:, 6, None] + size[:, None] * np.array([1, -0.6 + 0.65j, -0.6 - 0.65j])
        axes.add_collection(PolyCollection(_xy(heads), facecolors=colours, zorder=1))
    axes.scatter(points.real, points.imag, 5 if small else 22, INK, zorder=3, linewidths=0)
    for node, (label, colour) in marks.items():
        point = points[node]
        axes.scatter(point.real, point.imag, 90, colour, zorder=4, edgecolors="white")
        away = np.exp(1j * np.angle(point))
        across = "center" if abs(away.real) < 0.4 else "left" if away.real > 0 else "right"
        axes.annotate(
            label,
            (point.real, point.imag),
            (8 * away.real, 11 * away.imag),
            textcoords="offset points",
            ha=across,
            va="center",
            fontsize=9,
        )
    wide = np.abs(points.real).max() + (0.45 if marks else 0.05)
    high = np.abs(points.imag).max() + (0.17 if marks else 0.05)
    axes.set(xlim=(-wide, wide), ylim=(-high, high), aspect="equal")


def _edges(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sources, targets and strengths of the first coupling, without self-connections."""
    graph = getattr(system, "graph", None)
    tensors = (getattr(system, name, None) for name in system.couplings())
    weight = next((w for w in tensors if graph and w is not None and w.shape == graph.shape), None)
    if graph is None or weight is None:
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    source, target, place = (part.cpu().numpy() for part in graph.edges())
    kept = source != target
    return source[kept], target[kept], weight.detach().cpu().numpy().ravel()[place[kept]]


def _positions(system: System) -> np.ndarray:
    """Complex numbers within the square from -1 - i to 1 + i."""
    if (given := getattr(system.graph, "positions", None)) is not None:
        xy = given.cpu().numpy()
        xy = xy - (xy.max(0) + xy.min(0)) / 2
        return (xy[:, 0] + 1j * xy[:, 1]) / np.abs(xy).max()
    # The first nodes are usually inputs, and the last outputs: zigzag from left to right.
    k = np.arange(system.nodes)
    return -np.exp(2j * np.pi * ((k + 1) // 2) * (-1.0) ** k / system.nodes)


def _xy(points: np.ndarray) -> list[np.ndarray]:
    return list(np.stack([points.real, points.imag], -1))
