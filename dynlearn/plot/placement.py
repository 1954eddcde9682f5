"""Where a network's nodes go in a picture, and which of them are marked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from dynlearn.errors import InputError
from dynlearn.plot.couplings import Edges
from dynlearn.plot.style import BLUE, ORANGE, numbers
from dynlearn.systems import Circuit, Layered, System
from dynlearn.systems.state import Layout

Marks = Mapping[int, tuple[str, str]]  # a node's label and colour
INPUT, OUTPUT = ("input", BLUE), ("output", ORANGE)
_SPREAD = 300  # nodes; a layout by distances along the edges takes seconds beyond that


def marks_of(system: System, trial: Any, item: int = 0) -> dict[int, tuple[str, str]]:
    """The inputs and outputs of a trial or a stream; without one, a layered system's own."""
    if trial is None:
        if not isinstance(system, Layered | Circuit) or not system.sizes:
            return {}
        outputs = range(system.nodes - system.sizes[-1], system.nodes)
        return dict.fromkeys(range(system.sizes[0]), INPUT) | dict.fromkeys(outputs, OUTPUT)
    layout, marks = Layout.of(system), dict[int, tuple[str, str]]()
    for port in (*trial.inputs, trial.target):
        if port is not None:
            nodes = layout.places(port) % system.nodes
            own = nodes[item % len(nodes)].tolist()
            if len({*own}) < system.nodes:  # a mark on every node would say nothing
                marks |= dict.fromkeys(own, OUTPUT if port is trial.target else INPUT)
    return marks


def points_of(system: System, edges: Edges, positions: Any = None) -> np.ndarray:
    """Place each node at a complex number, within the square from -1 - i to 1 + i."""
    xy = _own_positions(system) if positions is None else _given(system, positions)
    if xy is None and isinstance(system, Layered | Circuit) and system.sizes:
        return _in_layers(system.sizes)
    if xy is None and (xy := _by_distances(system.nodes, edges)) is None:
        # The first nodes are usually inputs, and the last outputs: zigzag from left to right.
        k = np.arange(system.nodes)
        return -np.exp(2j * np.pi * ((k + 1) // 2) * (-1.0) ** k / system.nodes)
    xy = xy[:, :2] - (xy.max(0) + xy.min(0))[:2] / 2
    return (xy[:, 0] + 1j * xy[:, 1]) / (np.abs(xy).max() or 1)


def _own_positions(system: System) -> np.ndarray | None:
    for owner in (system, getattr(system, "graph", None)):
        found = getattr(owner, "positions", None)
        if isinstance(found, torch.Tensor) and found.shape in [(system.nodes, k) for k in (2, 3)]:
            return numbers(found)
    return None


def _given(system: System, positions: Any) -> np.ndarray:
    try:
        if isinstance(positions, Mapping):  # as NetworkX's layouts are
            names = Layout.of(system).node_names or range(system.nodes)
            positions = [positions[name] for name in names]
        xy = numbers(positions) if torch.is_tensor(positions) else np.array(positions, float)
    except (KeyError, TypeError, ValueError):
        xy = np.empty(0)
    if xy.shape != (system.nodes, 2) or not np.isfinite(xy).all():
        raise InputError(f"Give positions as (x, y) for each of the {system.nodes} nodes.")
    return xy


def _in_layers(sizes: tuple[int, ...]) -> np.ndarray:
    columns = []
    for x, size in zip(np.linspace(-1, 1, len(sizes)), sizes, strict=True):
        spacing = min(0.3, 1.3 / size)
        columns.append(x + 1j * spacing * ((size - 1) / 2 - np.arange(size)))
    return np.concatenate(columns)


def _by_distances(nodes: int, edges: Edges) -> np.ndarray | None:
    """Lay out a sparse, connected graph so that its shape shows. Any other gives None."""
    if not 4 < nodes <= _SPREAD:
        return None
    import networkx

    graph = networkx.empty_graph(nodes)
    pairs = zip(edges.source.tolist(), edges.target.tolist(), strict=True)
    graph.add_edges_from((a, b) for a, b in pairs if a != b)
    if len(graph.edges) > min(3 * nodes, nodes**2 / 4) or not networkx.is_connected(graph):
        return None
    points = np.array([complex(*xy) for xy in networkx.kamada_kawai_layout(graph).values()])
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))  # its long way across the page
    points *= 1 if points[0].real <= points[-1].real else -1
    return np.stack([points.real, points.imag], 1)
