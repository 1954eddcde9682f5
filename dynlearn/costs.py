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
    """c(output, target). Both have shape (batch, outputs).

    The result has that shape too, or (batch,) for a cost that couples the outputs.
    """

    @abc.abstractmethod
    def __call__(self, output: Tensor, target: Tensor) -> Tensor: ...

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        """dc/dx, by automatic differentiation unless a subclass knows it."""
        return torch.func.grad(lambda x: self(x, target).sum())(output)


class SquaredError(Cost):
    """c = (x - target)^2 / 2."""

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return 0.5 * (output - target) ** 2

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return output - target


class PhaseError(Cost):
    """c = 1 - cos(x - target), for angles, which wrap."""

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return 1 - torch.cos(output - target)

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return torch.sin(output - target)


class CrossEntropy(Cost):
    """c = -sum_k target_k log softmax(x)_k: the outputs are logits, the target probabilities."""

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
    """A cost per unit time on the parameters themselves (the paper's Appendix A).

    It adds `-integral dc/dw dt` to the update. That stays local if each term reads one parameter
    and, at most, the free state `x` of the nodes that the parameter joins.
    """

    @abc.abstractmethod
    def __call__(self, system: "System", x: Tensor) -> Tensor: ...


class L2(Regulariser):
    """c = strength sum_i w_i^2 / 2, which adds `-strength T w` to the update."""

    def __init__(self, strength: float) -> None:
        require_positive("The regulariser's strength", strength, or_zero=True)
        self.strength = strength

    def __call__(self, system: "System", x: Tensor) -> Tensor:
        total = x.new_zeros(())
        for name, w in system._plain_tunables().items():
            total = total + (system.share(name) * w**2).sum()
        return 0.5 * self.strength * total
