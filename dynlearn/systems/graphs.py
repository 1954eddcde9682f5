"""Graphs: the sums over edges that an equation needs, for a matrix or for an edge list."""

import abc
from typing import Any

import torch
from torch import Tensor, nn


class Graph(nn.Module, abc.ABC):
    """A system's directed edges b -> a, with the sums over them that an equation needs.

    `System.populate` builds it from a topology. A `forward` that is written with these methods
    works on every topology, whether its couplings are matrices or lists.

    Attributes:
        names: The nodes' names, if the topology gave any.
        positions: Each node's place in the plane. Only `Planar` and the lattices give it.
    """

    names: tuple[Any, ...] = ()

    def __init__(self, nodes: int, reciprocal: bool) -> None:
        super().__init__()
        self.nodes = nodes
        self.reciprocal = reciprocal

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def ends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `(x_a, x_b)`: the values of `x` at the two ends of each edge b -> a."""

    @abc.abstractmethod
    def sum_in(self, values: Tensor) -> Tensor:
        """For each node a, the sum over the edges that arrive: `sum_b values_ab`."""

    @abc.abstractmethod
    def sum_out(self, values: Tensor) -> Tensor:
        """For each node a, the sum over the edges that leave: `sum_b values_ba`."""

    @abc.abstractmethod
    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each edge's source, its target, and its place in the flattened coupling."""

    def matvec(self, weight: Tensor, x: Tensor) -> Tensor:
        """For each node a, `sum_b weight_ab x_b`."""
        return self.sum_in(weight * self.ends(x)[1])

    def fan_in(self) -> Tensor:
        """On each edge b -> a, the number of edges that arrive at a."""
        return self.ends(self.edges()[1].bincount(minlength=self.nodes).double())[0]

    def everywhere(self, x: Tensor) -> Tensor:
        """x_c for every node c, on every edge: the third party to a reaction."""
        return x.reshape(*x.shape[:-1], *[1] * len(self.shape), self.nodes)

    def reverse(self) -> Tensor:
        """For each place in a flattened tensor of `shape`, the place of the opposite edge."""
        source, target, place = self.edges()
        partner = torch.arange(torch.Size(self.shape).numel())
        forward, backward = source * self.nodes + target, target * self.nodes + source
        partner[place[forward.argsort()]] = place[backward.argsort()]
        return partner


class DenseGraph(Graph):
    """Weights are a matrix whose entry [a, b] is the effect of b on a, zero where `mask` is not."""

    mask: Tensor

    def __init__(self, mask: Tensor, reciprocal: bool) -> None:
        super().__init__(len(mask), reciprocal)
        self.register_buffer("mask", mask)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes, self.nodes

    def ends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.unsqueeze(-1), x.unsqueeze(-2)

    def sum_in(self, values: Tensor) -> Tensor:
        return values.sum(-1)

    def sum_out(self, values: Tensor) -> Tensor:
        return values.sum(-2)

    def matvec(self, weight: Tensor, x: Tensor) -> Tensor:
        return x @ weight.T

    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        target, source = self.mask.nonzero().T
        return source, target, target * self.nodes + source


class SparseGraph(Graph):
    """Weights are a vector with one entry for each edge, so everything costs O(edges)."""

    source: Tensor
    target: Tensor

    def __init__(self, nodes: int, source: Tensor, target: Tensor, reciprocal: bool) -> None:
        super().__init__(nodes, reciprocal)
        self.register_buffer("source", source.contiguous())
        self.register_buffer("target", target.contiguous())

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.source.shape[-1],)

    def ends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._at(self.target, x), self._at(self.source, x)

    def sum_in(self, values: Tensor) -> Tensor:
        return self._sum_at(self.target, values)

    def sum_out(self, values: Tensor) -> Tensor:
        return self._sum_at(self.source, values)

    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.source, self.target, torch.arange(len(self.source), device=self.source.device)

    def _at(self, index: Tensor, x: Tensor) -> Tensor:
        return x.gather(-1, index.expand(*x.shape[:-1], -1))

    def _sum_at(self, index: Tensor, values: Tensor) -> Tensor:
        zeros = values.new_zeros((*values.shape[:-1], self.nodes))
        return zeros.scatter_add(-1, index.expand(values.shape), values)
