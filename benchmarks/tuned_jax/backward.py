"""The supervisors that go back along a stored free run: gradient, trace, echo and relay."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tuned_jax.model import State, Tensors
from tuned_jax.problem import Runs
from tuned_jax.signals import read, write
from tuned_jax.stepping import plus


class _FreeRun:
    """The free run along some pieces: its cost, and in `stored` each one's x and costly values."""

    def __init__(self, runs: Runs, pieces: list[range]) -> None:
        self.runs, self.cost, self.stored, y = runs, 0.0, {}, runs.start
        for piece in pieces:

            def visit(point: Any, y: State, scored: bool = runs.problem.scored(piece)) -> Any:
                x = runs.held(y, runs.stepper.row(point))
                return runs.cost(x, point) if scored else {}, (x, runs.model.costly(runs.p, x))

            y, costs, self.stored[piece] = runs.stepper.run(runs.free_field, visit, y, piece)
            self.cost += runs.total(runs.cost(y, piece[-1]) if runs.problem.impulsive else costs)

    def at(self, piece: range, point: Any, stage: int = 0) -> Any:
        """At a point, or on a straight line back from it to the one before."""
        stored, place, share = (
            self.stored[piece],
            point - piece.start,
            -stage / self.runs.stepper.parts,
        )
        if share in (0, 1):
            return read(stored, place - int(share))
        ends = read(stored, place), read(stored, place - 1)
        return jax.tree.map(lambda a, b: a + share * (b - a), *ends)

    def back(
        self, piece: range, field: Any, response: Any, y: Any, **jump: Any
    ) -> tuple[Any, Tensors]:
        """A run from a piece's end to its start: its last y, and the rule on its `response`."""
        runs = self.runs

        def visit(point: Any, y: Any) -> tuple[Any, Any]:
            summed, stored = runs.sample(point, *self.at(piece, point), response(point, y))
            return summed, stored and stored[2]

        y, summed, stored = runs.stepper.run(field, visit, y, piece, backward=True, **jump)
        return y, runs.rule(summed, stored and (*self.stored[piece], stored))

    def kicked(self, piece: range, point: Any, r: State, share: Any = 1.0) -> State:
        """r with a share of the error at a point, by that point's weight in the cost."""
        runs, problem = self.runs, self.runs.problem
        weight = share * read(problem.cost_weights * problem.drive.batch, point)
        error = runs.error(self.at(piece, point)[0], runs.stepper.row(point))
        return problem.outputs.add(r, {k: weight * each for k, each in error.items()})


def gradient(runs: Runs) -> tuple[Array, Tensors]:
    """The adjoint of the scheme's own steps, for a system without inputs."""
    stepper, (piece,) = runs.stepper, runs.stepper.pieces
    free, steps = _FreeRun(runs, [piece]), np.diff(stepper.times)

    def body(carry: Any, point: Array) -> tuple[Any, None]:
        def step(p: Tensors, x: State) -> State:
            return stepper.scheme(lambda _, y: runs.model.rates(p, [y])[0], x, read(steps, point))

        slope, r = jax.vjp(step, runs.p, free.at(piece, point)[0])[1](carry[1])
        return (plus(carry[0], slope), free.kicked(piece, point, r)), None

    end = free.kicked(piece, piece[-1], tuple(map(jnp.zeros_like, runs.start)))
    points = jnp.arange(len(steps), dtype=jnp.uint32)
    start = jax.tree.map(jnp.zeros_like, runs.p), end
    (slope, _), _ = jax.lax.scan(body, start, points, reverse=True, unroll=stepper.unroll)
    return free.cost, runs.update(
        [jax.tree.map(lambda each: -each / runs.problem.drive.batch, slope)]
    )


def _through_samples(free: _FreeRun, piece: range, field: Any, r: State) -> tuple[State, Tensors]:
    """r jumps at each sample. Its two sides count in the rule as the steps beside it do."""
    steps = np.diff(free.runs.stepper.times)
    before = np.append(0, steps) / (np.append(0, steps) + np.append(steps, 0))

    def response(point: Any, r: State) -> State:
        return tuple(-part for part in free.kicked(piece, point, r, read(before, point)))

    return free.back(piece, field, response, r, jump=functools.partial(free.kicked, piece))


def adjoint(runs: Runs) -> tuple[Array, Tensors]:
    """The trace supervisor. Nothing after the target's last instant matters."""
    problem, stepper, impulsive = runs.problem, runs.stepper, runs.problem.impulsive
    pieces = stepper.pieces[:-1] if impulsive else stepper.pieces
    free, updates, r = _FreeRun(runs, pieces), [], tuple(map(jnp.zeros_like, runs.start))
    first, *_, last = problem.drive.outputs[0, [0, -1]].tolist()
    feedback = runs.model.truncated_feedback(runs.p, range(first, last + 1))
    for piece in reversed(pieces):

        def field(point: Any, stage: int, r: State, piece: range = piece) -> State:
            x, costly = free.at(piece, point, stage)
            rate = feedback(x, costly, r)
            if problem.scored(piece) and not problem.sampled:
                rate = problem.outputs.add(rate, runs.error(x, stepper.row(point, stage)))
            return runs.unheld(rate)

        if impulsive:
            error = runs.error(free.at(piece, piece[-1])[0], stepper.row(piece[-1]))
            r = problem.outputs.add(r, error)
        if problem.sampled:
            r, update = _through_samples(free, piece, field, r)
        else:
            r, update = free.back(piece, field, lambda _, r: tuple(-part for part in r), r)
        updates.append(update)
    update = runs.update(updates)
    if "interface.start" in update:
        update["interface.start"] = -jnp.concatenate([*map(problem.algebra.arranged, r)], 1).mean(0)
    return free.cost, update


