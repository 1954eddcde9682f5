"""What an engine is asked: a flow whose state is one tensor, on a grid."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.solvers.flow import Flow, FunctionOfTime, Leaf, Series
from dynlearn.solvers.grid import Grid
from dynlearn.systems import System

Argument = Tensor | Series | FunctionOfTime


@dataclass
class Problem:
    """`arguments` are the flow's, in the order of `flatten`, and `tensors` the system's.

    With `members`, every tensor has that axis too: first, or just after time. `swapped` says that
    the system does not hold these tensors itself.
    """

    system: System
    tensors: dict[str, Tensor]
    flow: Flow
    arguments: list[Argument]
    grid: Grid
    start: Tensor
    members: int | None = None
    backward: bool = False
    swapped: bool = False

    @staticmethod
    def of(
        system: System,
        tensors: dict[str, Tensor],
        flow: Flow,
        leaves: list[Leaf],
        grid: Grid,
        start: Tensor,
        members: int | None = None,
        backward: bool = False,
    ) -> "Problem":
        if any(type(leaf) is Series and leaf.values.shape[0] != grid.points for leaf in leaves):
            raise InputError(f"A series needs a value for each of the grid's {grid.points} points.")
        lead = [members] if members else []
        arguments = [start.new_full(lead, v) if isinstance(v, float) else v for v in leaves]
        return Problem(system, tensors, flow, arguments, grid, start, members, backward)

    def tunable(self) -> list[str]:
        """Those of the system's tensors that get an update."""
        names = self.system.tunables() if self.flow.learns else ()
        return [name for name in names if name in self.tensors]

    def positions(self, kind: type) -> dict[int, Any]:
        """The arguments of one kind, by position."""
        return {k: value for k, value in enumerate(self.arguments) if isinstance(value, kind)}

    def member(self, index: int) -> "Problem":
        if self.members is None:
            return self

        def own(value: Argument) -> Argument:
            if isinstance(value, Series):
                return Series(value.values[:, index], value.at_points)
            if isinstance(value, FunctionOfTime):
                return FunctionOfTime(lambda t: value.at(t)[:, index], landmarks=value.landmarks)
            return value[index]

        return replace(
            self,
            tensors={name: value[index].detach() for name, value in self.tensors.items()},
            arguments=[*map(own, self.arguments)],
            start=self.start[index],
            members=None,
            swapped=True,
        )
