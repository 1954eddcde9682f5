"""The two pieces of the Jacobian that a trace needs: a node's own decay, and one hop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._functional import call_with, tensors_of
from dynlearn.compiler.tracing.diagonal import OwnField
from dynlearn.compiler.tracing.graph import ValueBranchError, is_tracing
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError, nested_autograd
from dynlearn.compiler.tracing.traced_field import KEPT, TracedField
from dynlearn.compiler.tracing.wiring import Incidence, find_incidence, node_colours
from dynlearn.errors import InputError, first_line
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers.flow import Inputs, Opaque, frozen
from dynlearn.systems import System
from dynlearn.systems.state import Layout


@dataclass
class LocalJacobian(Inputs):
    """The parts of the Jacobian dF/dx that a node can know, as an input to a flow.

    Make one with `LocalJacobian.of(gridded)`.
    """

    layout: Layout
    branches: bool
    _field: Opaque
    _colours: Tensor | None
    _feedback: dict[str, Tensor]
    _incidence: Incidence | None

    @staticmethod
    def of(
        gridded: GriddedTrial, feedback: tuple[float, int] | None = None, incidence: bool = False
    ) -> "LocalJacobian":
        """The local Jacobian of a gridded trial's system.

        Args:
            gridded: The trial on its grid.
            feedback: The scale and the seed of random couplings, for `hop` to go through.
            incidence: Also find which parameter touches which node, as online traces need.
        """
        system, known = gridded.system, gridded._field
        limits = [(c.lower, c.upper) for c in map(system.constraints.get, known.tensors) if c]
        form: Any = known.behaviour.key, known.shapes, gridded.layout, limits
        with TRACE_LOCK, torch.inference_mode(False):
            before, wiring, local = CACHE.get(system, key := (feedback, incidence)) or [None] * 3
            if is_tracing() and (wiring is not None or known.numbers):
                raise UnsupportedError("its local Jacobian was read off the system's values")
            form += (_numbers(known),)
            # The traced decay takes the graph as an argument; all else was read off it.
            if before == form and (wiring is None or _equal(wiring, _wiring(system))):
                return local
            with torch.no_grad():
                local = frozen(_found(gridded, feedback, incidence))
            read = feedback or incidence or local._colours is not None
            wiring = [mark.clone() for mark in _wiring(system)] if read else None
            return CACHE.put(system, key, (form, wiring, local), KEPT)[2]

    def decay(self, system: System, t: Tensor, x: Tensor) -> Tensor:
        """Each node's own block of dF/dx, of shape (batch, variable of F, variable of x, nodes).

        It comes from the traced field. Where that cannot be taken apart, it comes from one product
        for each colour of the graph.
        """
        count, nodes = self.layout.count, self.layout.nodes
        rows = torch.eye(count, dtype=x.dtype, device=x.device)
        if self._colours is None:
            field, tensors = self._field.value, tensors_of(system)

            def one(x: Tensor) -> Tensor:
                pull = torch.func.vjp(lambda x: field(tensors, t, x), x[None])[1]
                return torch.cat([pull(row.repeat_interleave(nodes)[None])[0] for row in rows])

            return torch.vmap(one)(x).unflatten(-1, (count, nodes))
        pull = torch.func.vjp(lambda x: system(t, x), x)[1]

        def block(row: Tensor, members: Tensor) -> Tensor:
            cotangent = (row[:, None] * members).flatten().expand_as(x)
            return pull(cotangent)[0].unflatten(-1, (count, nodes)) * members

        blocks = [torch.stack([block(row, each) for each in self._colours]) for row in rows]
        return torch.stack(blocks, 2).sum(0)

    def hop(self, system: System, t: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The function `r -> Jᵀ r`, with J = dF/dx through the true couplings or random ones."""
        pull = torch.func.vjp(lambda x: call_with(system, self._feedback, system, t, x), x)[1]
        return lambda r: pull(r)[0]

    @property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """Each node that a parameter touches, and that parameter's place among all the tunables."""
        assert self._incidence is not None
        return self._incidence.node, self._incidence.entry

    def sources(self, system: System, t: Tensor, x: Tensor) -> Tensor:
        """dF_a/dw_i for each of the `pairs`: (batch, variable of F, pairs)."""
        assert self._incidence is not None
        count, tunables, incidence = self.layout.count, system.tunables(), self._incidence
        rows = torch.eye(count, dtype=x.dtype, device=x.device)

        def one(x: Tensor) -> Tensor:
            columns = [x.new_zeros(count, 0)]
            for name, pick in incidence.picks.items():

                def field(w: Tensor, name: str = name) -> Tensor:
                    return call_with(system, {name: w}, system, t, x[None])

                cotangents = (rows[:, None, :, None] * incidence.sets[name][:, None]).flatten(2)
                pull = torch.func.vjp(field, tunables[name])[1]
                (pulled,) = torch.vmap(pull)(cotangents.flatten(0, 1)[:, None])
                columns.append(pulled.reshape(count, -1)[:, pick])
            return torch.cat(columns, dim=1)

        with torch.enable_grad():  # without it, vmap of vmap gets linalg.solve's derivative wrong
            return torch.vmap(one)(x).detach()


