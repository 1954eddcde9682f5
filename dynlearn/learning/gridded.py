"""A trial made ready for a system and a solver: where a supervisor begins."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._calls import same_random_state
from dynlearn._limits import require_memory
from dynlearn.compiler.tracing.private import TRACE_LOCK
from dynlearn.compiler.tracing.traced_field import KEPT as KEPT_OF_SYSTEM
from dynlearn.compiler.tracing.traced_field import examine
from dynlearn.errors import REMEDY, DivergenceError, InputError
from dynlearn.learning.arguments import AnyTrial, require_alike, solver_or_default
from dynlearn.learning.contrast import Contrast, constrained, project_and_bias
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.objective import Objective
from dynlearn.learning.recording import RECORDING, computed, constant, contiguous
from dynlearn.learning.resolution import DEFAULT_DT, check_default_step
from dynlearn.learning.stiffness import MAX_WIDTH, stiffness_advice
from dynlearn.learning.trial_grid import TrialGrid
from dynlearn.learning.trial_parameters import TrialParameters, present_start, with_gains
from dynlearn.readouts import Reading
from dynlearn.solvers import Solver
from dynlearn.solvers.adaptive import ADAPTIVE
from dynlearn.solvers.flow import Flow, Series, Solution, frozen
from dynlearn.solvers.fused.normals import compiled_normals
from dynlearn.solvers.plan import Plan
from dynlearn.solvers.trees import Tree
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import Imperfections, imperfections_of, normals
from dynlearn.systems.interface import interface_of
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import KEPT, Trial, Trials

_PLANS = 8
_CHECKS = 64


class Needs(NamedTuple):
    """What a supervisor asks of a system, beyond dF/dw. A system that cannot give it is refused.

    It is a named tuple, as in `Needs(push=True)`. Each field is false by default.

    Attributes:
        push: The supervisor pushes the outputs with a force.
        hold: It holds the outputs.
        jacobian: It uses dF/dx.
    """

    push: bool = False
    hold: bool = False
    jacobian: bool = False


class _Seen(set[Hashable]):
    """The checks that have been made on one system."""

    def is_first(self, key: Hashable) -> bool:
        if key in self or len(self) >= _CHECKS:
            return False
        self.add(key)
        return True


class GriddedTrial:
    """A trial on the solver's time grid, ready for a supervisor to solve flows on.

    It also audits the system. Make one for each update: whatever has not changed since the last is
    used again.

    Args:
        system: A system or an ensemble.
        trial: One trial, or for an ensemble a list with one for each member.
        solver: How the run is integrated; by default `Solver()`.
        needs: If given, a trial without a target is refused, and so is a system that cannot meet
            these needs.

    Attributes:
        times: The grid.
        duration: The end of the grid.
        start: x(0), of shape (batch, coordinates). An ensemble's has the members' axis in front.
        layout: The system's `Layout`.
        members: The size of an ensemble, or `None` for one system.
        drive: The trial as a `Drive`, without noise.
        computed: `computed(function, *args)` returns `function(*args)`, and a replay repeats it as
            `function(*args, out=result)`. All that can change must be among the tensors in `args`.
            A contrast that does other arithmetic between its flows is not replayed.
        constant: `constant(tensor)` returns the tensor, and marks it for a replay as depending only
            on the supervisor's settings and the trial's form.
        contiguous: `contiguous(tensor)` returns the tensor in contiguous memory, also in a replay.
    """

    # A replayable supervisor does all its arithmetic outside flows through these.
    computed = staticmethod(computed)
    constant = staticmethod(constant)
    contiguous = staticmethod(contiguous)
    _bias_share = 1.0  # of an `UpdateBias`, which a trial gets once

    def __init__(
        self,
        system: System | Ensemble,
        trial: AnyTrial,
        solver: Solver | None = None,
        needs: Needs | None = None,
    ) -> None:
        self.solver = solver = solver_or_default(solver)
        self.system, self.members = module, members = unstack(system)
        self._stopped = system.stopped_members if isinstance(system, Ensemble) else ()
        self._given, self._recording = system, RECORDING.get()
        self.failed: dict[int, str] = {}
        trial = trial if isinstance(trial, (Trial, Trials)) else Trials(trial)
        trials = [trial] if isinstance(trial, Trial) else trial
        like, self.layout = reference_tensor(module), Layout.of(module)
        steps = solver.dt, solver.first_dt, solver.growth, solver.fused, solver.implicit
        key = steps, self.layout, members, like.dtype, like.device
        self._private = private = self._recording is not None and self._recording.private
        if private or (gridding := CACHE.get(trial, key)) is None:
            require_alike(trials, members)
            with torch.inference_mode(False), torch.no_grad():
                gridding = TrialGrid(trials, self.layout, members, like.new_zeros(()), solver)
            if not private:
                CACHE.put(trial, key, gridding, KEPT, gridding.nbytes)
        self._trial_grid, self.times, self.start = gridding, gridding.grid.times, gridding.start
        interface = interface_of(module)
        if gridding.learned_start or (interface and interface.start is not None):
            with torch.inference_mode(False), torch.no_grad():
                self.start = present_start(module, gridding)
        first = trials[0]
        with TRACE_LOCK:
            self._known = examine(module, members is not None, self.start, first.duration)
            self._objective = Objective(first, module, self._known, gridding)
        self.drive, costs = self._driven(self._objective), self._objective.behaviours
        self.duration, self._outside = first.duration, None
        if gridding.changing or gridding.learning or costs or interface:
            self._outside = TrialParameters(module, gridding, costs)
        if interface and interface.gain is not None:
            with torch.inference_mode(False), torch.no_grad():
                self.drive = with_gains(module, self.drive)
        self._audited = False
        if (
            solver.dt == DEFAULT_DT
            and solver.first_dt is None
            and self.is_first((Solver, first.duration))
        ):
            check_default_step(list(trials), solver, self._bare_run)
        if needs is not None:
            if first.target is None:
                raise InputError(
                    "The trial has no target, so there is nothing to learn; give it one."
                )
            self._require(needs)

    @property
    def ends_at_instant(self) -> bool:
        """Whether the target's last instant is the end of the run."""
        grid = self._trial_grid.grid
        return bool(grid.jumps) and grid.jumps[-1] == grid.points - 2

    @property
    def learns_outside_field(self) -> bool:
        """Whether a tunable acts through the trial: its start, a signal or the cost.

        If so, give `contrast` the free run and the `response`, or say that the update is `whole`.
        Otherwise it refuses.
        """
        return self._outside is not None and bool(self._outside.names())

    @property
    def zeros(self) -> Tensor:
        """A state of zeros, in the shape of the start. It is shared, so do not write into it."""
        return self._trial_grid.zeros

    def is_first(self, key: Hashable) -> bool:
        """True once for each system and `key`: for a check that need not be repeated."""
        return not self.start.is_meta and self.once(key)

    @property
    def once(self) -> Callable[[Hashable], bool]:
        """`is_first` as a function that keeps no system alive, for use in `computed`."""
        return CACHE.made(self.system, _Seen, _Seen, KEPT_OF_SYSTEM).is_first

    def noisy_drive(self, runs: int | None = None, measured: bool = True) -> Drive:
        """`drive`, with a fresh draw of the system's noise.

        Args:
            runs: The number of stacked runs, each of which gets its own noise; `None` for one run.
            measured: Include the measurement noise, and not only that of the dynamics.
        """
        if (imperfections := imperfections_of(self.system)) is None:
            return self.drive
        grid, noises = self._trial_grid.grid, {}
        shape = (*([runs] if runs else []), *self.start.shape[-2:])
        kinds = ("dynamics_noise", "measurement_noise")[: 1 + measured]
        for kind in filter(imperfections.level, kinds):
            size = 24 * grid.points * (self.members or 1) * math.prod(shape)
            require_memory("A run's noise", size, "shorten the run or the batch")
            draw = functools.partial(_noise, imperfections, self._trial_grid)
            noises[kind] = Series(computed(draw, kind, shape))
        return replace(self.drive, **noises) if noises else self.drive  # type: ignore[arg-type]

    def stacked_start(self, runs: int) -> Tensor:
        """The start, repeated along an axis before the batch."""
        if self._private or self.start is not self._trial_grid.start:
            return computed(torch.stack, [self.start] * runs, -3)
        if (stacked := self._trial_grid.kept.get(runs)) is None:
            with torch.inference_mode(False):
                stacked = self._trial_grid.kept[runs] = torch.stack([self.start] * runs, -3)
        return constant(stacked)

    def per_member(self, name: str, values: Sequence[Any]) -> Tensor:
        """Turn a supervisor's setting into a tensor for a flow.

        Args:
            name: The setting's name.
            values: One value, or one for each member of an ensemble.
        """
        before, rows = self._trial_grid.kept.get(name, (None, None))
        if before is not values and before != values:
            if len(values) not in (1, self.members):
                raise InputError(f"Give one {name}, or one for each member of an ensemble.")
            with torch.inference_mode(False):
                rows = self.start.new_tensor(values)
                rows = (
                    rows.expand(self.members, *rows.shape[1:]).contiguous()
                    if self.members
                    else rows[0]
                )
            self._trial_grid.kept[name] = copy.deepcopy(values), rows
        return constant(rows)

    def solve(
        self,
        flow: Flow,
        start: Tree,
        backward: bool = False,
        name: str | Callable[[Tree], str] = "free",
        plan: Plan | None = None,
    ) -> Solution:
        """Integrate a flow over the grid.

        Args:
            flow: The equations.
            start: The state to start from.
            backward: Integrate from the last time to the first.
            name: What an error calls the run, or a function that gives that name from the state at
                which the run diverged.
            plan: Gives other times than the grid's.

        Raises:
            DivergenceError: If a single system diverges. An ensemble's member is marked as failed.
        """
        if not self._audited and flow.learns:
            self._require(Needs())
        plan = plan or self._plan((type(flow), backward), backward)
        made = self._recording.solving(self) if self._recording else None
        arguments = self._known, flow, start, self._stopped, made
        solution = plan._solve(self.system, self.members, *arguments)
        if max(solution.failed) >= 0:
            self._fail(solution, name, plan.times)
        return solution

    def stretches(self, drive: Drive, points: int) -> Iterator[tuple[Plan, Drive]]:
        """Cut the run into parts, for a rule whose memory must not grow with the run.

        Each part has at most `points` points, and comes as a plan and its part of `drive`. It
        begins with the last point of the part before, which has no weight the second time.
        """
        if len(self.times) <= points:
            yield self._plan(Iterator, False), drive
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
        """
        if self._outside is not None and not whole:
            for name, extra in self._outside.update(self.drive, free, response, mechanical).items():
                update[name] = computed(torch.add, update[name], extra)
        if self._recording:
            self._recording.updates.append(dict(update))
        if biased:
            update = project_and_bias(self.system, update, self._bias_share)
        else:
            update = constrained(self.system, update)
        return Contrast(update, cost, self.times, free, clamped, self.failed)

    def _plan(self, key: Any, backward: bool) -> Plan:
        gridding, solver = self._trial_grid, self.solver
        plan = gridding.plans.get(key)
        if plan is None or (plan.solver is not solver and plan.solver != solver):
            plan = Plan(gridding.grid, solver, backward)
            gridding.plans = dict([*gridding.plans.items(), (key, plan)][-_PLANS:])
        return plan

    def _bare_run(self, trials: list[Trial], solver: Solver) -> Any:
        with torch.inference_mode(False), torch.no_grad(), same_random_state():
            own = TrialGrid(trials, self.layout, self.members, self._trial_grid.like, solver)
            plan, flow = Plan(own.grid, solver), FreeFlow(own.drive)
            return plan._solve(self.system, self.members, self._known, flow, own.start).records

    def _require(self, needs: Needs) -> None:
        self._audited = True
        faults = self._known.derivatives(self.system)
        fault = self._known.audit.random or faults.tunables or (needs.jacobian and faults.state)
        if fault := fault or (needs.push and faults.mechanics):
            raise InputError(f"{fault}.")
        if needs.push and self._trial_grid.aims_at_velocity:
            raise InputError(
                "The rule for a push reads positions, so it cannot learn a target on a velocity; "
                "use the gradient or trace supervisor, or aim at the position."
            )

    def _driven(self, objective: Objective) -> Drive:
        """The gridding's drive with the cost, the regulariser and the audit as they are now."""
        cost, regulariser, strength = objective.cost, objective.regulariser, objective.strength
        settings = objective.key, self._known.audit
        before, drive = self._trial_grid.kept.get(Drive, (None, None))
        if cost and isinstance(cost.value, Reading):  # it holds the system, so it is not kept
            drive = replace(
                self._trial_grid.drive, _cost=cost, _regulariser=regulariser, _reads=True
            )
            drive._strength, drive._stacking = strength, self._known.audit.stacking
        elif before != settings:  # the same object otherwise, which is what a plan goes by
            drive = replace(self._trial_grid.drive, _cost=cost, _regulariser=regulariser)
            drive._strength, drive._stacking = strength, self._known.audit.stacking
            self._trial_grid.kept[Drive] = settings, frozen(drive)
        return drive

    def _stiffness(self, point: int) -> str:
        """Runs again up to where the free run diverged, to see why."""
        solver, size = self.solver, point * self.start.numel()
        explicit = not solver.implicit and solver.method not in ADAPTIVE
        if not explicit or not point or self.layout.width > MAX_WIDTH or size > 1e7:
            return ""
        plan, drive = next(self.stretches(self.drive, point + 1))
        with same_random_state():
            run = plan._solve(self.system, None, self._known, FreeFlow(drive), self.start)
        if run.records is None or max(run.failed) < 0:
            return ""
        unheld = self.drive.unheld(torch.ones_like(self.start))
        return stiffness_advice(self.system, plan.times, run.records, unheld)

    def _fail(self, solution: Solution, name: str | Callable[[Tree], str], grid: Tensor) -> None:
        for label, function in self._trial_grid.functions.items():
            for times in self.times.split(1024):  # a smaller step does not mend a bad signal
                finite = function.at(times).reshape(len(times), -1).isfinite().all(1)
                if not finite.all():
                    raise InputError(
                        f"The signal of the trial's {label} is not finite at t = "
                        f"{float(times[~finite.cpu()][0]):.4g}; define it for the whole run."
                    )
        for member, point in enumerate(solution.failed):
            if point >= 0:
                final = solution.final
                run = (
                    name
                    if isinstance(name, str)
                    else name(final[member] if self.members else final)
                )
                reason = f"The {run} run diverged at t = {float(grid[point]):.4g}"
                if self.members is None:
                    stiff = self._stiffness(point) if run == "free" and grid is self.times else ""
                    raise DivergenceError(f"{reason}; {stiff}{REMEDY}.")
                self.failed.setdefault(member, reason)


def _noise(
    imperfections: Imperfections,
    gridding: TrialGrid,
    kind: str,
    shape: tuple[int, ...],
    out: Tensor | None = None,
) -> Tensor:
    grid, layout = gridding.grid, gridding.layout
    # Only a replay, which gives `out`, is sure to have a compiler and to draw often.
    noise = imperfections.noise(
        kind, grid.points, shape, normals if out is None else compiled_normals
    )
    if kind == "dynamics_noise":
        as_force(noise, grid.weights, layout)
    return noise.to(gridding.like) if out is None else out.copy_(noise)


def as_force(noise: Tensor, weights: Tensor, layout: Layout) -> None:
    """Scale draws in place, so that their integral has the variance of a Wiener process."""
    noise *= weights.rsqrt().nan_to_num(posinf=0).view(-1, *[1] * (noise.ndim - 1))
    quiet: list[Any] = [*layout.velocities, *layout.variables.histories]
    for variable in quiet:
        layout.variable(noise, variable).zero_()
