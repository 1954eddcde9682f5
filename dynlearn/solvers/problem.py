"""What an engine is asked: a flow whose state is one tensor, on a grid."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.solvers.flow import Flow, FunctionOfTime, Leaf, Series
from dynlearn.solvers.grid import Grid
from dynlearn.systems import System

Argument = Tensor | Series | FunctionOfTime


@dataclass
class Problem:
    """`arguments` are the flow's, in the order of `flatten`, and `tensors` are the system's."""

    system: System
    tensors: dict[str, Tensor]
    flow: Flow
    arguments: list[Argument]
    grid: Grid
    start: Tensor
    backward: bool = False

    @staticmethod
    def of(
        system: System,
        tensors: dict[str, Tensor],
        flow: Flow,
        leaves: list[Leaf],
        grid: Grid,
        start: Tensor,
        backward: bool = False,
    ) -> "Problem":
        if grid.whole is not None:
            leaves = [_on_part(leaf, *grid.whole) for leaf in leaves]
        if any(type(leaf) is Series and leaf.values.shape[0] != grid.points for leaf in leaves):
            raise InputError(f"A series needs a value for each of the grid's {grid.points} points.")
        arguments = [start.new_full((), v) if isinstance(v, float) else v for v in leaves]
        return Problem(system, tensors, flow, arguments, grid, start, backward)

    def tunable(self) -> list[str]:
        """Those of the system's tensors that get an update."""
        names = self.system.tunables() if self.flow.learns else ()
        return [name for name in names if name in self.tensors]

    def positions(self, kind: type) -> dict[int, Any]:
        """The arguments of one kind, by position."""
        return {k: value for k, value in enumerate(self.arguments) if isinstance(value, kind)}


def _on_part(leaf: Leaf, whole: Grid, part: slice) -> Leaf:
    if type(leaf) is Series and leaf.values.shape[0] == whole.points:
        return Series(leaf.values[part], leaf.at_points)
    return leaf
