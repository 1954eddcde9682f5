"""A trial made ready for a system and a solver: where a supervisor begins."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_memory
from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.compiler.tracing.traced_field import KEPT, traced
from dynlearn.errors import InputError, NoGradientError
from dynlearn.learning.arguments import solver_or_default
from dynlearn.learning.contrast import Contrast, constrained, project_and_bias
from dynlearn.learning.delay_band import delay_lines, require_in_band
from dynlearn.learning.divergence import refuse_run
from dynlearn.learning.drive import AlongFlow, Drive, FreeFlow
from dynlearn.learning.objective import Objective
from dynlearn.learning.rest import at_rest, consistent_start, suited_solver
from dynlearn.learning.trial_grid import TrialGrid
from dynlearn.learning.trial_parameters import TrialParameters, learned_start, with_gains
from dynlearn.readouts import Reading
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Opaque, Series, Solution
from dynlearn.solvers.matrices import MOST_COMPILED
from dynlearn.solvers.plan import Plan, solve
from dynlearn.solvers.structure import structure_of
from dynlearn.solvers.trees import Tree
from dynlearn.systems import System
from dynlearn.systems.delays import DelayLine
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.interface import interface_of
from dynlearn.systems.masses import dynamic_coordinates, has_algebraic_nodes
from dynlearn.systems.state import Layout
from dynlearn.systems.system import require_system
from dynlearn.trial import Kick, Trial

_WORTH_SKIPPING = 0.2  # of a run's points, beside the time that a further kernel takes to build
_CHECKS = 64  # that one system remembers
_NO_ALGEBRAIC_NODES = (
    "This supervisor needs a rate for each node, and some are algebraic; give those a small mass, "
    "or use the forward, probe, gradient or perturbation supervisor."
)

_NO_PUSH = (
    "An output is algebraic, so a push at an instant cannot move it. Score it over time, as "
    "Target(..., at_samples=False) does, or use the gradient supervisor."
)
_NO_KICK = "An algebraic node cannot keep a kick; give it a mass, or kick another node."


class Needs(NamedTuple):
    """What a supervisor asks of a system, beyond dF/dw. A system that cannot give it is refused.

    It is a named tuple, as in `Needs(push=True)`. Each field is false by default.

    Attributes:
        push: The supervisor pushes the outputs with a force.
        hold: It holds the outputs.
        jacobian: It uses dF/dx.
        steps: It differentiates the solver's own steps, so the run must not cross a jump.
        time: It follows the run in time, so it cannot take a `SteadyTrial`.
        rates: It reads each node's own rate, so it cannot take an algebraic node.
    """

    push: bool = False
    hold: bool = False
    jacobian: bool = False
    steps: bool = False
    time: bool = False
    rates: bool = False

    @property
    def pushes(self) -> bool:
        """Whether a run, or an adjoint in continuous time, is pushed at a target's instants."""
        return (self.push or self.hold or self.jacobian) and not self.steps


class TracedTrial:
    """Stands for every trial of one form, while a supervisor is traced.

    Its values can be reached only through a `GriddedTrial`, so that none is taken for a constant.
    """

    def __init__(self, gridded: "GriddedTrial", draw: Callable[..., Tensor]) -> None:
        self.gridded, self.draw = gridded, draw
        self.duration, self.batch = gridded.duration, gridded.drive.batch
        self.conditions: list[Tensor] = []  # that were taken to be true

    def __getattr__(self, name: str) -> Any:
        raise UnsupportedError(f"it reads the trial's {name} itself")


