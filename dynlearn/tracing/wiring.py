"""Which parameters and nodes touch which, found by probing the field at generic values.

The real values would mislead: a coupling of zero, or a state of rest, hides a dependence.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dynlearn._fingerprint import survey
from dynlearn._functional import call_with
from dynlearn.systems import System
from dynlearn.systems.system import reference_tensor
from dynlearn.tracing.graph import UnsupportedError
from dynlearn.tracing.structure import traced_field, transparent


class Probe:
    """The field's vector-Jacobian product at a random state and random tunables.

    A `thorough` probe may report a dependence that is not there, but misses none at any state.
    """

    def __init__(self, system: System, thorough: bool = False) -> None:
        self.system, self.generator = system, torch.Generator().manual_seed(0)
        self.width = system.order * system.nodes
        tunables = {}
        for name, w in system.tunables().items():
            constraint = system.constraints.get(name)
            tunables[name] = self._generic(*w.shape)
            if constraint is not None and constraint.mask is not None:
                tunables[name] = torch.where(constraint.mask, tunables[name], w.detach())
        t = self._generic()
        # Both signs of the state, or a rectifier would hide half of the wiring.
        x = self._generic(4, self.width) * torch.tensor([[1], [3], [-1], [0.3]]).to(t)
        with torch.inference_mode(False):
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
        """Every coordinate of some nodes: their positions and, if they have them, velocities."""
        nodes = nodes.unique().to(reference_tensor(self.system).device)
        return torch.cat([nodes + k * self.system.nodes for k in range(self.system.order)])

    def _opened(self, tunables: dict[str, Tensor], t: Tensor, x: Tensor) -> Callable[..., Any]:
        tensors: dict[str, Tensor] = {}
        survey(self.system, tensors)
        fixed = {name: value.detach() for name, value in tensors.items()}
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


def leaves_outputs(system: System, outputs: Tensor) -> bool:
    """Whether any other node feels the outputs."""
    probe = Probe(system)
    own = probe.coordinates(outputs)
    others = torch.ones(probe.width, dtype=torch.bool, device=own.device).index_fill(0, own, False)
    return bool(probe.reaching(others.nonzero().flatten())[1][own].any())


def colour(conflicts: Tensor) -> Tensor:
    """Greedy colours for a symmetric boolean matrix, such that no two in conflict share one."""
    colours = torch.zeros(len(conflicts), dtype=torch.long)
    for k in range(1, len(conflicts)):
        taken = set(colours[:k][conflicts[k, :k]].tolist())
        colours[k] = next(c for c in range(k + 1) if c not in taken)
    return colours


def node_colours(system: System) -> Tensor:
    """A colour for each node, such that no node feels another of its own colour."""
    probe = Probe(system, thorough=True)
    felt = [probe.reaching(probe.coordinates(node))[1] for node in torch.arange(system.nodes)]
    feels = torch.stack(felt).view(system.nodes, system.order, -1).any(1).cpu()
    return colour(feels | feels.T)
