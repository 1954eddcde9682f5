"""The reference solver: torchdiffeq, piece by piece between the grid's breaks."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from dynlearn._functional import call_with
from dynlearn._limits import require_memory
from dynlearn.solvers.problem import Problem, Solution, Values
from dynlearn.solvers.schemes import SCHEMES

FIXED = (*SCHEMES, "midpoint", "heun3")
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
TOO_LONG = "pass keep_runs=False to the forward supervisor, or shorten the run or the batch"
_PIECE = 2**22  # elements held at once, so that memory does not grow with the duration
_PIECE_POINTS = 4096
_MAX_ADAPTIVE_STEPS = 100_000  # between two points of the grid


def solve(problem: Problem, method: str, rtol: float, atol: float) -> Solution:
    def alone(problem: Problem) -> Solution:
        run = _Integration(problem, method, rtol, atol)
        if problem.swapped is None:
            return run.solve()
        return call_with(problem.flow.system, problem.swapped, run.solve)

    if problem.members is None:
        return alone(problem)
    if method in FIXED:  # an adaptive step would depend on the other members
        try:
            return alone(problem)
        except RuntimeError:
            pass  # vmap cannot take this field; a real fault comes up again below
    parts = [alone(problem.member(index)) for index in range(problem.members)]
    return Solution(
        torch.stack([p.records for p in parts], 1) if problem.flow.records else None,  # type: ignore[misc]
        torch.stack([part.cost for part in parts]),
        {name: torch.stack([part.update[name] for part in parts]) for name in parts[0].update},
        torch.stack([part.final for part in parts]),
        [part.failed[0] for part in parts],
    )


class _Now(dict[str, Tensor]):
    """The constants, and each formula or series at one time, evaluated when first asked for."""

    def __init__(self, constants: Values, evaluate: Callable[[str], Tensor]) -> None:
        super().__init__(constants)
        self.evaluate = evaluate

    def __missing__(self, name: str) -> Tensor:
        self[name] = self.evaluate(name)
        return self[name]


class _Integration:
    def __init__(self, problem: Problem, method: str, rtol: float, atol: float) -> None:
        self.problem, self.flow, self.scheme = problem, problem.flow, SCHEMES.get(method)
        self.times = problem.grid.times.to(problem.start.device)
        self.tensors = problem.tensors()
        self.tunable = problem.tunable(self.tensors)
        self.settings: dict[str, Any] = {
            "method": self.scheme.torchdiffeq if self.scheme else method
        }
        if method in ADAPTIVE:
            self.settings |= {"rtol": rtol, "atol": atol}
            self.settings["options"] = {"max_num_steps": _MAX_ADAPTIVE_STEPS}

    def solve(self) -> Solution:
        problem, y = self.problem, self.problem.start
        count = problem.members or 1
        if self.flow.records:
            size = 2 * y.nbytes * problem.grid.points
            require_memory(f"Keeping a run of {problem.grid.points:,} points", size, TOO_LONG)
        records, failed, final = [], [-1] * count, y.clone()
        cost = y.new_zeros(y.shape[:1] if problem.members else ())
        update = {name: torch.zeros_like(self.tensors[name]) for name in self.tunable}
        last = None
        for points in self._pieces():
            if last is not None and points[0] != last:
                y = self._apply(self.flow.jump, y, self._now([last], self.times[last]))
            states = self._integrate(y, points)
            y, fresh = states[-1], slice(1 if points[0] == last else 0, None)
            last = points[-1]
            finite = states.reshape(len(points), count, -1).isfinite().all(-1)
            for member in (~finite.all(0)).nonzero().flatten().tolist():
                if failed[member] < 0:
                    first = int(finite[:, member].int().argmin())
                    failed[member] = points[first]
                    final.view(count, -1)[member] = states[first].reshape(count, -1)[member]
            record, part, gradient = self._watch(states[fresh], points[fresh])
            records.append(record)
            cost = cost + part
            update = {name: update[name] + gradient[name] for name in update}
            if min(failed) >= 0:
                break
        for member in (m for m in range(count) if failed[m] >= 0):
            for total in (cost, *update.values()):
                total.view(count, -1)[member] = math.nan
        return Solution(
            self._joined(records), cost, update, final if max(failed) >= 0 else y, failed
        )

    def _joined(self, records: list[Tensor]) -> Tensor | None:
        if not self.flow.records:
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
        if len(points) == 1 or not self.flow.moves:
            return y.expand(len(points), *y.shape)
        ascending = sorted(points)
        knots = self.times[ascending].tolist()
        reached, sampled = [knots[0]], self._sampled(points)

        def field(t: Tensor, state: Tensor) -> Tensor:
            reached[0] = time = float(t)
            u = self._now(ascending, t, knots, time)
            u.update(sampled.get(time, ()))
            return self._apply(self.flow.field, state, u)

        try:
            return odeint(field, y, self.times[points], **self.settings)
        except AssertionError:  # how the adaptive methods say that they cannot go on
            if "rtol" not in self.settings:
                raise
            before = self.times[points] - reached[0]
            before = before > 0 if self.problem.backward else before < 0
            return torch.where(before.view(-1, *[1] * y.ndim), y, math.nan)

    def _sampled(self, points: list[int]) -> dict[float, Values]:
        """The formulas at each time at which a fixed scheme will ask, in one call for each."""
        if self.scheme is None or self.problem.start.dtype != torch.float64:
            return {}  # torchdiffeq rounds the time to the state's dtype
        times = self.scheme.stage_times(self.times[points], backward=False).flatten()
        columns = {
            name: formula.at(times).unbind() for name, formula in self.problem.formulas.items()
        }
        return {
            time: {name: column[k] for name, column in columns.items()}
            for k, time in enumerate(times.tolist())
        }

    def _now(
        self, points: list[int], t: Tensor, knots: list[float] | None = None, time: float = 0.0
    ) -> _Now:
        problem = self.problem

        def evaluate(name: str) -> Tensor:
            if name in problem.formulas:
                return problem.formulas[name].at(t.reshape(1))[0]
            values = problem.series[name]
            if knots is None:
                return values[points[0]]
            k = bisect.bisect_right(knots, time, 1, len(knots) - 1) - 1
            fraction = (time - knots[k]) / (knots[k + 1] - knots[k])
            if not 0 < fraction < 1:
                return values[points[k + (fraction > 0)]]
            return torch.lerp(values[points[k]], values[points[k + 1]], fraction)

        return _Now(problem.constants, evaluate)

    def _apply(self, method: Callable[[Tensor, Values], Tensor], y: Tensor, u: _Now) -> Tensor:
        if self.problem.members is None:
            return method(y, u)
        values = {name: u[name] for name in (*u, *self.problem.formulas, *self.problem.series)}
        each = torch.vmap(lambda w, y, u: call_with(self.flow.system, w, method, y, u))
        return each(self.tensors, y, values)

    def _watch(self, states: Tensor, points: list[int]) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The records, the cost and the update of many points at once."""
        problem, flow = self.problem, self.flow
        varying = {name: f.at(self.times[points]) for name, f in problem.formulas.items()}
        varying |= {name: values[points] for name, values in problem.series.items()}

        def watch(tensors: Values, constants: Values, states: Tensor, varying: Values) -> Any:
            def at_point(y: Tensor, now: Values) -> tuple[Tensor, ...]:
                u, nothing = {**constants, **now}, y.new_zeros(())
                record = flow.record(y, u) if flow.records else nothing
                return record, flow.cost(y, u), flow.action(y, u) if flow.learns else nothing

            def total(tunables: Values) -> Any:
                record, cost, action = call_with(
                    flow.system, {**tensors, **tunables}, _over_time, at_point, states, varying
                )
                return action.sum(), (record, cost.sum())

            if not flow.learns:
                return *total({})[1], {}
            tunables = {name: tensors[name].detach() for name in self.tunable}
            gradient, (record, cost) = torch.func.grad(total, has_aux=True)(tunables)
            return record, cost, gradient

        if problem.members is not None:
            watch = torch.vmap(watch, in_dims=(0, 0, 1, 1), out_dims=(1, 0, 0))
        return watch(self.tensors, problem.constants, states, varying)


def _over_time(function: Callable[..., Any], states: Tensor, varying: Values) -> Any:
    try:
        return torch.vmap(function)(states, varying)
    except RuntimeError:  # a branch on a value, say: one point at a time, then
        rows = [function(y, {n: v[k] for n, v in varying.items()}) for k, y in enumerate(states)]
        return tuple(map(torch.stack, zip(*rows, strict=True)))