def _found(
    gridded: GriddedTrial, feedback: tuple[float, int] | None, incidence: bool
) -> LocalJacobian:
    system, known = gridded.system, gridded._field
    colours, field, branches = None, None, False
    try:
        tensors = {name: w.detach() for name, w in tensors_of(system).items()}
        field = OwnField(system, tensors, known.t.clone(), known.x[:1].clone())
    except UnsupportedError as error:
        branches = isinstance(error, ValueBranchError)
        colours = torch.nn.functional.one_hot(node_colours(system)).T.to(known.x).contiguous()
    if feedback and not system.couplings():
        raise InputError("Random feedback replaces coupling matrices, and this system has none.")
    couplings = _random_couplings(system, *feedback) if feedback else {}
    pairs = find_incidence(system) if incidence and not branches else None
    local = LocalJacobian(
        gridded.layout, branches, Opaque(field, _numbers(known)), colours, couplings, pairs
    )
    try:
        with nested_autograd():
            if pairs is not None:
                local.sources(system, known.t, known.x)
    except RuntimeError as error:
        raise InputError(
            f"Online traces need torch.vmap, under which forward fails ({first_line(error)}); "
            "make the tensors that it writes into with x.new_zeros, or set online=False."
        ) from error
    return local


def _numbers(field: TracedField) -> tuple[float, ...]:
    """The decay is traced with these as they are, though a kernel takes them as arguments."""
    return tuple(map(float, field.numbers.values()))


def _equal(kept: list[Tensor], now: list[Tensor]) -> bool:
    return len(kept) == len(now) and all(map(torch.equal, kept, now))


def _wiring(system: System) -> list[Tensor]:
    """What colours, traces and random couplings were read from, and a checkpoint may overwrite."""
    marks = []
    for name, value in tensors_of(system).items():
        constraint = system.constraints.get(name)
        if constraint is not None and constraint.mask is not None:
            marks += [constraint.mask, value.detach().masked_fill(constraint.mask, 0.0)]
        elif not value.requires_grad and not name.startswith("imperfections."):
            marks.append(value)
    return marks


def _random_couplings(system: System, scale: float, seed: int) -> dict[str, Tensor]:
    # Offset, lest a system drawn with the same seed get feedback equal to its own weights.
    generator = torch.Generator().manual_seed(seed + 2**31)
    couplings = {}
    for name in system.couplings():
        w = system._tensor(name).detach()
        random = scale * torch.randn(w.shape, generator=generator, dtype=torch.float64).to(w)
        if (constraint := system.constraints.get(name)) is not None:
            random = random.abs() if constraint.lower >= 0 else random
            random = random.clamp(constraint.lower, constraint.upper)
            if constraint.mask is not None:
                random = torch.where(constraint.mask | (w != 0), random, 0.0)
        couplings[name] = random
    return couplings
