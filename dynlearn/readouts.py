"""Costs on a function of the state, such as a readout of your own."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor

from dynlearn.costs import Cost, FunctionCost, SquaredError
from dynlearn.errors import InputError


class Reading(Cost):
    """The base of the costs that compare their target with a function of the outputs.

    A subclass writes that function as `read`.

    Attributes:
        whole_nodes: Set it in the class, and `read` gets every variable of the target's nodes,
            unless the target names one.
        reads_system: Set it in the class if `read` uses `system`.
        system: The system that is being run.
    """

    whole_nodes = False
    reads_system = False
    cost: Cost = SquaredError()
    system: Any = None
    nodes = 0

    def read(self, t: Tensor, output: Tensor) -> Tensor:
        """Turn the outputs, of shape (batch, outputs), into what is compared with the target.

        Returns:
            A tensor of shape (batch, channels), with as many channels as the target has.
        """
        raise NotImplementedError(f"{type(self).__name__} needs read(t, output).")

    def bound(self, system: Any, nodes: Tensor) -> "Reading":
        """A copy that knows the `system` that is run, and how many `nodes` the target has."""
        twin = copy.copy(self)
        twin.system, twin.nodes = system, nodes.shape[-1]
        return twin

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        return self.cost(output, target)

    def slope(self, output: Tensor, target: Tensor) -> Tensor:
        return self.cost.slope(output, target)


class Readout(Reading):
    """A cost on what a method or a layer of the system makes of the outputs.

    The readout's parameters learn with the rest of the system's.

    Args:
        name: A method or a part of the system, from (batch, outputs) to (batch, channels). By
            default it is the one that `learn_readout` made.
        cost: Compares the result with the target; by default the squared error.
    """

    reads_system = True

    def __init__(self, name: str = "interface.readout", cost: Cost | None = None) -> None:
        if not isinstance(name, str):
            raise InputError("Give the readout's name; assign the function or layer to the system.")
        cost = cost or SquaredError()
        self.name, self.cost = name, cost if isinstance(cost, Cost) else FunctionCost(cost)

    def read(self, t: Tensor, output: Tensor) -> Tensor:
        function: Callable[[Tensor], Tensor] | Any = self.system
        for part in self.name.split("."):
            function = None if part.startswith("_") else getattr(function, part, None)
        if not callable(function):
            raise InputError(
                f"The system has no readout named {self.name}; call its learn_readout, or set "
                "model.readout, or name one of its methods."
            )
        return function(output).reshape(len(output), -1)


class Difference(Reading):
    """A cost on differential outputs: the first node less the second, the third less the fourth...

    Args:
        cost: Compares the differences with the target; by default the squared error.
    """

    def __init__(self, cost: Cost | None = None) -> None:
        if cost is not None:
            self.cost = cost if isinstance(cost, Cost) else FunctionCost(cost)

    def read(self, t: Tensor, output: Tensor) -> Tensor:
        if output.shape[-1] % 2:
            raise InputError("A Difference reads its nodes in pairs; give an even number of them.")
        return output[..., 0::2] - output[..., 1::2]
