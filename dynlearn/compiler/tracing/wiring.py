"""Which parameters and nodes touch which, found by probing the field at generic values.

The real values would mislead: a coupling of zero, or a state of rest, hides a dependence.
"""

import itertools
from array import array
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._functional import call_with, tensors_of
from dynlearn._limits import require_memory
from dynlearn.compiler.tracing.private import UnsupportedError, nested_autograd
from dynlearn.compiler.tracing.structure import traced_field, transparent
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor

MOST_HOPS = 100


class Probe:
    """The field's vector-Jacobian product at a random state and random tunables.

    A `thorough` probe may report a dependence that is not there, but misses none at any state.
    """

    def __init__(self, system: System, thorough: bool = False) -> None:
        self.system, self.generator = system, torch.Generator().manual_seed(0)
        self.layout = Layout.of(system)
        self.width = self.layout.width
        tunables = {}
        for name, w in system.tunables().items():
            constraint = system.constraints.get(name)
            tunables[name] = self._generic(*w.shape)
            if constraint is not None and constraint.mask is not None:
                tunables[name] = torch.where(constraint.mask, tunables[name], w.detach())
        t = self._generic()
        # Both signs of the state, or a rectifier would hide half of the wiring.
        x = self._generic(4, self.width) * torch.tensor([[1], [3], [-1], [0.3]]).to(t)
        with torch.inference_mode(False), nested_autograd():
            if thorough:
                self._pull = self._opened(tunables, t, x.abs())
                return
            if not call_with(system, tunables, system, t, x).isfinite().all():
                x = x.abs()  # concentrations, say
            self._pull = torch.func.vjp(
                lambda w, x: call_with(system, w, system, t, x), tunables, x
            )[1]

    def reaching(self, coordinates: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The parameter entries, and the coordinates, that dx/dt of `coordinates` depends on."""
        cotangent = reference_tensor(self.system).new_zeros(4, self.width)
        cotangent[:, coordinates] = self._generic(4, len(coordinates))
        dw, dx = self._pull(cotangent)
        return {name: value != 0 for name, value in dw.items()}, (dx != 0).any(0)

    def coordinates(self, nodes: Tensor) -> Tensor:
        """Every coordinate of some nodes."""
        return self.layout.of_nodes(nodes.unique().to(reference_tensor(self.system).device))

    def _opened(self, tunables: dict[str, Tensor], t: Tensor, x: Tensor) -> Callable[..., Any]:
        fixed = {name: value.detach() for name, value in tensors_of(self.system).items()}
        changing = {0, 1, *(2 + k for k, name in enumerate(fixed) if name in tunables)}
        try:
            result = traced_field(self.system, fixed, t, x)
            return torch.func.vjp(
                lambda w, x: transparent(result, [t, x, *(fixed | w).values()], changing),
                {name: w.abs() for name, w in tunables.items()},
                x,
            )[1]
        except UnsupportedError:  # then anything may touch anything
            everything = {name: torch.ones_like(w) for name, w in tunables.items()}
            return lambda _: (everything, torch.ones_like(x))

    def _generic(self, *shape: int) -> Tensor:
        draw = torch.rand(shape, generator=self.generator, dtype=torch.float64)
        return (0.25 + 0.5 * draw).to(reference_tensor(self.system))


def into_outputs(system: System, outputs: Tensor) -> dict[str, Tensor]:
    """For each tunable coupling, the entries that act on an output directly."""
    probe = Probe(system)
    touched = probe.reaching(probe.coordinates(outputs))[0]
    return {name: touched[name] for name in system.couplings() if name in touched}


def hops_to_parameters(system: System, outputs: Tensor) -> int:
    """The most edges between an output and a tunable entry that reaches it; 0 if all act on one.

    It counts up to `MOST_HOPS`, since each takes a pass over the whole field.
    """
    probe, hops, count = Probe(system), 0, 0
    reached = probe.coordinates(outputs)
    for distance in range(min(probe.layout.nodes, MOST_HOPS + 1)):
        touched, felt = probe.reaching(reached)
        for name, marks in touched.items():
            if (constraint := system.constraints.get(name)) and constraint.mask is not None:
                marks &= constraint.mask
        if (now := sum(int(marks.sum()) for marks in touched.values())) > count:
            hops, count = distance, now
        wider = probe.coordinates(torch.cat([reached, felt.nonzero().flatten()]) % system.nodes)
        if len(wider) == len(reached):
            break
        reached = wider
    return hops


def leaves_outputs(system: System, outputs: Tensor) -> bool:
    """Whether any other node feels the outputs."""
    probe = Probe(system)
    own = probe.coordinates(outputs)
    others = torch.ones(probe.width, dtype=torch.bool, device=own.device).index_fill(0, own, False)
    return bool(probe.reaching(others.nonzero().flatten())[1][own].any())


class Incidence(NamedTuple):
    """The (node, entry) pairs with a non-zero dF_a/dw_i, where entries run through all tunables.

    Nodes that share no entry of a parameter are one of its `sets`, and one product serves them all.
    `picks` are the places of the pairs' derivatives among those products.
    """

    node: Tensor
    entry: Tensor
    sets: dict[str, Tensor]
    picks: dict[str, Tensor]


def find_incidence(system: System) -> Incidence:
    probe, like = Probe(system, thorough=True), reference_tensor(system)
    touched = _touched(probe, lambda found: found[0])
    sets, picks, nodes, entries, offset = {}, {}, [], [], 0
    for name, w in system.tunables().items():
        node, entry = touched[name]
        if (constraint := system.constraints.get(name)) is not None and constraint.mask is not None:
            kept = constraint.mask.flatten().cpu()[entry]
            node, entry = node[kept], entry[kept]
        if len(node):  # or the field does not read this parameter
            touches = _sparse(node, entry, (system.nodes, w.numel()))
            colours = greedy_colours(touches @ touches.T)
            sets[name] = torch.nn.functional.one_hot(colours).T.contiguous().to(like)
            picks[name] = (colours[node] * w.numel() + entry).to(like.device)
        nodes.append(node.to(like.device))
        entries.append(entry.to(like.device) + offset)
        offset += w.numel()
    return Incidence(torch.cat(nodes), torch.cat(entries), sets, picks)


def node_colours(system: System) -> Tensor:
    """A colour for each node, such that no node feels another of its own colour."""
    node, felt = _touched(Probe(system, thorough=True), lambda found: {"x": found[1]})["x"]
    feels = _sparse(node, felt % system.nodes, (system.nodes, system.nodes))
    return greedy_colours(feels + feels.T)


def _touched(probe: Probe, part: Callable[[Any], Any]) -> dict[str, Tensor]:
    """For each tensor in a `part` of what the probe finds, the (node, flat place) pairs."""
    pairs: dict[str, array[int]] = defaultdict(lambda: array("q"))
    size = 0
    for node in range(probe.layout.nodes):
        for name, marks in part(probe.reaching(probe.coordinates(torch.tensor([node])))).items():
            places = marks.flatten().nonzero().flatten().tolist()
            pairs[name].extend(k for place in places for k in (node, place))
            size += 100 * len(places)
        require_memory("Finding what each node touches", size, "use online=False")
    return {name: torch.from_numpy(np.array(flat)).view(-1, 2).T for name, flat in pairs.items()}


def _sparse(rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows), bool), (rows.numpy(), columns.numpy())), shape)


def greedy_colours(conflicts: Any) -> Tensor:
    """Greedy colours for a symmetric sparse matrix, such that no two in conflict share one."""
    conflicts = conflicts.tocsr()
    colours = np.full(conflicts.shape[0], -1)
    for k, (first, last) in enumerate(itertools.pairwise(conflicts.indptr)):
        taken = set(colours[conflicts.indices[first:last]].tolist())
        colours[k] = next(c for c in range(k + 1) if c not in taken)
    return torch.from_numpy(colours)
