"""Which nodes each entry of a system's tensors joins: for plots, exports and events alike."""

import math
import re
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.compiler.tracing.entries import MANY, NONE, Reach, reaches
from dynlearn.systems import System
from dynlearn.systems.constraints import effective_name
from dynlearn.systems.logarithms import logarithm_of, plain_name

_NOT_OF_THE_FIELD = ("constraints.", "imperfections.", "share/", "graph.", "interface.")


class Placement(NamedTuple):
    """Where the entries of one flattened tensor lie in the network.

    Attributes:
        source: The node at which each entry's edge starts, or -1 if it lies on no edge.
        target: The node at which that edge ends; or the node that owns the entry; or -1.
        mutual: Whether the edge acts both ways.
        listed: Whether the entry is there. An absent edge is not, nor is the second of a tied pair.
        factor: Whether a zero in the tensor passes nothing on, so that it can cut an edge.
    """

    source: Tensor
    target: Tensor
    mutual: Tensor
    listed: Tensor
    factor: bool = False

    @property
    def on_edges(self) -> bool:
        return bool((self.source >= 0).any())

    def between(self, source: int, target: int) -> Tensor:
        """Mark the entries through which one node acts on another."""
        along = (self.source == source) & (self.target == target)
        back = (self.source == target) & (self.target == source) & self.mutual
        return (along | back) & (self.source >= 0)

    def edge_numbers(self) -> Tensor:
        """Label each entry with the first that lies on its edge; one on no edge, with itself."""
        order, ends = torch.arange(len(self.source)), torch.stack([self.source, self.target])
        low, high = ends.where(~self.mutual, ends.sort(0).values)
        keys = (low * (high.max() + 1) + high).where(self.source >= 0, -1 - order)
        groups = keys.unique(return_inverse=True)[1]
        return order.scatter_reduce(0, groups, order, "amin", include_self=False)[groups]


def placements(system: System) -> dict[str, Placement]:
    """Place each parameter and each buffer of real numbers, by its plain name."""
    declared = system._couplings.split()
    tensors = {
        plain_name(system, name): value
        for name, value in system.state_dict(keep_vars=True).items()
        if value.is_floating_point() and value.numel() and not name.startswith(_NOT_OF_THE_FIELD)
        if "parametrizations." not in effective_name(name)
    }
    named = {effective_name(name): name for name in tensors}
    declared = [named[name] for name in declared]
    generic = [name for name in tensors if name in coupling_candidates(system)]
    fixed = [name for name in tensors if name not in generic]
    found = reaches(system, generic, fixed, probe=not declared) if tensors else {}
    traced = {name: _traced(found.get(name), w.numel()) for name, w in tensors.items()}
    vectors = {name for name, w in tensors.items() if w.ndim == 1 and _one_each(found.get(name))}
    joining = [name for name in generic if name in found and _joins(traced[name])]
    placed = {}
    for name, value in tensors.items():
        reach, shape = found.get(name), tuple(value.shape)
        by_node = shape[:1] == (system.nodes,) and shape[:2] != (system.nodes,) * 2
        if name in declared:
            placed[name] = _on_graph(system, traced[name], name == declared[0])
        elif (
            reach is None
            or not _joins(traced[name])
            or (declared and by_node)
            or _spreads(reach)
            or (name in vectors and _belongs_to_nodes(name, found, joining, vectors))
        ):
            placed[name] = _on_nodes(reach, value.numel(), system.nodes if by_node else None)
        else:
            listed = traced[name].listed & may_differ_from_zero(system, name)
            placed[name] = traced[name]._replace(listed=listed)
    return {effective_name(name): _tied(system, name, each) for name, each in placed.items()}


def coupling_candidates(system: System) -> list[str]:
    """Name the parameters, and the tensors on the graph. Any other buffer is part of the wiring."""
    own = (plain_name(system, name) for name, _ in system.named_parameters(remove_duplicate=False))
    names = [*(plain_name(system, name) for name in system.couplings()), *own]
    return [name for name in dict.fromkeys(names) if not name.startswith(_NOT_OF_THE_FIELD)]


def couplings_in(system: System, placed: dict[str, Placement]) -> dict[str, list[str]]:
    """Name the couplings, each with its tensors. A list of layers is one coupling."""
    found: dict[str, list[str]] = {}
    for name in map(effective_name, coupling_candidates(system)):
        if name in placed and placed[name].on_edges:
            found.setdefault(re.sub(r"\.\d+\b", "", name), []).append(name)
    return found


