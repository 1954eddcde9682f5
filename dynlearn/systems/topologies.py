"""Topologies: recipes for a graph, which a system builds with its own seed."""

import abc
import contextlib
import sys
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.errors import InputError, require_count, require_positive
from dynlearn.systems.graphs import DenseGraph, Graph, SparseGraph


class Topology(abc.ABC):
    """The base of the topologies: recipes for a graph, which a system builds with its own seed.

    Where a topology is `reciprocal`, an edge and its opposite are one parameter.
    """

    @abc.abstractmethod
    def build(self, nodes: int, generator: torch.Generator) -> Graph: ...


@dataclass(frozen=True)
class Dense(Topology):
    """All possible edges, or a random share of them.

    A coupling has the shape (nodes, nodes), and its entry `[a, b]` is the effect of b on a.

    Args:
        density: The share of the possible edges that exist.
        reciprocal: Make each edge and its opposite one parameter.
        self_loops: Allow an edge from a node to itself.
    """

    density: float = 1.0
    reciprocal: bool = False
    self_loops: bool = False

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        if not 0 < self.density <= 1:
            raise InputError(f"The density is {self.density}; give a share in (0, 1].")
        require_memory(f"A dense graph of {nodes:,} nodes", 64 * nodes**2, "use an edge list")
        mask = torch.ones(nodes, nodes, dtype=torch.bool).fill_diagonal_(self.self_loops)
        if self.density < 1:
            mask = mask.triu() if self.reciprocal else mask
            places = mask.flatten().nonzero().flatten()
            order = torch.randperm(len(places), generator=generator)
            mask.view(-1)[places[order[round(self.density * len(places)) :]]] = False
        return DenseGraph(mask | mask.T if self.reciprocal else mask, self.reciprocal)


@dataclass(frozen=True)
class Masked(Topology):
    """The edges that an adjacency matrix marks. A coupling has the shape (nodes, nodes).

    Args:
        mask: There is an edge from b to a where `mask[a][b]` is true.
        reciprocal: Make each edge and its opposite one parameter. The mask must be symmetric.
    """

    mask: Any
    reciprocal: bool = False

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        try:
            mask = torch.as_tensor(self.mask).bool().clone()
        except (TypeError, ValueError, RuntimeError):
            mask = torch.empty(0)
        if mask.shape != (nodes, nodes):
            raise InputError(
                f"The mask has shape {tuple(mask.shape)}; give numbers in the shape "
                f"{(nodes, nodes)}, or for pairs of nodes an EdgeList."
            )
        if self.reciprocal and not mask.equal(mask.T):
            raise InputError("A reciprocal network needs a symmetric mask; use mask | mask.T.")
        return DenseGraph(mask, self.reciprocal)


@dataclass(frozen=True)
class EdgeList(Topology):
    """The edges in a list. A coupling has the shape (edges,), in the same order.

    Args:
        edges: The (source, target) pairs. A set is sorted first. Nodes may be texts, which are
            numbered as they first appear, and kept in the system's `graph.names`.
        reciprocal: Make each edge and its opposite one parameter. Name each pair once: the opposite
            edges follow the listed ones, in the same order.
    """

    edges: Sequence[Sequence[int | str]]
    reciprocal: bool = False

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        edges, names = _numbered(self.edges)
        if len(names) > nodes:
            raise InputError(f"The edges name {len(names)} nodes, and the system has {nodes}.")
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.is_floating_point() or not len(edges):
            raise InputError(
                "Give the edges as a list of (source, target) pairs of numbers or names."
            )
        if edges.min() < 0 or edges.max() >= nodes:
            raise InputError(f"An edge names a node outside 0 to {nodes - 1}; check the list.")
        if self.reciprocal:
            edges = torch.cat([edges, edges[edges[:, 0] != edges[:, 1]].flip(1)])
        source, target = edges.long().T.clone()
        if len((source * nodes + target).unique()) < len(edges):
            raise InputError("An edge is listed twice; name each (or each reciprocal pair) once.")
        graph = SparseGraph(nodes, source, target, self.reciprocal)
        graph.names = names
        return graph


