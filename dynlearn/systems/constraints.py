"""Constraints on a parameter: which entries exist, which are shared, and their bounds."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from dynlearn._functional import Unread
from dynlearn.errors import InputError


class Constraint(nn.Module):
    """`mask` marks the entries that may move. `partner` pairs the entries that are one parameter.

    All of it works unchanged with an ensemble's axis in front.
    """

    mask: Tensor | None
    partner: Tensor | None
    share: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.lower, self.upper = -math.inf, math.inf
        for name in ("mask", "partner", "share"):
            self.register_buffer(name, None)

    @property
    def bounded(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    def pair(self, partner: Tensor, like: Tensor) -> None:
        """Tie each entry of the flattened parameter to the entry `partner` names."""
        self.partner = partner
        alone = partner == torch.arange(len(partner), device=partner.device)
        self.share = torch.where(alone, 1.0, 0.5).to(like).view(like.shape)
        if self.mask is not None:
            self.restrict(self.mask)

    def restrict(self, mask: Tensor) -> None:
        """Fix the entries outside `mask`, and those that are tied to them."""
        mask = mask.clone() if self.mask is None else self.mask & mask
        self.mask = (mask if self.partner is None else mask & self.opposite(mask)).contiguous()

    def opposite(self, value: Tensor) -> Tensor:
        partner = self._buffers["partner"]
        assert partner is not None
        return value.reshape(partner.shape).gather(-1, partner).view(value.shape)

    def project(self, update: Tensor) -> Tensor:
        """An update for independent entries, turned into the update of what is really there."""
        mask, share = self._buffers["mask"], self._buffers["share"]
        if share is not None:
            update = (self.opposite(update) + update) / share * 0.5
        return update if mask is None else torch.where(mask, update, 0.0)

    @property
    def limits(self) -> tuple[float, float, Tensor | None, Tensor | None]:
        """The last arguments of `enforced`."""
        return self.lower, self.upper, self._buffers["mask"], self._buffers["partner"]

    def can_move(self, value: Tensor, update: Tensor) -> Tensor:
        """False where the update pushes an entry against a bound that it already touches."""
        return ~(((value <= self.lower) & (update < 0)) | ((value >= self.upper) & (update > 0)))


def enforced(
    value: Tensor,
    previous: Tensor,
    lower: float = -math.inf,
    upper: float = math.inf,
    mask: Tensor | None = None,
    partner: Tensor | None = None,
) -> Tensor:
    """`value` brought back to what is allowed; fixed entries return to `previous`."""
    if partner is not None:  # unlike lerp, the same in both directions
        value = (value + value.reshape(partner.shape).gather(-1, partner).view(value.shape)) * 0.5
    if lower > -math.inf:
        value = value.clamp(min=lower)
    if upper < math.inf:
        value = value.clamp(max=upper)
    return value if mask is None else torch.where(mask, value, previous)


class Constraints(nn.Module, Unread):
    """A system's constraints, by parameter name."""

    def get(self, name: str) -> Constraint | None:
        found: Any = self._modules.get(name.replace(".", "/"))
        if (
            found is None
            and name.endswith(".original")
            and (found := self.get(effective_name(name)))
        ):
            # What torch's `parametrize` stores has the same ties and mask, but not the same bounds.
            found = copy.copy(found)
            found.lower, found.upper = -math.inf, math.inf
        return found

    def make(self, name: str) -> Constraint:
        if (constraint := self._modules.get(name.replace(".", "/"))) is None:
            constraint = self._modules[name.replace(".", "/")] = Constraint()
        return constraint  # type: ignore[return-value]


def effective_name(name: str) -> str:
    """`weight` for `parametrizations.weight.original`, where torch's `parametrize` moves it."""
    if not name.endswith(".original"):
        return name
    return name.removesuffix(".original").replace("parametrizations.", "", 1)


def parametrized(system: nn.Module) -> list[tuple[str, Any, Constraint]]:
    """The name, the parametrization and the constraint of each tensor that has both."""
    found = [
        (f"{prefix}.{leaf}".lstrip("."), parametrization)
        for prefix, part in system.named_modules()
        for leaf, parametrization in getattr(part, "parametrizations", {}).items()
    ]
    return [(*each, c) for each in found if (c := constraints_of(system).get(each[0])) is not None]


def enforce_through(
    name: str, parametrization: Any, constraint: Constraint, before: Tensor
) -> None:
    """Bring a parametrized value back to what is allowed, through its `right_inverse`."""

    def excess() -> Tensor:
        value = parametrization()
        return ~torch.isclose(value, enforced(value, before, *constraint.limits), 1e-6, 0)

    if (wrong := excess()).any() and parametrization.is_tensor:
        value = enforced(parametrization(), before, *constraint.limits)
        for part in reversed(parametrization):
            value = part.right_inverse(value) if hasattr(part, "right_inverse") else value
        if value.shape == parametrization.original.shape:
            parametrization.original.copy_(value.where(wrong, parametrization.original))
    if excess().any():
        raise InputError(
            f"The parametrization of {name} does not keep its bounds, mask or reciprocity; give it "
            "a right_inverse that works entry by entry."
        )


def constraints_of(system: nn.Module) -> Constraints:
    """`system.constraints`, whose lookup through nn.Module costs a fiftieth of a small update."""
    return system._modules["constraints"]  # type: ignore[return-value]