def may_differ_from_zero(system: System, name: str) -> Tensor:
    """Mark the entries of a flattened tensor that are not fixed at zero."""
    value, constraint = system._tensor(name).detach(), system.constraints.get(name)
    present = (log.sign if (log := logarithm_of(system, name)) else value) != 0
    present |= True if constraint is None or constraint.mask is None else constraint.mask
    return present.flatten().cpu()


def _traced(reach: Reach | None, entries: int) -> Placement:
    """Put each entry that touches one node or two on the edge from what it reads to the other."""
    if reach is None:
        return _on_nodes(None, entries, None)
    nodes = torch.cat([reach.reads, reach.drives])
    low, high = nodes.aminmax(dim=0)
    joins = (low >= 0) & ((nodes == low) | (nodes == high)).all(0)
    reads_one, drives_one = reach.reads[0] == reach.reads[1], reach.drives[0] == reach.drives[1]
    source = torch.where(drives_one, low + high - reach.drives[0], reach.reads[0])
    owner = reach.drives[0].where(drives_one, NONE).clamp(min=NONE)
    target = (low + high - source).where(joins, owner)
    mutual, listed = joins & ~reads_one & ~drives_one, reach.drives[0] != NONE
    return Placement(source.where(joins, NONE), target, mutual, listed, reach.factor)


def _joins(placement: Placement) -> bool:
    return bool(((placement.source >= 0) & (placement.source != placement.target)).any())


def _single(nodes: Tensor) -> Tensor:
    return (nodes[0] == nodes[1]) & (nodes[0] != MANY)


def _spreads(reach: Reach) -> bool:
    """Tell whether each entry has one node, and some serve several edges, as a capacitance does."""
    nodes = torch.cat([reach.reads, reach.drives]).sort(0).values
    three = (nodes[0] == MANY) | ((nodes[0] >= 0) & (nodes.diff(dim=0).bool().sum(0) > 1))
    return bool(three.any() and (_single(reach.drives).all() or _single(reach.reads).all()))


def _one_each(reach: Reach | None) -> bool:
    """Tell whether each entry drives one node, and no two entries the same."""
    if reach is None or not _single(reach.drives).all():
        return False
    driven = reach.drives[0][reach.drives[0] >= 0]
    return len(driven.unique()) == len(driven)


def _belongs_to_nodes(
    name: str, found: dict[str, Reach], joining: list[str], vectors: set[str]
) -> bool:
    """Decide on a vector of a chain or a ring, where each node has one edge that arrives.

    It lies on those edges only if it is the factor that makes them, unlike a bias or a rate.
    """
    own, others = found[name], [other for other in joining if found[other].factor]
    later = (other for other in others if other not in vectors and name in found[other].after)
    return not own.factor or not own.after.isdisjoint(others) or any(later)


def _on_nodes(reach: Reach | None, entries: int, rows: int | None) -> Placement:
    """Give each entry to its node: by the tensor's `rows`, or else to the one that it touches."""
    none, no = torch.full((entries,), NONE), torch.zeros(entries, dtype=torch.bool)
    owner = none
    if rows is not None:
        owner = torch.arange(entries) // (entries // rows)
    elif reach is not None:
        owner = reach.reads[0].where(_single(reach.reads), NONE)
        owner = reach.drives[0].where(_single(reach.drives), owner)
    return Placement(none, owner, no, ~no)


def _on_graph(system: System, traced: Placement, factor: bool) -> Placement:
    """Place a tensor on the system's own graph, with each edge the way that the field uses it."""
    ends = torch.full((2, math.prod(system.graph.shape)), NONE)
    source, target, place = (part.cpu() for part in system.graph.edges())
    ends[:, place] = torch.stack([source, target])
    ends = ends.repeat_interleave(len(traced.source) // ends.shape[1], 1)
    turned = (traced.source == ends[1]) & (traced.target == ends[0]) & ~traced.mutual
    source, target = ends.flip(0).where(turned, ends)
    return Placement(source, target, torch.zeros_like(turned), source >= 0, factor)


def _tied(system: System, name: str, placement: Placement) -> Placement:
    """Make one edge of the two entries that reciprocity ties. It starts at the lower node."""
    constraint = system.constraints.get(name)
    if constraint is None or constraint.partner is None or not placement.on_edges:
        return placement
    joins = placement.source >= 0
    second = (placement.source > placement.target) & joins
    second |= placement.mutual & (torch.arange(len(joins)) > constraint.partner.cpu())
    return placement._replace(mutual=joins, listed=placement.listed & ~second)
