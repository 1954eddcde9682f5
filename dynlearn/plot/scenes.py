"""The three ways to show a run in motion. Each draws a panel, and returns what moves it."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from dynlearn.learning.simulate import Run
from dynlearn.plot.arguments import layout_of
from dynlearn.plot.couplings import Edges, edges_of
from dynlearn.plot.frames import Move
from dynlearn.plot.placement import INPUT, OUTPUT, marks_of, points_of
from dynlearn.plot.runs import places_of
from dynlearn.plot.style import BLUE, GREY, ORANGE, ink, node_label, numbers, plain
from dynlearn.plot.wiring import colour_scale, draw_edges, draw_key, draw_nodes
from dynlearn.signals import sample
from dynlearn.systems import Kuramoto, SpringNetwork, System
from dynlearn.trial import Trial

_LARGEST = 0.45  # of a spring's length: how far a small motion is shown to go
_PATHS = 4  # outputs whose paths are drawn, at most
_MOST_LABELS = 30  # nodes that each have a tick


def states_at(run: Run, item: int, times: np.ndarray) -> np.ndarray:
    """One item's states at `times`, by straight lines between the points of the run."""
    grid = numbers(run.times)
    index = np.interp(times, grid, np.arange(len(grid)))
    left, right = (run.states[torch.tensor(f(index)).long(), item] for f in (np.floor, np.ceil))
    return numbers(left) + (index % 1)[:, None] * numbers(right - left)


def magnification(system: SpringNetwork, displacement: float) -> float:
    """The factor, to two digits, that makes a displacement a good part of a spring's length."""
    source, target, _ = system.graph.edges()
    lengths = (system.positions[source] - system.positions[target]).norm(dim=1)
    if not len(lengths) or not displacement:
        return 1.0
    return float(f"{_LARGEST * float(lengths.median()) / displacement:.2g}")


def draw_springs(
    axes: Axes,
    system: SpringNetwork,
    run: Run,
    trial: Trial | None,
    item: int,
    times: np.ndarray,
    magnify: float,
) -> Move:
    """Draw masses and springs in the plane of x and y. A spring's width shows its stiffness."""
    rest, edges = numbers(system.positions[:, :2]), edges_of(system, "stiffness")
    assert edges is not None

    def placed(at: np.ndarray) -> np.ndarray:
        moved = states_at(run, item, at).reshape(len(at), -1, system.nodes)[:, :2]
        return rest + magnify * moved.swapaxes(1, 2)

    points, fine = placed(times), np.linspace(times[0], 2 * times[-1] - times[-2], 400)
    widths = np.minimum(0.3 + 1.6 * edges.values / (edges.values.mean() or 1), 7)
    springs = LineCollection([], colors=GREY, linewidths=widths, zorder=1)
    axes.add_collection(springs, autolim=False)
    marks = marks_of(system, trial, item)
    inputs, outputs = ([n for n in marks if marks[n] == role] for role in (INPUT, OUTPUT))
    seen = [points.reshape(-1, 2)]
    for node in outputs if len(outputs) <= _PATHS else ():
        axes.plot(*placed(fine)[:, node].T, color=ORANGE, linewidth=1.8, zorder=3)
        if (wanted := _target_path(run, trial, item, node, fine)) is not None:
            seen.append(path := rest[node] + magnify * wanted)
            axes.plot(*path.T, "--", color=ink(), linewidth=1.1, label="target", zorder=4)
    if len(pinned := rest[numbers(system.unpinned) == 0]):
        axes.plot(*pinned.T, "s", color=ink(), markersize=9, label="pinned")
    groups = [
        ([*range(system.nodes)], {"color": "#666666", "ms": 4 if system.nodes < 200 else 2}),
        (inputs, {"color": BLUE, "ms": 10, "label": "input"}),
        (outputs, {"color": ORANGE, "ms": 7, "label": "output", "zorder": 5}),
    ]
    masses = [(nodes, axes.plot([], [], "o", **look)[0]) for nodes, look in groups if nodes]  # type: ignore[arg-type]
    low, high = np.concatenate(seen).min(0), np.concatenate(seen).max(0)
    margin = 0.06 * (high - low).max() or 1.0
    axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    axes.set_aspect("equal")
    axes.set_axis_off()

    def move(frame: int) -> None:
        now = points[frame]
        springs.set_segments(list(np.stack([now[edges.source], now[edges.target]], 1)))
        for nodes, line in masses:
            line.set_data(*now[nodes].T)

    return move


def draw_on_network(
    axes: Axes, system: System, edges: Edges, marks: Any, values: np.ndarray, variable: str
) -> Move:
    """Draw the nodes on their network, coloured by `values`, of shape (frames, nodes)."""
    scale = colour_scale(values, linear=True)
    if isinstance(system, Kuramoto):
        values, variable = values % (2 * np.pi), "phase"
        scale = ScalarMappable(Normalize(0, 2 * np.pi), "hsv")
    draw_edges(axes, system, edges, points := points_of(system, edges), None)
    dots = draw_nodes(axes, system, points, marks, coloured=True)
    draw_key(axes, scale, plain(variable))
    return lambda frame: dots.set_facecolor(scale.to_rgba(values[frame]))  # type: ignore[arg-type]


def draw_profile(axes: Axes, run: Run, values: np.ndarray, variable: str) -> Move:
    """Draw each node's value as a height, for a system whose network is not known."""
    nodes, layout = np.arange(values.shape[1]), layout_of(run)
    few = len(nodes) <= _MOST_LABELS
    axes.vlines(nodes, values.min(0), values.max(0), GREY, linewidth=1.2, alpha=0.5)
    (line,) = axes.plot(nodes, values[0], "o" if few else ".-", color=BLUE, ms=9 if few else 4)
    if few:
        axes.set_xticks(nodes, [node_label(layout, node) for node in nodes.tolist()])
    axes.set(xlabel="node", ylabel=plain(variable), xlim=(-0.6, len(nodes) - 0.4))
    return lambda frame: line.set_ydata(values[frame])


def _target_path(
    run: Run, trial: Trial | None, item: int, node: int, times: np.ndarray
) -> np.ndarray | None:
    """The displacements that are asked of a mass, if both its x and its y have a target."""
    if trial is None or (target := trial.target) is None or run.readings is not None:
        return None
    layout = layout_of(run)
    places, own = places_of(layout, target, item), (node, node + layout.nodes)
    start, end = target.window or (0, trial.duration)
    times = np.array(target.times or times[(times >= start) & (times <= end)])
    if not {*own} <= {*places} or not len(times):
        return None
    wanted = sample(target.signal, torch.from_numpy(times)).expand(-1, trial.batch, len(places))
    return numbers(wanted[:, item, [*map(places.index, own)]])
