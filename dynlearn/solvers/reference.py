"""The reference solver: torchdiffeq, piece by piece between the grid's breaks."""

import bisect
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from dynlearn._functional import call_with
from dynlearn._limits import require_memory
from dynlearn.solvers.adaptive import ADAPTIVE, Adaptive
from dynlearn.solvers.flow import FunctionOfTime, Series, Slots, Solution
from dynlearn.solvers.problem import Problem
from dynlearn.solvers.schemes import SCHEMES, Scheme
from dynlearn.solvers.schemes.scheme import nodes_of, stage_times, with_jacobian

TOO_LONG = "pass keep_runs=False to the forward supervisor, or shorten the run or the batch"
_PIECE = 2**22  # elements held at once, so that memory does not grow with the duration
_PIECE_POINTS = 4096
Values = dict[int, Tensor]  # a flow's arguments, by position


def solve(problem: Problem, method: str | Scheme, rtol: float, atol: float) -> Solution:
    return _Integration(problem, method, rtol, atol).solve()


class _Integration:
    def __init__(self, problem: Problem, method: str | Scheme, rtol: float, atol: float) -> None:
        method = SCHEMES["ros2"] if method == "ros2" else method  # torchdiffeq does not have it
        self.problem, self.method, self.slots = problem, method, Slots(problem.flow)
        self.system, self.tensors, self.tunable = problem.system, problem.tensors, problem.tunable()
        self.constants: Values = problem.positions(Tensor)
        self.functions: dict[int, FunctionOfTime] = problem.positions(FunctionOfTime)
        self.series: dict[int, Series] = problem.positions(Series)
        self.times = problem.grid.times
        self.read = stage_times(self.times, (0.0,), problem.backward)[:, 0]  # as kernels do
        if method in ADAPTIVE:
            landmarks = [t for f in self.functions.values() for t in f.landmarks()]
            self.adaptive = Adaptive(str(method), rtol, atol, landmarks)

    def solve(self) -> Solution:
        problem, y = self.problem, self.problem.start.clone()
        if problem.flow.repeats:
            return self._iterate(y)
        self.kept = self._call("record", y, self._at_point(0)).nbytes
        if self.kept:
            size = 2 * self.kept * problem.grid.points
            require_memory(f"Keeping a run of {problem.grid.points:,} points", size, TOO_LONG)
        records, failed, cost = [], -1, y.new_zeros(())
        update = {name: torch.zeros_like(self.tensors[name]) for name in self.tunable}
        last = None
        for points in self._pieces():
            if last is not None and points[0] != last:
                y = self._call("jump", y, self._at_point(last))
            states = self._integrate(y, points)
            y, fresh = states[-1], slice(1 if points[0] == last else 0, None)
            last = points[-1]
            record, part, gradient = self._totals(states[fresh], points[fresh])
            records.append(record)
            cost = cost + part
            update = {name: update[name] + gradient[name] for name in update}
            if not (finite := states.reshape(len(points), -1).isfinite().all(-1)).all():
                first = int(finite.int().argmin())
                failed, y = points[first], states[first]
                cost, update = cost * math.nan, {n: w * math.nan for n, w in update.items()}
                break
        return Solution(self._joined(records), cost, update, y, failed)

    def _iterate(self, y: Tensor) -> Solution:
        for point in range(1, self.problem.grid.points):
            before, y = y, self._call("jump", y, self.constants)
            if not y.isfinite().all():
                return Solution(None, y.new_full((), math.nan), {}, y, point)
            if y.equal(before):
                break
        return Solution(None, y.new_zeros(()), {}, y, -1)

    def _joined(self, records: list[Tensor]) -> Tensor | None:
        if not self.kept:
            return None
        if missing := self.problem.grid.points - sum(map(len, records)):
            records.append(records[0].new_full((missing, *records[0].shape[1:]), math.nan))
        return torch.cat(records).flip(0) if self.problem.backward else torch.cat(records)

    def _pieces(self) -> Iterator[list[int]]:
        """Runs of points without a break; those cut only for their length share an end."""
        grid, start = self.problem.grid, self.problem.start
        rows = start.shape[-2] if start.ndim > 1 else 1
        width = start.numel() + rows * sum(self.tensors[name].numel() for name in self.tunable)
        most = min(max(1, _PIECE // width), _PIECE_POINTS)
        cuts = [0, *(index + 1 for index in grid.jumps), grid.points]
        segments = [range(a, b) for a, b in itertools.pairwise(cuts)]
        if self.problem.backward:
            segments = [segment[::-1] for segment in reversed(segments)]
        for segment in segments:
            for first in range(0, max(1, len(segment) - 1), most):
                yield list(segment[first : first + most + 1])

    def _integrate(self, y: Tensor, points: list[int]) -> Tensor:
        if len(points) == 1 or not self.problem.flow.moves:
            return y.expand(len(points), *y.shape)
        ascending = sorted(points)
        knots, still = self.times[ascending].tolist(), self._at_point(ascending[0])
        moving = {k: series.values for k, series in self.series.items() if not series.at_points}

        def at(time: float, functions: Values) -> Values:
            now = {**still, **functions}
            k = bisect.bisect_right(knots, time, 1, len(knots) - 1) - 1
            share = (time - knots[k]) / (knots[k + 1] - knots[k])
            for position, values in moving.items():
                if 0 < share < 1:
                    now[position] = values[ascending[k]].lerp(values[ascending[k + 1]], share)
                else:
                    now[position] = values[ascending[k + (share > 0)]]
            return now

        # Some devices have no float64, and then the state has none either.
        times = self.times[points] if y.is_cpu else self.times[points].to(y)
        if self.method in ADAPTIVE:
            return self.adaptive(
                lambda t, y: self._call("field", y, at(float(t), self._functions_at(float(t)))),
                y,
                times,
            )
        scheme = SCHEMES[self.method] if isinstance(self.method, str) else self.method
        nodes = (0.0, *nodes_of(scheme, y))  # an implicit scheme's Jacobian is taken at the first
        read = stage_times(self.times[points], nodes, False)[:-1].flatten()
        columns = {k: function.at(read).unbind() for k, function in self.functions.items()}
        spans = list(itertools.pairwise(self.times[points].tolist()))

        def stage(step: int, number: int, state: Tensor, method: str = "field") -> Tensor:
            (a, b), c, row = spans[step], nodes[number], step * len(nodes) + number
            functions = {k: column[row] for k, column in columns.items()}
            return self._call(method, state, at(b if c == 1 else a + (b - a) * c, functions))

        if isinstance(self.method, str):  # torchdiffeq calls the field once for each stage, in turn
            calls = itertools.product(range(len(spans)), range(1, len(nodes)))
            name = "heun2" if self.method == "heun" else self.method
            return odeint(lambda _, y: stage(*next(calls), y), y, times, method=name)
        states = [y]
        for step, (a, b) in enumerate(spans):
            field = lambda c, y: stage(step, nodes.index(c), y)  # noqa: B023, E731
            linearised: Any = functools.partial(stage, step, 0, method="linearised")
            field = with_jacobian(field, linearised)
            states.append(scheme.step(field, states[-1], y.new_tensor(b - a)))
        return torch.stack(states)

    def _functions_at(self, time: float) -> Values:
        t = self.times.new_tensor([time])
        return {k: function.at(t)[0] for k, function in self.functions.items()}

    def _at_point(self, point: int) -> Values:
        now = {k: series.values[point] for k, series in self.series.items()}
        return {**self.constants, **now, **self._functions_at(float(self.read[point]))}

    def _call(self, method: str, y: Tensor, values: Values) -> Tensor:
        result = getattr(self.slots.fill(values.items()), method)(self.system, y)
        return y.new_zeros(0 if method == "record" else ()) if result is None else result

    def _totals(
        self, states: Tensor, points: list[int]
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The records, the cost and the update of many points at once."""
        varying = {k: function.at(self.read[points]) for k, function in self.functions.items()}
        varying |= {k: series.values[points] for k, series in self.series.items()}
        methods = ("record", "cost", "rule_potential")[: 2 + self.problem.flow.learns]

        def at_point(y: Tensor, now: Values) -> tuple[Tensor, ...]:
            return tuple(self._call(method, y, {**self.constants, **now}) for method in methods)

        def total(tunables: dict[str, Tensor]) -> Any:
            record, cost, *potential = call_with(
                self.system, {**self.tensors, **tunables}, over_time, at_point, states, varying
            )
            return sum(part.sum() for part in potential), (record, cost.sum())

        if not self.tunable:
            record, cost = total({})[1]
            return record, cost, {}
        tunables = {name: self.tensors[name].detach() for name in self.tunable}
        gradient, (record, cost) = torch.func.grad(total, has_aux=True)(tunables)
        return record, cost, gradient


def over_time(function: Callable[..., Any], states: Tensor, varying: Values) -> Any:
    try:
        return torch.vmap(function)(states, varying)
    except RuntimeError as error:  # a branch on a value, say: one point at a time, then
        if not re.search("vmap|[Bb]atching rule|functorch|have storage|require grad", str(error)):
            raise
        rows = [function(y, {n: v[k] for n, v in varying.items()}) for k, y in enumerate(states)]
        return tuple(map(torch.stack, zip(*rows, strict=True)))
