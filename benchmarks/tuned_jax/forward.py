"""The forward supervisor."""

from typing import Any

from jax import Array

from tuned_jax.model import State, Tensors
from tuned_jax.problem import Runs
from tuned_jax.signals import read


def forward(runs: Runs) -> tuple[Array, Tensors]:
    """The cost and the update. Until its first push the clamped run is the free one."""
    problem, stepper = runs.problem, runs.stepper
    y, cost, updates = [runs.start], 0.0, []
    for piece in stepper.pieces:
        pair = _Pair(runs, problem.scored(piece))
        y = [y[0], y[-1]] if pair.pushing else y
        y, (costs, summed), stored = stepper.run(pair.field, pair.visit, y, piece)
        cost += runs.total(costs)
        if summed or stored:
            updates.append(runs.rule(summed, stored))
        row = stepper.row(piece[-1])
        y = pair.states(y, row)
        if problem.drive.impulsive and piece is not stepper.pieces[-1]:
            cost += runs.total(runs.cost(pair.measured(y[0], row), piece[-1]))
            y = [y[0], pair.pushed(y[-1], y[0], row)]
    return cost, runs.update(updates)


class _Pair:
    """The free run and, if there is one yet, the clamped run, along one piece of the grid."""

    def __init__(self, runs: Runs, pushing: bool) -> None:
        self.runs, self.problem, self.pushing = runs, runs.problem, pushing
        self.eta, self.clamps = self.problem.supervisor.eta, self.problem.supervisor.form == "clamp"
        self.noise = self.problem.split(runs.inputs["noise"]) if "noise" in runs.inputs else None

    def measured(self, x: State, row: Any, run: int = 0) -> State:
        if self.noise is None:
            return x
        return tuple(a + b[run] for a, b in zip(x, read(self.noise, row), strict=True))

    def pushed(self, x: State, free: State, row: Any) -> State:
        """x with its outputs clamped, or with the nudge added."""
        free = self.measured(free, row)
        error = self.runs.error(free, row)
        if self.clamps:
            return self.problem.outputs.put(
                x, {k: free[k] - self.eta * e for k, e in error.items()}
            )
        pushes = zip(self.problem.pushed.masks, error.values(), strict=True)
        return self.problem.pushed.add(x, {k: -self.eta * e for k, e in pushes})

    def states(self, y: list[State], row: Any) -> list[State]:
        x = [self.runs.held(each, row) for each in y]
        return [x[0], self.pushed(x[1], x[0], row)] if self.pushing and self.clamps else x

    def field(self, point: Any, stage: int, y: list[State]) -> list[State]:
        runs, row = self.runs, self.runs.stepper.row(point, stage)
        x = self.states(y, row)
        dx = [runs.forced(each, row) for each in runs.model.rates(runs.p, x)]
        return [dx[0], self.pushed(dx[1], x[0], row)] if self.pushing and not self.clamps else dx

    def visit(self, point: Any, y: list[State]) -> tuple[Any, Any]:
        runs, row = self.runs, self.runs.stepper.row(point)
        x = self.states(y, row)
        free, clamped = self.measured(x[0], row), self.measured(x[-1], row, 1)
        costs = runs.cost(free, point) if self.pushing else {}
        if len(y) == 1 and self.noise is None:
            return (costs, None), None
        response = tuple((c - f) * (1 / self.eta) for c, f in zip(clamped, free, strict=True))
        costly = runs.model.costly(runs.p, free)
        summed, stored = runs.sample(point, free, costly, runs.model.on_velocities(response))
        return (costs, summed), stored
