"""A system's couplings as a list of edges, however it stores them."""

import itertools
import operator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.compiler.tracing.wiring import into_outputs
from dynlearn.plot.style import numbers
from dynlearn.systems import Layered, System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.graphs import Graph


@dataclass(frozen=True)
class Edges:
    """One coupling: the edges from `source` to `target`, and the value on each."""

    name: str
    source: np.ndarray
    target: np.ndarray
    values: np.ndarray
    directed: bool

    def where(self, kept: np.ndarray) -> "Edges":
        ends = {"source": self.source[kept], "target": self.target[kept]}
        return replace(self, values=self.values[kept], **ends)


def value_of(system: System, name: str) -> np.ndarray:
    """A tensor by its plain name: the value itself, also if its logarithm is what learns."""
    return numbers(operator.attrgetter(name)(system))


def tunable_names(system: System) -> list[str]:
    return [*map(effective_name, system.tunables())]


def coupling_names(system: System) -> list[str]:
    """The tensors that can be drawn on edges, with those that learn first."""
    if isinstance(system, Layered):
        return ["weight"]
    graph, learning = _graph(system), tunable_names(system)
    shape = (system.nodes,) * 2 if graph is None else graph.shape
    names = [*map(effective_name, system.couplings())] or learning
    tensors = {name: operator.attrgetter(name)(system) for name in names}
    names = [name for name, w in tensors.items() if w.shape[: len(shape)] == shape]
    return sorted(names, key=lambda name: name not in learning) if system.nodes > 1 else []


def edges_of(system: System, name: str | None = None, before: System | None = None) -> Edges | None:
    """The coupling `name`, by default the first; with `before`, its change. None without any.

    A coupling with further axes, such as one for an inhibitor, is summed over them.
    """
    if (name := name or next(iter(coupling_names(system)), None)) is None:
        return None
    both = [system] if before is None else [system, before]
    if isinstance(system, Layered):
        source, target = _between_layers(system.sizes)
        blocks = [f"weight.{k}" for k in range(len(system.sizes) - 1)]
        values = [np.concatenate([value_of(each, b).ravel() for b in blocks]) for each in both]
        directed = True
    elif (graph := _graph(system)) is not None:
        source, target, place = (part.cpu().numpy() for part in graph.edges())
        size = int(np.prod(graph.shape))
        values = [value_of(each, name).reshape(size, -1).sum(1)[place] for each in both]
        directed = not graph.reciprocal
    else:
        matrices = [value_of(each, name).reshape(*[system.nodes] * 2, -1).sum(2) for each in both]
        matrices = [m.T for m in matrices] if _is_transposed(system, name) else matrices
        target, source = np.nonzero(np.any(matrices, 0))  # what is zero throughout is no edge
        values = [matrix[target, source] for matrix in matrices]
        directed = not all(np.array_equal(matrix, matrix.T) for matrix in matrices)
    edges = Edges(name, source, target, values[0] - sum(values[1:]), directed)
    return edges if directed else edges.where(source <= target)


def _graph(system: System) -> Graph | None:
    return graph if isinstance(graph := getattr(system, "graph", None), Graph) else None


def _between_layers(sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    layers = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    grids = [np.meshgrid(below, above) for below, above in itertools.pairwise(layers)]
    source, target = (np.concatenate([grid[k].ravel() for grid in grids]) for k in (0, 1))
    return source, target


def _is_transposed(system: System, name: str) -> bool:
    """Whether the field is written `x @ W`, so that a node's inputs are its column, not its row."""
    try:
        found = into_outputs(system, torch.tensor([system.nodes - 1]))
    except Exception:  # a field that cannot be differentiated is taken to follow the convention
        return False
    into: Tensor | None = {effective_name(key): value for key, value in found.items()}.get(name)
    return into is not None and bool(into[:-1, -1].any()) and not into[-1, :-1].any()
