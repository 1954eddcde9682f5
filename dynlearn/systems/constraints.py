"""Constraints on a parameter: which entries exist, which are shared, and their bounds."""

import functools
import math

import torch
from torch import Tensor, nn

from dynlearn._functional import Unread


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

    def project(self, update: Tensor, in_place: bool = False) -> Tensor:
        """An update for independent entries, turned into the update of what is really there."""
        mask, share = self._buffers["mask"], self._buffers["share"]
        if share is not None:
            update = self.opposite(update).add_(update).div_(share).mul_(0.5)
        if mask is None:
            return update
        return torch.where(mask, update, _zero(update.dtype), out=update if in_place else None)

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


@functools.cache
def _zero(dtype: torch.dtype) -> Tensor:
    """`torch.where` takes longer to wrap a Python zero than to mask a small update."""
    with torch.inference_mode(False):
        return torch.zeros((), dtype=dtype)


class Constraints(nn.Module, Unread):
    """A system's constraints, by parameter name."""

    def get(self, name: str) -> Constraint | None:
        return self._modules.get(name.replace(".", "/"))  # type: ignore[return-value]

    def make(self, name: str) -> Constraint:
        if (constraint := self.get(name)) is None:
            constraint = self._modules[name.replace(".", "/")] = Constraint()
        return constraint


def constraints_of(system: nn.Module) -> Constraints:
    """`system.constraints`, whose lookup through nn.Module costs a fiftieth of a small update."""
    return system._modules["constraints"]  # type: ignore[return-value]
