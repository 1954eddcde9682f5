"""A loss whose `backward()` gives a local rule's update, for code that expects a loss."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def as_loss(cost: Tensor, updates: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """A number with the value of `cost`, whose gradient for each parameter is minus its update.

    Nothing is backpropagated. `updates` lists each parameter with its update.
    """
    parameters, changes = zip(*updates, strict=True)
    return _LocalRule.apply(cost.detach(), changes, *parameters)


class _LocalRule(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cost: Tensor, changes: Sequence[Tensor], *parameters: Tensor) -> Tensor:
        ctx.changes = changes
        return cost.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(-weight * change for change in ctx.changes)
