"""The two pieces of the Jacobian that a trace needs: a node's own decay, and one hop."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from dynlearn._fingerprint import survey
from dynlearn._functional import call_with
from dynlearn.errors import InputError
from dynlearn.learning.staging import put
from dynlearn.solvers.problem import Values
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import members_of, unstack
from dynlearn.systems.system import reference_tensor
from dynlearn.tracing.diagonal import OwnField
from dynlearn.tracing.graph import UnsupportedError
from dynlearn.tracing.wiring import node_colours


class Neighbourhood:
    """Worked out once for a system. `feedback` is the scale and seed of random couplings, if any.

    The decay comes from the traced field. Where that cannot be taken apart, it comes from one
    product for each colour of the graph.
    """

    def __init__(self, system: System | Ensemble, feedback: tuple[float, int] | None) -> None:
        members = members_of(system)
        first = members[0]
        self._form = _form(system)
        self._wiring = [mark.clone() for mark in _wiring(system)]
        self.branches = False
        self.incidence: dict[str, Tensor] | None = None
        own: list[dict[str, Tensor]] = [{} for _ in members]
        tensors: dict[str, Tensor] = {}
        survey(first, tensors)
        x = reference_tensor(first).detach().new_full((1, first.order * first.nodes), 0.5)
        self.field: OwnField | None
        try:
            self.field = OwnField(
                first, {n: w.detach() for n, w in tensors.items()}, x[0, 0] * 1, x
            )
        except UnsupportedError as error:
            self.field, self.branches = None, "branches" in str(error)
            colours = torch.stack([node_colours(member) for member in members])
            for constants, sets in zip(own, torch.nn.functional.one_hot(colours), strict=True):
                constants["colours"] = sets.T.to(x)
        self.random = first.couplings() if feedback else []
        if feedback and not self.random:
            raise InputError(
                "Random feedback replaces coupling matrices, and this system has none."
            )
        for constants, member in zip(own, members, strict=True):
            constants |= _random_couplings(member, *feedback) if feedback else {}
        join = torch.stack if isinstance(system, Ensemble) else lambda parts: parts[0]
        self.constants = {name: join([each[name] for each in own]).contiguous() for name in own[0]}
        self.key = self.field is None, tuple(self.random)

    def fits(self, system: System | Ensemble) -> bool:
        if self._form != _form(system):
            return False
        if not self.constants and self.incidence is None:
            return True  # the traced decay takes the graph as an argument
        wiring = _wiring(system)
        return len(wiring) == len(self._wiring) and all(map(torch.equal, wiring, self._wiring))

    def keep_incidence(self, system: System, incidence: dict[str, Tensor]) -> None:
        self.incidence, self._wiring = incidence, [mark.clone() for mark in _wiring(system)]

    def decay(self, system: System, x: Tensor, u: Values) -> Tensor:
        """dF_a/dx_a, of shape (batch, coordinate of F, coordinate of x, nodes)."""
        order, nodes = system.order, system.nodes
        rows = torch.eye(order, dtype=x.dtype, device=x.device)
        if (field := self.field) is not None:
            tensors: dict[str, Tensor] = {}
            survey(system, tensors)

            def one(x: Tensor) -> Tensor:
                pull = torch.func.vjp(lambda x: field(tensors, u["t"], x), x[None])[1]
                return torch.cat([pull(row.repeat_interleave(nodes)[None])[0] for row in rows])

            return torch.vmap(one)(x).unflatten(-1, (order, nodes))
        pull = torch.func.vjp(lambda x: system(u["t"], x), x)[1]

        def block(row: Tensor, members: Tensor) -> Tensor:
            cotangent = (row[:, None] * members).flatten().expand_as(x)
            return pull(cotangent)[0].unflatten(-1, (order, nodes)) * members

        blocks = [torch.stack([block(row, each) for each in u["colours"]]) for row in rows]
        return torch.stack(blocks, 2).sum(0)

    def hop(self, system: System, x: Tensor, u: Values) -> Callable[[Tensor], Tensor]:
        """r -> J' r, through the true couplings or the random ones."""
        swapped = {name: u["feedback." + name] for name in self.random}

        def field(x: Tensor) -> Tensor:
            return call_with(system, swapped, system, u["t"], x) if swapped else system(u["t"], x)

        pull = torch.func.vjp(field, x)[1]
        return lambda r: pull(r)[0]

    def is_output(self, system: System, x: Tensor, u: Values) -> Tensor:
        """One on every coordinate of an output node, and zero elsewhere."""
        marks = put(x.new_zeros(len(x), system.nodes), u["outputs"], x.new_ones(()))
        return marks.repeat(1, system.order)


def _form(system: System | Ensemble) -> Hashable:
    module = unstack(system)[0]
    tensors: dict[str, Tensor] = {}
    attributes = survey(module, tensors)
    shapes = [(t.shape, t.dtype, t.device, t.requires_grad) for t in tensors.values()]
    bounds = [(c.lower, c.upper) for c in map(module.constraints.get, tensors) if c is not None]
    return attributes, *shapes, *bounds


def _wiring(system: System | Ensemble) -> list[Tensor]:
    """What colours, traces and random couplings were read from, and a checkpoint may overwrite."""
    module = unstack(system)[0]
    tensors: dict[str, Tensor] = {}
    survey(module, tensors)
    marks = []
    for name, value in tensors.items():
        constraint = module.constraints.get(name)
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
        couplings["feedback." + name] = random
    return couplings