class GriddedTrial:
    """A trial on the solver's time grid, ready for a supervisor to solve flows on.

    It also audits the system. Make one for each update: whatever has not changed since the last is
    used again.

    Args:
        system: The system.
        trial: The trial.
        solver: How the run is integrated; by default `Solver()`.
        needs: If given, a trial without a target is refused, and so is a system that cannot meet
            these needs.

    Attributes:
        times: The grid.
        duration: The end of the grid.
        start: x(0), of shape (batch, coordinates).
        layout: The system's `Layout`.
        steady: Whether it is a `SteadyTrial`, whose grid has one point.
        drive: The trial as a `Drive`, without noise.
    """

    _bias_share = 1.0  # of an `UpdateBias`, which a trial gets once
    _traced: TracedTrial | None = None

    def __init__(
        self, system: System, trial: Trial, solver: Solver | None = None, needs: Needs | None = None
    ) -> None:
        solver = solver_or_default(solver)
        pushes = needs is not None and needs.pushes
        if not is_tracing():
            self._lay_out(system, trial, solver, pushes)
        elif type(given := trial) is TracedTrial and given.gridded._is_for(system, solver, pushes):
            vars(self).update(vars(given.gridded), _traced=given)
        else:
            raise UnsupportedError("it makes a run of another system, trial or solver")
        self.start = learned_start(system, self._trial_grid).detach()
        with torch.inference_mode(False), torch.no_grad():
            self.drive = with_gains(system, self._plain_drive)
        self._audited = False
        if self.drive.algebraic and not self.steady:
            self.start = consistent_start(self, self.start)
            for places in self._trial_grid.kicked:
                self.check_once(
                    (Kick, *places.flatten().tolist()),
                    functools.partial(self._require_massive, places, _NO_KICK),
                )
        if needs is not None:
            if self.drive.target is None:
                raise InputError(
                    "The trial has no target, so there is nothing to learn; give it one."
                )
            self._require(needs)
            if not self.steady and (lines := delay_lines(system)):
                self.check_once(
                    DelayLine, lambda: require_in_band(system, lines, *self._plain_run())
                )

    @property
    def ends_at_instant(self) -> bool:
        """Whether the last of the instants that a target states is the end of the run."""
        grid = self._trial_grid.grid
        if self.drive._spacing is not None and len(grid.jumps) > 1:  # one sample among others
            return False
        return bool(grid.jumps) and grid.jumps[-1] == grid.points - 2

    @property
    def learns_outside_field(self) -> bool:
        """Whether a tunable acts through the trial: its start, a signal or the cost.

        If so, give `contrast` the free run and the `response`, or say that the update is `whole`.
        Otherwise it refuses.
        """
        return self._outside is not None and bool(self._outside.names())

    @property
    def needs_response(self) -> bool:
        """Whether such a tunable acts through the start or an input, and not only the cost."""
        return self._outside is not None and self._outside.needs_response

    @property
    def zeros(self) -> Tensor:
        """A state of zeros, in the shape of the start. It is shared, so do not write into it."""
        return self._trial_grid.zeros

    @property
    def _no_state(self) -> Tensor:
        """The start of a flow that only reads stored runs."""
        return self._trial_grid.like.new_zeros(self.drive.batch, 1)

    def tunables(self) -> dict[str, Tensor]:
        """All that gets an update: the system's tunables, and within a `Layer` its input."""
        return self.system.tunables() | self._trial_grid.outer

    def is_first(self, key: Hashable) -> bool:
        """True once for each system and `key`: for a check that need not be repeated.

        Such a check may read values, since it is never part of a compiled update.
        """
        if self._traced is not None or self.start.is_meta:
            return False
        seen = CACHE.made(self.system, GriddedTrial, set[Hashable], KEPT)
        if first := key not in seen and len(seen) < _CHECKS:
            seen.add(key)
        return first

    def check_once(self, key: Hashable, check: Callable[[], object]) -> None:
        """Call `check` until it has passed once for this system, grid and `key`.

        It raises to refuse. It may read values, since it is never part of a compiled update.
        """
        if self._traced is None and not self.start.is_meta:
            passed = CACHE.made(self.system, GriddedTrial.check_once, set[Hashable], KEPT)
            if (own := (key, self._field, self.duration, len(self.times))) not in passed:
                check()
                if len(passed) > _CHECKS:
                    passed.clear()
                passed.add(own)

    def likely(self, condition: Tensor) -> bool:
        """Whether a condition holds that nearly always does. An `if` on it can be compiled.

        An update in which it turns out to be false is made again in Python.
        """
        if self._traced is None:
            return bool(condition)
        self._traced.conditions.append(condition.reshape(()))
        return True

    def draw(self, function: Callable[[int], np.ndarray], count: int) -> Tensor:
        """Random numbers for this update: `function(count)`, as a tensor like the state.

        Args:
            function: Draws an array with NumPy, from a seed and the count. It reads nothing else
                that can change, since it may be called ahead of time.
            count: A number in the supervisor's `state_dict`, which goes up by one at each update.
        """
        draw = functools.partial(_drawn, function, self._trial_grid.like)
        return (
            draw(None, count)
            if self._traced is None
            else self._traced.draw(draw, count, draw(None, 0))
        )

    def noisy_drive(self, runs: int | None = None, measured: bool = True) -> Drive:
        """`drive`, with a fresh draw of the system's noise.

        Args:
            runs: The number of stacked runs, each of which gets its own noise; `None` for one run.
            measured: Include the measurement noise, and not only that of the dynamics.
        """
        if (imperfections := imperfections_of(self.system)) is None:
            return self.drive
        shape, noises = (len(self.times), *([runs] if runs else []), *self.start.shape), {}
        kinds = ("dynamics_noise", "measurement_noise")[: 1 + measured]
        for kind in filter(imperfections.level, kinds):
            require_memory("A run's noise", 24 * math.prod(shape), "shorten the run or the batch")
            draw = functools.partial(_noise, self._trial_grid, kind, shape)
            if self._traced is None:
                noises[kind] = Series(draw(self.system, int(imperfections.clock)))
                imperfections.clock.add_(1)
            else:
                noises[kind] = Series(
                    self._traced.draw(draw, None, torch.zeros(shape, dtype=self.start.dtype))
                )
        return replace(self.drive, **noises) if noises else self.drive  # type: ignore[arg-type]

    def stacked_start(self, runs: int) -> Tensor:
        """The start, repeated along an axis before the batch."""
        return torch.stack([self.start] * runs)

    def solve(
        self,
        flow: Flow,
        start: Tree,
        backward: bool = False,
        name: str | Callable[[Tree], str] = "free",
        plan: Plan | None = None,
        times: Tensor | None = None,
    ) -> Solution:
        """Integrate a flow over the grid.

        On a steady trial, the flow first comes to rest. Any other `start` than the trial's own is
        taken to be a state of rest already, which the flow displaces by a little.

        Args:
            flow: The equations.
            start: The state to start from.
            backward: Integrate from the last time to the first.
            name: What an error calls the run, or a function that gives that name from the state at
                which the run diverged.
            plan: Gives other times than the grid's.
            times: The time that an error names for each of the plan's points; by default its own.

        Raises:
            DivergenceError: If the run does not stay finite.
        """
        if not self._audited and flow.learns:
            self._require(Needs())
        if self.steady and plan is None:
            flow, start = at_rest(self, flow, start, backward)
        plan = plan or Plan(self._trial_grid.grid, self.solver, backward)
        if (
            flow.moves
            and plan.solver.implicit
            and self.drive.algebraic
            and type(flow).linearised is Flow.linearised
        ):
            raise InputError(_NO_ALGEBRAIC_NODES)
        if flow.moves and self.drive._pattern is not None:  # SciPy or LAPACK solves with it
            plan = Plan(plan.grid, replace(plan.solver, fused=False), plan.backward)
        solution = solve(plan, self.system, self._field, flow, start)
        if solution.failed >= 0:
            run = name if isinstance(name, str) else name(solution.final)
            refuse_run(self, run, solution.failed, plan.times if times is None else times)
        return solution

    def around_target(self) -> tuple[Plan, Plan] | None:
        """The run up to where the target first acts, and the rest; None if the first is short."""
        grid, first = self._trial_grid.grid, self._trial_grid.first_scored
        if first < _WORTH_SKIPPING * grid.points:
            return None
        cuts = slice(0, first + 1), slice(first, grid.points)
        before, after = CACHE.made(grid, first, lambda: [*map(grid.part, cuts)], KEPT)
        return Plan(before, self.solver), Plan(after, self.solver)

    def stretches(self, drive: Drive, points: int) -> Iterator[tuple[Plan, Drive]]:
        """Cut the run into parts, for a rule whose memory must not grow with the run.

        Each part has at most `points` points, and comes as a plan and its part of `drive`. It
        begins with the last point of the part before, which has no weight the second time.
        """
        if len(self.times) <= points:
            yield Plan(self._trial_grid.grid, self.solver), drive
            return
        series = {name: value for name, value in vars(drive).items() if isinstance(value, Series)}
        for first in range(0, len(self.times) - 1, points - 1):
            part = slice(first, first + points)
            own = {n: Series(s.values[part].clone(), s.at_points) for n, s in series.items()}
            for name in ("quadrature_weight", "cost_weight") if first else ():
                own[name].values[0] = 0
            yield Plan(self.times[part], self.solver), replace(drive, **own)  # type: ignore[arg-type]

    def contrast(
        self,
        update: dict[str, Tensor],
        cost: Tensor,
        free: Tensor | None = None,
        clamped: Tensor | None = None,
        response: Tensor | None = None,
        mechanical: bool = True,
        biased: bool = True,
        whole: bool = False,
        through_inputs: Callable[[Drive], Tensor] | None = None,
    ) -> Contrast:
        """Make the `Contrast` of a solution, after the system's constraints and any `UpdateBias`.

        Args:
            update: The solution's update.
            cost: The free run's cost.
            free: The free run. It is needed if the trial `learns_outside_field`.
            clamped: The clamped run, if it is to be returned.
            response: `(xC - xF) / eta` along the run. It too is needed if the trial
                `learns_outside_field`.
            mechanical: The response came from a force on the velocities.
            biased: Add the system's `UpdateBias`, if it has one.
            whole: The update already includes the tunables that act through the trial.
            through_inputs: Gives a number whose gradient is the update of the tunables that the
                drive's inputs read. By default that is the local rule on the `response`.
        """
        if self._outside is not None and not whole:
            extra = self._outside.update(self.drive, free, response, mechanical, through_inputs)
            update = update | {name: update.get(name, 0) + value for name, value in extra.items()}
        if biased:
            update = project_and_bias(self.system, update, self._bias_share)
        else:
            update = constrained(self.system, update)
        return Contrast(update, cost, self.times, free, clamped)

    def _lay_out(self, system: System, trial: Trial, solver: Solver, pushes: bool) -> None:
        """Find all that does not depend on the values of the system's parameters."""
        require_system(system)
        if not isinstance(trial, Trial):
            raise InputError(f"The trial is a {type(trial).__name__}; give a dynlearn.Trial.")
        self._asked_for = solver
        solver = suited_solver(solver, trial.steady, has_algebraic_nodes(system))
        self.system, self.solver, self.duration = system, solver, trial.duration
        self.steady, wide = (
            trial.steady,
            solver.implicit and Layout.of(system).width > MOST_COMPILED,
        )
        self._trial_grid = grid = TrialGrid.of(trial, system, solver, pushes)
        self.times, self.layout = grid.grid.times, grid.layout
        with TRACE_LOCK, torch.inference_mode(False):
            self._field = traced(system, learned_start(system, grid), trial.duration)
            objective: Any = Objective(trial, system, self._field, self.layout)
        self._plain_drive = replace(  # it has no gains yet
            grid.drive,
            _cost=objective.cost,
            _reads=bool(objective.cost and isinstance(objective.cost.value, Reading)),
            _regulariser=objective.regulariser,
            _strength=objective.strength,
            _stacking=self._field.audit.stacking,
            _pattern=Opaque(structure_of(system, self._field).pattern, None) if wide else None,
        )
        reads = grid.changing or grid.learning or objective.behaviours or interface_of(system)
        self._outside = TrialParameters(system, grid, objective.behaviours) if reads else None
        if self._outside is not None and torch.is_grad_enabled():
            self._outside.require_no_other_learner()

    def _is_for(self, system: System, solver: Solver, pushes: bool) -> bool:
        layers = pushes and self.solver.implicit and self._plain_drive.impulsive
        same = system is self.system and solver in (self.solver, self._asked_for)
        return same and layers == self._trial_grid.layers

    def along(self, method: Callable[[Drive, Tensor], Tensor], states: Tensor) -> Any:
        """Apply a method of the drive, such as `Drive.error`, at each point of a run."""
        return self.solve(AlongFlow(self.drive, method, Series(states)), self._no_state).records

    def _plain_run(self) -> tuple[Tensor, Any]:
        """The times and the states of a free run without noise."""
        return self.times, self.solve(FreeFlow(self.drive), self.start).records

    def _require(self, needs: Needs) -> None:
        self._audited = True
        if needs in (Needs(push=True), Needs(hold=True)) and self._outside is not None:
            self._outside.require_no_start()  # lest noise at t = 0 be taken for a response
        if needs.time and self.steady:
            raise InputError(
                "This supervisor follows a run in time, and a SteadyTrial has none; use the "
                "forward, gradient or perturbation supervisor."
            )
        if needs.rates and self.drive.algebraic:
            raise InputError(_NO_ALGEBRAIC_NODES)
        if needs.pushes and self.drive.algebraic and self.drive.impulsive:
            self.check_once(Needs, lambda: self._require_massive(self.drive.pushed, _NO_PUSH))
        faults = self._field.derivatives(self.system)
        fault = self._field.audit.random or faults.tunables or (needs.jacobian and faults.state)
        if fault := fault or (needs.push and faults.mechanics):
            raise InputError(f"{fault}.")
        if faults.surrogate and needs.steps:
            raise NoGradientError(
                f"{faults.surrogate}. A surrogate gives no gradient, but suits the relay."
            )
        if faults.surrogate and self.is_first(faults.surrogate):
            warnings.warn(f"{faults.surrogate}.", stacklevel=1)
        if needs.push and self._trial_grid.aims_at_velocity:
            raise InputError(
                "The rule for a push reads positions, so it cannot learn a target on a velocity; "
                "use the gradient or trace supervisor, or aim at the position."
            )

    def _require_massive(self, places: Tensor, otherwise: str) -> None:
        dynamic = dynamic_coordinates(self.system, self.start)
        if not dynamic.gather(-1, places.expand(len(self.start), -1)).all():
            raise InputError(otherwise)


def _drawn(function: Callable[[int], np.ndarray], like: Tensor, _: Any, count: int) -> Tensor:
    return torch.from_numpy(np.asarray(function(count))).to(like)


def _noise(
    grid: TrialGrid, kind: str, shape: tuple[int, ...], system: System, clock: int
) -> Tensor:
    noise = torch.from_numpy(imperfections_of(system).noise(kind, shape, clock))  # type: ignore[union-attr]
    if kind == "dynamics_noise":
        as_force(noise, grid.grid.weights, grid.layout)
    return noise.to(grid.like)


def as_force(noise: Tensor, weights: Tensor, layout: Layout) -> None:
    """Scale draws in place, so that their integral has the variance of a Wiener process."""
    noise *= weights.rsqrt().nan_to_num(posinf=0).view(-1, *[1] * (noise.ndim - 1))
    quiet: list[Any] = [*layout.velocities, *layout.variables.histories]
    for variable in quiet:
        layout.variable(noise, variable).zero_()