def echo(runs: Runs) -> tuple[Array, Tensors]:
    """For equal masses. A linear system needs only the difference of the two runs from rest."""
    problem, stepper, model, eta = (
        runs.problem,
        runs.stepper,
        runs.model,
        runs.problem.supervisor.eta,
    )
    free, updates = _FreeRun(runs, stepper.pieces), []
    if model.linear:
        y = [tuple(map(jnp.zeros_like, runs.start))]
    elif problem.forces:
        raise NotImplementedError("The echo of a nonlinear system is for inputs that are held.")
    else:
        halves = np.diff(stepper.times.clip(min=stepper.times[-1] / 2)) / stepper.times[-1]
        weights = (np.append(halves, 0) + np.append(0, halves))[:, None, None]
        positions = tuple(
            sum((weights[piece] * x[k]).sum(0) for piece, (x, _) in free.stored.items())
            for k in range(len(runs.start) // 2)
        )
        y = [(*positions, *map(jnp.zeros_like, positions))] * 2

    def response(_: Any, y: list[State]) -> State:
        change = y[0] if model.linear else jax.tree.map(jnp.subtract, y[1], y[0])
        return model.on_velocities(tuple(part * (1 / eta) for part in change))

    for piece in reversed(stepper.pieces):

        def field(point: Any, stage: int, y: list[State], piece: range = piece) -> list[State]:
            *still, pushed = map(runs.unheld, model.rates(runs.p, y))
            if problem.scored(piece):
                error = runs.error(free.at(piece, point, stage)[0], stepper.row(point, stage))
                pushes = zip(problem.pushed.masks, error.values(), strict=True)
                pushed = problem.pushed.add(pushed, {k: -eta * e for k, e in pushes})
            return [*still, pushed]

        y, update = free.back(piece, field, response, y)
        updates.append(update)
    return free.cost, runs.update(updates)


def relay(runs: Runs) -> tuple[Array, Tensors]:
    """For taps one step apart. All errors go back in one sweep, and the rule meets their sum."""
    problem, stepper, supervisor = runs.problem, runs.stepper, runs.problem.supervisor
    (piece,), every, h = stepper.pieces, supervisor.every, supervisor.horizon / supervisor.taps
    if supervisor.taps % every or piece[-1] % every or not np.allclose(np.diff(stepper.times), h):
        raise NotImplementedError("The taps must be the grid's points, in multiples of `every`.")
    free, zeros = _FreeRun(runs, [piece]), tuple(map(jnp.zeros_like, runs.start))

    def field(point: Any, stage: int, relayed: list[State]) -> list[State]:
        x, costly = free.at(piece, point, stage)
        return [runs.unheld(runs.model.feedback(runs.p, x, costly, m)) for m in relayed]

    def counted(totals: Any, point: Any, response: State) -> Any:
        """`totals` is the rule's sum, or else the weighted response at each point."""
        summed, stored = runs.sample(point, *free.at(piece, point), response)
        if summed:
            return plus(totals, summed)
        return write(totals, point, plus(read(totals, point), stored[2]))

    def step(_: Any, carry: Any) -> Any:
        point, relayed, totals = carry
        relayed = stepper.step(field, relayed, point, h, backward=True)
        total = jax.tree.map(lambda *m: -sum(m), *relayed)
        return point - 1, relayed, counted(totals, point - 1, total)

    def stretch(carry: Any, _: None) -> tuple[Any, None]:
        """A new error takes the place of the oldest. Each has half a weight at this point."""
        point, (*younger, oldest), totals = carry
        weight = every * problem.drive.batch * read(problem.cost_weights, point)
        error = runs.error(free.at(piece, point)[0], point)
        new = problem.outputs.add(zeros, {k: weight * e for k, e in error.items()})
        # At the grid's last point, the quadrature has halved the weight already.
        half = jnp.where(point == piece[-1], 1.0, 0.5)
        totals = counted(totals, point, jax.tree.map(lambda a, b: half * (a - b), oldest, new))
        steps = jnp.minimum(every, point).astype(int)
        return jax.lax.fori_loop(0, steps, step, (point, [new, *younger], totals)), None

    last = piece[-1] - (every - runs.inputs["offset"]) % every
    stored, inside = free.stored[piece], problem.variant.rule_inside
    totals = jax.tree.map(jnp.zeros_like, runs.ideal if inside else stored[0])
    carry = last, [zeros] * (supervisor.taps // every), totals
    totals = jax.lax.scan(stretch, carry, length=piece[-1] // every)[0][2]
    return free.cost, runs.update([totals if inside else runs.rule(None, (*stored, totals))])