@dataclass(frozen=True)
class Planar(Topology):
    """Nearest neighbours in a plane, joined both ways, like the contacts of packed disks.

    Well-spread points are triangulated, and the longest edges are removed until the mean number of
    neighbours is `degree`. The graph stays connected, and needs at least four nodes. Its points are
    the system's `graph.positions`. A coupling has the shape (edges,).

    Args:
        degree: The mean number of neighbours.
        reciprocal: Make each edge and its opposite one parameter.
    """

    degree: float = 4.5
    reciprocal: bool = False

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import minimum_spanning_tree
        from scipy.spatial import Delaunay

        require_positive("The mean degree", self.degree)
        if nodes < 4:
            raise InputError(f"A planar graph needs 4 nodes or more, not {nodes}; use Dense.")
        require_memory(f"A planar graph of {nodes:,} nodes", 1500 * nodes, "use fewer nodes")
        points = _spread_points(nodes, generator)
        first, neighbours = Delaunay(points.numpy()).vertex_neighbor_vertices
        pairs = np.stack([np.repeat(np.arange(nodes), np.diff(first)), neighbours])
        a, b = pairs[:, pairs[0] < pairs[1]]
        wanted = round(self.degree * nodes / 2)
        if not nodes - 1 <= wanted <= len(a):
            raise InputError(
                f"No connected planar graph on these {nodes} points has mean degree {self.degree}; "
                f"choose between 2 and {2 * len(a) / nodes:.2f}."
            )
        length = (points[a] - points[b]).norm(dim=1).numpy()
        ends = a.astype(np.int32), b.astype(np.int32)
        tree = minimum_spanning_tree(coo_array((length, ends), (nodes, nodes))).tocoo()
        length[np.isin(a * nodes + b, tree.row.astype(np.int64) * nodes + tree.col)] = 0
        kept = np.sort(np.argsort(length, kind="stable")[:wanted])
        a, b = torch.as_tensor(a[kept]), torch.as_tensor(b[kept])
        graph = SparseGraph(nodes, torch.cat([a, b]), torch.cat([b, a]), self.reciprocal)
        graph.register_buffer("positions", points)
        return graph


@dataclass(frozen=True)
class Triangular(Topology):
    """A triangular lattice of unit spacing, numbered row by row, with odd rows shifted by a half.

    Its points are the system's `graph.positions`. A coupling has the shape (edges,).

    Args:
        columns: The number of nodes in a row.
        reciprocal: Make each edge and its opposite one parameter.
    """

    columns: int
    reciprocal: bool = True

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        require_count("columns", self.columns, least=2)
        points, pairs = _lattice(nodes, self.columns), []
        for shift in sorted({1, self.columns - 1, self.columns, self.columns + 1}):
            a = ((points[shift:] - points[:-shift]).norm(dim=1) < 1.1).nonzero()
            pairs.append(torch.cat([a, a + shift], 1))
        a, b = torch.cat(pairs).T
        graph = SparseGraph(nodes, torch.cat([a, b]), torch.cat([b, a]), self.reciprocal)
        graph.register_buffer("positions", points)
        return graph


@dataclass(frozen=True)
class Square(Topology):
    """A square lattice of unit spacing, numbered row by row.

    Its points are the system's `graph.positions`. A coupling has the shape (edges,).

    Args:
        columns: The number of nodes in a row.
        reciprocal: Make each edge and its opposite one parameter.
    """

    columns: int
    reciprocal: bool = True

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        require_count("columns", self.columns, least=2)
        node = torch.arange(nodes)
        row, column = node // self.columns, node % self.columns
        left, below = node[column > 0], node[row > 0]
        a, b = torch.cat([left - 1, below - self.columns]), torch.cat([left, below])
        graph = SparseGraph(nodes, torch.cat([a, b]), torch.cat([b, a]), self.reciprocal)
        graph.register_buffer("positions", torch.stack([column, row], 1).double())
        return graph


@dataclass(frozen=True)
class _Known(Topology):
    """Edges among a known number of nodes, which may have names. Opposite edges are listed too."""

    edges: Any
    count: int
    names: tuple[Any, ...] = ()
    reciprocal: bool = False

    def build(self, nodes: int, generator: torch.Generator) -> Graph:
        if nodes != self.count:
            raise InputError(
                f"The graph has {self.count} nodes and the system {nodes}; match them."
            )
        graph = EdgeList(self.edges).build(nodes, generator)
        graph.names, graph.reciprocal = self.names, self.reciprocal
        return graph


def is_networkx(given: Any) -> bool:
    return "networkx" in sys.modules and isinstance(given, sys.modules["networkx"].Graph)


