"""Costs: c(x) on the outputs, and the local regulariser c(w, x) on the tunable parameters."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dynlearn.errors import require_positive

if TYPE_CHECKING:
    from dynlearn.systems import System


class Cost(abc.ABC):
    """The base of the costs c(output, target). A plain function also serves as a target's cost."""

    @abc.abstractmethod
    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """The cost at one moment.

        Args:
            output: The outputs, of shape (batch, outputs).
            target: Their wanted values, in the same shape.

        Returns:
            A tensor of that shape too, or of shape (batch,) for a cost that couples the outputs.
        """

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        """dc/dx on the outputs. It comes from autograd, unless a subclass overrides this."""
        return torch.func.grad(lambda x: self(x, target).sum())(output)


class SquaredError(Cost):
    """The default cost: `c = (x - target)² / 2`."""

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return 0.5 * (output - target) ** 2

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return output - target


class PhaseError(Cost):
    """A cost for angles, for which a whole turn makes no difference: `c = 1 - cos(x - target)`."""

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return 1 - torch.cos(output - target)

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.sin(output - target)


class CrossEntropy(Cost):
    """A cost for classes. The outputs are logits, and the target has probabilities.

        c = -sum_k target_k log softmax(x)_k

    The sum is over the outputs.
    """

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return -(target * output.log_softmax(-1)).sum(-1)

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return output.softmax(-1) * target.sum(-1, keepdim=True) - target


class FunctionCost(Cost):
    """Any differentiable function of (output, target)."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.function = function

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return self.function(output, target)


class Regulariser(abc.ABC):
    """The base of the costs per unit time on the parameters themselves (the paper's Appendix A).

    It adds `-integral dc/dw dt` to the update. That stays local if each term reads one parameter
    and, at most, the free state `x` of the nodes that the parameter joins.
    """

    @abc.abstractmethod
    def __call__(self, system: "System", x: Tensor) -> Tensor:
        """The cost per unit time, from the system's parameters and the free run's state `x`."""


class L2(Regulariser):
    """A regulariser that pulls every tunable towards zero.

        c = strength sum_i w_i² / 2

    That is a cost per unit time, so a run of length T adds `-strength T w` to the update.

    Args:
        strength: The factor on the cost.
    """

    def __init__(self, strength: float) -> None:
        require_positive("The regulariser's strength", strength, or_zero=True)
        self.strength = strength

    def __call__(self, system: "System", x: Tensor) -> Tensor:
        total = x.new_zeros(())
        for name, w in system._plain_tunables().items():
            total = total + (system.share(name) * w**2).sum()
        return 0.5 * self.strength * total
