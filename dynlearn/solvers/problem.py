"""What a solver is asked, and what it answers. Solvers know nothing of supervisors or trials."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._fingerprint import survey
from dynlearn._limits import require_memory
from dynlearn.errors import InputError
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.schemes import Scheme
from dynlearn.systems import System

Values = Mapping[str, Tensor]


class Flow:
    """dy/dt = field(y, u), and what to do at each point of the grid.

    `u` holds the problem's constants, and its formulas and series at the present time `u["t"]`.
    Whatever else the methods depend on, apart from the system, must be in `key`.
    """

    system: System
    key: Hashable
    records = True
    learns = True
    moves = True

    def field(self, y: Tensor, u: Values) -> Tensor:
        return torch.zeros_like(y)

    def jump(self, y: Tensor, u: Values) -> Tensor:
        """The state after a break in the grid."""
        return y

    def record(self, y: Tensor, u: Values) -> Tensor:
        """What is kept of each point, if the flow `records`."""
        return y

    def cost(self, y: Tensor, u: Values) -> Tensor:
        """A number, summed over the points."""
        return y.new_zeros(())

    def action(self, y: Tensor, u: Values) -> Tensor:
        """A number whose gradient in the tunables, y held fixed, is summed if the flow `learns`."""
        raise NotImplementedError


class Formula:
    """A function from times, of shape (count,), to values with time as their first axis."""

    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor | None = None) -> None:
        """`like` has the shape and type of the function's result, if those are known."""
        self.at = function
        first = function(torch.zeros(1, dtype=torch.float64)) if like is None else like
        self.form = first.shape[1:], first.dtype, first.is_cpu
        self._tables: dict[Hashable, Tensor] = {}

    def table(self, grid: Grid, scheme: Scheme, backward: bool) -> Tensor:
        """The values at every stage of every step, kept for the next update."""
        key = grid, scheme.torchdiffeq, backward
        if key not in self._tables:
            times = _stage_times(grid, scheme, backward)
            size = 24 * times.numel() * self.form[0].numel()
            require_memory("A signal's table", size, "shorten the run, or use fused=False")
            table = self.at(times).detach().contiguous()
            if table.shape != (times.numel(), *self.form[0]):
                raise InputError("A signal changes its shape with t; keep its batch and nodes.")
            self._tables[key] = table
        return self._tables[key]

    def member(self, index: int) -> "Formula":
        return Formula(lambda times: self.at(times)[:, index])


@functools.lru_cache(maxsize=8)
def _stage_times(grid: Grid, scheme: Scheme, backward: bool) -> Tensor:
    return scheme.stage_times(grid.times, backward).flatten()


@dataclass
class Problem:
    """A flow on a grid. A series has a value at each point, and is linear between points.

    With `members`, every tensor has that axis too: first, or just after time. The results of
    `resting` members will not be read. `calls` is for a solver's notes, and is shared by problems
    with the same grid, formulas and series.
    """

    flow: Flow
    grid: Grid
    start: Tensor
    constants: dict[str, Tensor]
    formulas: dict[str, Formula]
    series: dict[str, Tensor]
    members: int | None = None
    backward: bool = False
    resting: tuple[int, ...] = ()
    calls: dict[Hashable, Any] | None = None
    swapped: dict[str, Tensor] | None = None

    def tensors(self) -> dict[str, Tensor]:
        """The system's parameters and buffers, as this problem has them."""
        if self.swapped is not None:
            return self.swapped
        system = self.flow.system
        tensors: dict[str, Tensor] = {}
        survey(system, tensors)
        return tensors

    def tunable(self, tensors: Values) -> list[str]:
        """Those of the system's `tensors` that get an update."""
        names = self.flow.system.tunables() if self.flow.learns else ()
        return [name for name in names if name in tensors]

    def member(self, index: int) -> "Problem":
        if self.members is None:
            return self
        return replace(
            self,
            start=self.start[index],
            constants={name: value[index] for name, value in self.constants.items()},
            formulas={name: formula.member(index) for name, formula in self.formulas.items()},
            series={name: value[:, index] for name, value in self.series.items()},
            members=None,
            resting=(),
            swapped={name: value[index].detach() for name, value in self.tensors().items()},
        )


class Solution(NamedTuple):
    """`failed` has, for each member, the first point that was not finite, or -1.

    `final` is the state there. A failed member's cost and update are NaN.
    """

    records: Tensor | None
    cost: Tensor
    update: dict[str, Tensor]
    final: Tensor
    failed: list[int]
