"""A plan: solving one flow on one grid, again and again, with the least work each time."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.compiler.tracing.traced_field import TracedField, examine
from dynlearn.errors import InputError
from dynlearn.solvers import fused, reference
from dynlearn.solvers.flow import (
    Flow,
    FunctionOfTime,
    Leaf,
    Opaque,
    Series,
    Solution,
    flatten,
    is_frozen,
)
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.problem import Problem
from dynlearn.solvers.solver import Solver
from dynlearn.solvers.trees import Packing, Tree
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor


class _Bound(NamedTuple):
    """A call, and what it was made for. Only a flow that may come again is kept whole."""

    call: fused.Call
    others: list[Any]  # all that it reads but the series
    form: object
    objects: list[Any]
    series: list[Series]


class Made(NamedTuple):
    """A compiled call that can be made again. It read the `series` and the `others`."""

    call: fused.Call
    others: list[Any]
    series: list[Series]
    solution: Solution


def same_objects(kept: list[Any], now: list[Any]) -> bool:
    return len(kept) == len(now) and all(map(operator.is_, kept, now))


class Plan:
    """Solves a flow on a grid of times, without a trial.

    Keep the plan: it uses its last compiled call again, as long as the system and the flow's
    tensors stay where they are in memory.

    Args:
        times: The grid. At a time that is listed twice, the flow may jump.
        solver: How the flow is integrated.
        backward: Integrate from the last time to the first.

    Attributes:
        times: The grid, as a tensor.
        points: The number of its times.
    """

    def __init__(self, times: Tensor | Grid, solver: Solver, backward: bool = False) -> None:
        if not isinstance(times, Grid):
            times = Grid(torch.as_tensor(times, dtype=torch.float64).cpu().clone())
            if times.times.ndim != 1 or times.points < 2 or not (times.times.diff() >= 0).all():
                raise InputError("A plan's times are two or more numbers that do not decrease.")
        self.grid, self.solver, self.backward = times, solver, backward
        self.times, self.points = times.times, times.points
        self._last: _Bound | None = None

    def solve(self, system: System | Ensemble, flow: Flow, start: Tree) -> Solution:
        """Integrate `flow` from the state `start`.

        For an ensemble, `start` and the flow's tensors have the members' axis in front.
        """
        module, members = unstack(system)
        shape = *([members] if members else []), 1, Layout.of(module).width
        state = reference_tensor(module).new_zeros(shape)
        with TRACE_LOCK:
            known = examine(module, bool(members), state, float(self.grid.times[-1]))
        return self._solve(module, members, known, flow, start)

    def _solve(
        self,
        system: System,
        members: int | None,
        known: TracedField,
        flow: Flow,
        start: Tree,
        stopped: Sequence[int] = (),
        made: list[Made] | None = None,
    ) -> Solution:
        """The results of `stopped` members will not be read. A reusable call goes into `made`."""
        if not isinstance(start, Tensor):
            packing = Packing(start, lead := int(members is not None))
            flow, start = _Packed(flow, Opaque(packing, packing.key)), packing.pack(start, lead)
            solution = self._solve(system, members, known, flow, start, stopped)
            return solution._replace(final=packing.unpack(solution.final))
        last, solver = self._last, self.solver
        # Where its attributes are the same objects, and those cannot change, it is the same flow.
        objects = [known, start, type(flow), *vars(flow).values()]
        if last is not None and same_objects(last.objects, objects):
            return _again(last, stopped, last.series, made)
        leaves: list[Leaf] = []
        key = flatten(flow, leaves)
        series = [leaf for leaf in leaves if type(leaf) is Series]
        others = [known, start, *[leaf for leaf in leaves if type(leaf) is not Series]]
        form = key, [(each.form, each.values.shape[0]) for each in series], [*map(type, leaves)]
        if last is not None and same_objects(last.others, others) and last.form == form:
            return _again(last, stopped, series, made)  # with fresh noise, say
        problem = Problem.of(
            system, known.tensors, flow, leaves, self.grid, start, members, self.backward
        )
        if solver.fused and (
            call := fused.bind(problem, key, known, solver.scheme, solver.threads)
        ):
            self._last = None
            fixed = all(leaf.fixed for leaf in leaves if type(leaf) is FunctionOfTime)
            if fixed and call.reusable and isinstance(solver.method, str):
                steady = all(type(v) is not Series and is_frozen(v) for v in vars(flow).values())
                kept = (objects, series) if steady else ([], [])
                self._last = bound = _Bound(call, others, form, *kept)
                return _again(bound, stopped, series, made)
            return call(stopped, series)
        nested = nested_autograd(known.field.differentiates)
        with TRACE_LOCK, torch.inference_mode(False), torch.no_grad(), nested:
            return reference.solve(problem, solver.method, solver.rtol, solver.atol)


def _again(
    bound: _Bound, stopped: Sequence[int], series: list[Series], made: list[Made] | None
) -> Solution:
    solution = bound.call(stopped, series)
    if made is not None:
        kept = solution._replace(update=dict(solution.update))
        made.append(Made(bound.call, bound.others, series, kept))
    return solution


@dataclass
class _Packed(Flow):
    """A flow whose state is a tree, for engines that integrate one tensor."""

    flow: Flow
    packing: Opaque

    @property
    def moves(self) -> bool:
        return self.flow.moves

    @property
    def learns(self) -> bool:
        return self.flow.learns

    def field(self, system: System, y: Tensor) -> Tensor:
        return self.packing.value.pack(self.flow.field(system, self.packing.value.unpack(y)))

    def jump(self, system: System, y: Tensor) -> Tensor:
        return self.packing.value.pack(self.flow.jump(system, self.packing.value.unpack(y)))

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return self.flow.record(system, self.packing.value.unpack(y))

    def cost(self, system: System, y: Tensor) -> Tensor | None:
        return self.flow.cost(system, self.packing.value.unpack(y))

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.flow.rule_potential(system, self.packing.value.unpack(y))