def is_sparse(given: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(given)


def as_topology(given: Any, tied: bool = False) -> Topology:
    """A topology from a graph in any usual form. With `tied`, reciprocal wherever it can be."""
    if given is None or isinstance(given, Topology):
        return given or Dense(reciprocal=tied)
    found: Any = (
        _from_library(given) if is_networkx(given) or is_sparse(given) else _from_plain(given)
    )
    if not tied or found.reciprocal:
        return found
    if isinstance(found, Masked):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):  # `build` names the fault
            mask = torch.as_tensor(found.mask).bool()
            return Masked(mask, mask.equal(mask.T))
        return found
    pairs = {*map(tuple, _numbered(found.edges)[0].tolist())}
    opposites = sum(pair[::-1] in pairs for pair in pairs)
    if isinstance(found, _Known):
        return replace(found, reciprocal=opposites == len(pairs))
    if opposites != len(pairs):
        return replace(found, reciprocal=not any(p[0] != p[-1] and p[::-1] in pairs for p in pairs))
    edges = sorted(found.edges) if isinstance(found.edges, Set) else found.edges
    return EdgeList([*{frozenset(pair): pair for pair in edges}.values()], reciprocal=True)


def count_of(topology: Topology | None) -> int:
    """The number of nodes, of a topology that lists its edges."""
    if isinstance(topology, _Known):
        return topology.count
    if isinstance(topology, Masked):
        return len(topology.mask)
    if isinstance(topology, EdgeList):
        return int(_numbered(topology.edges)[0].numpy().max(initial=0)) + 1
    raise InputError(f"{type(topology).__name__} fits any number of nodes; give nodes=... too.")


def _from_library(given: Any) -> Topology:
    if is_sparse(given):
        if given.shape != (given.shape[0],) * 2:
            raise InputError(f"The sparse matrix has shape {given.shape}; give a square one.")
        (matrix := given.tocsr(copy=True)).sum_duplicates()
        return _Known(torch.tensor(np.stack(matrix.nonzero()[::-1], 1)).long(), given.shape[0])
    if given.is_multigraph():
        raise InputError("A multigraph has parallel edges; merge them into a Graph or a DiGraph.")
    labels, reciprocal = tuple(given), not given.is_directed()
    numbered = {*labels} == {*range(len(labels))}
    if not numbered and any(isinstance(label, int | np.integer) for label in labels):
        raise InputError(
            f"The graph's nodes are numbers, but not 0 to {len(labels) - 1}, so they could be "
            "taken for places; use networkx.relabel_nodes(graph, str), and name them as texts."
        )
    number = {label: int(label) if numbered else k for k, label in enumerate(labels)}
    edges = [(number[a], number[b]) for a, b in given.edges]
    edges += [(b, a) for a, b in edges if a != b and reciprocal]
    return _Known(torch.tensor(edges), len(labels), () if numbered else labels, reciprocal)


def _from_plain(given: Any) -> Topology:
    if isinstance(given, Mapping) and all(isinstance(ends, Collection) for ends in given.values()):
        successors = {
            a: sorted(ends) if isinstance(ends, Set) else ends for a, ends in given.items()
        }
        return EdgeList([(a, b) for a, ends in successors.items() for b in ends])
    if isinstance(given, Set):
        return EdgeList(given)  # type: ignore[arg-type]
    if isinstance(given, list) and all(isinstance(pair, tuple) for pair in given):
        return EdgeList(given)
    if isinstance(given, np.ndarray | Tensor | list):
        return Masked(given)
    raise InputError(f"The topology is {given!r}; give one like Dense() or EdgeList(edges).")


def _numbered(edges: Any) -> tuple[Tensor, tuple[str, ...]]:
    """The edges as numbers, and the nodes' names if they had any."""
    try:
        if isinstance(edges, Tensor) or (
            isinstance(edges, np.ndarray) and edges.dtype.kind in "iuf"
        ):
            return torch.as_tensor(edges), ()
        pairs = sorted(edges) if isinstance(edges, Set) else list(edges)
        ends = [end for pair in pairs for end in pair]
        names = dict.fromkeys(ends) if all(isinstance(end, str) for end in ends) else {}
        number = {name: k for k, name in enumerate(names)}
        rows = [[number[end] if names else end for end in pair] for pair in pairs]
        return torch.tensor([] if isinstance(pairs[0], str) else rows), tuple(map(str, names))
    except (TypeError, ValueError, RuntimeError, IndexError):
        return torch.empty(0), ()


def _spread_points(nodes: int, generator: torch.Generator) -> Tensor:
    """A jittered triangular lattice, row by row, so that neighbours are close in memory too."""
    lattice = _lattice(nodes, int(np.ceil(np.sqrt(nodes))))
    return lattice + 0.6 * (torch.rand(nodes, 2, generator=generator, dtype=torch.float64) - 0.5)


def _lattice(nodes: int, columns: int) -> Tensor:
    index = torch.arange(nodes, dtype=torch.float64)
    row, column = index // columns, index % columns
    return torch.stack([column + 0.5 * (row % 2), row * 3**0.5 / 2], dim=1)
