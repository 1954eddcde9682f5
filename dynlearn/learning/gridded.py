"""A trial made ready for a system and a solver: where a supervisor begins."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_memory
from dynlearn.costs import L2, Cost, PhaseError, Regulariser, SquaredError
from dynlearn.errors import REMEDY, DivergenceError, InputError
from dynlearn.learning.arguments import AnyTrial, require_alike, solver_or_default
from dynlearn.learning.contrast import Contrast, constrained, project_and_bias
from dynlearn.learning.drive import Drive
from dynlearn.learning.gridding import Gridding
from dynlearn.learning.surroundings import Surroundings
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import FLATTENED, Flow, Leaf, Opaque, Series, Solution, flatten
from dynlearn.solvers.plan import Plan
from dynlearn.solvers.trees import Tree
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.tracing.behaviour import Behaviour
from dynlearn.tracing.examined import examine
from dynlearn.tracing.private import TRACE_LOCK
from dynlearn.trial import KEPT, Trial, Trials

_PLANS = 8
_UNIT_L2 = Opaque(L2(1.0), L2)


class Needs(NamedTuple):
    """What a supervisor asks, beyond dF/dw: to `push` the outputs with a force, to `hold` them,
    or to know the `jacobian` dF/dx."""

    push: bool = False
    hold: bool = False
    jacobian: bool = False


class GriddedTrial:
    """Make one for each update; all that has not changed since the last is found in the cache.

    With `needs`, a trial without a target and a system that cannot meet them are refused.

    Attributes:
        system: The module that a flow is given; for an ensemble, with all members' tensors.
        times: The grid.
        start: x(0), of shape (batch, coordinates), behind an ensemble's axis.
        drive: The trial's inputs to a flow, without noise.
        failed: Why any members of an ensemble have diverged.
    """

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
        self._given = system
        self.failed: dict[int, str] = {}
        trial = trial if isinstance(trial, (Trial, Trials)) else Trials(trial)
        trials = [trial] if isinstance(trial, Trial) else trial
        like, self.layout = reference_tensor(module), Layout.of(module)
        steps = solver.dt, solver.first_dt, solver.growth, solver.fused
        key = steps, self.layout, members, like.dtype, like.device
        if (gridding := CACHE.get(trial, key)) is None:
            require_alike(trials, members)
            with torch.inference_mode(False), torch.no_grad():
                gridding = Gridding(trials, self.layout, members, like.new_zeros(()), solver)
            CACHE.put(trial, key, gridding, KEPT, gridding.nbytes)
        self._gridding, self.times, self.start = gridding, gridding.grid.times, gridding.start
        if gridding.learned_start:
            with torch.inference_mode(False), torch.no_grad():
                self.start = gridding.present_start()
        with TRACE_LOCK:
            self._known = examine(module, members is not None, self.start, trials[0].duration)
            self._costs: list[Behaviour] = []
            self.drive = self._driven(trials[0])
        self._outside = Surroundings.of(
            module, gridding, self._costs[:1] if trials[0].target else []
        )
        if needs is not None:
            self._require(needs)

    @property
    def learns_outside_field(self) -> bool:
        """Whether a tunable acts through the start, a signal or the cost."""
        return self._outside is not None and bool(self._outside.names())

    def noisy_drive(self, runs: int | None = None, measured: bool = True) -> Drive:
        """`drive` with a fresh draw of the system's noise, for one run or for stacked ones."""
        if (imperfections := imperfections_of(self.system)) is None:
            return self.drive
        grid, noises = self._gridding.grid, {}
        shape = (*([runs] if runs else []), *self.start.shape[-2:])
        kinds = ("dynamics_noise", "measurement_noise")[: 1 + measured]
        for kind in filter(imperfections.level, kinds):
            size = 24 * grid.points * (self.members or 1) * math.prod(shape)
            require_memory("A run's noise", size, "shorten the run or the batch")
            noise = imperfections.noise(kind, grid.points, shape)
            if kind == "dynamics_noise":
                # A force whose integral over any stretch has the variance of a Wiener process.
                noise *= grid.weights.rsqrt().nan_to_num(posinf=0).view(-1, *[1] * (noise.ndim - 1))
                for position in self.layout.velocities:
                    self.layout.variable(noise, position).zero_()
            noises[kind] = Series(noise.to(self.start))
        return replace(self.drive, **noises) if noises else self.drive  # type: ignore[arg-type]

    def stacked_start(self, runs: int) -> Tensor:
        """The start, repeated along an axis before the batch."""
        return self._kept(
            "start",
            (id(self.start), runs),
            lambda: (torch.stack([self.start] * runs, -3), self.start),
        )[0]

    def per_member(self, name: str, values: Sequence[Any]) -> Tensor:
        """A supervisor's setting as an input to a flow. `values` has one entry, or one a member."""

        def make() -> Tensor:
            if len(values) not in (1, self.members):
                raise InputError(f"Give one {name}, or one for each member of an ensemble.")
            rows = self.start.new_tensor(values)
            return (
                rows.expand(self.members, *rows.shape[1:]).contiguous() if self.members else rows[0]
            )

        return self._kept((self.per_member.__name__, name), values, make)

    def solve(
        self,
        flow: Flow,
        start: Tree,
        backward: bool = False,
        name: str | Callable[[Tree], str] = "free",
    ) -> Solution:
        """Integrate a flow over the grid. If it diverges, a single system raises an error.

        `name` is what the run is called then, or gives that from the state at which it diverged.
        """
        if flow.learns:
            self._require(Needs(), target=False)
        gridding, solver = self._gridding, self.solver
        key: Any = type(flow), backward, solver
        plan = CACHE.get(gridding, key) or CACHE.put(
            gridding, key, Plan(gridding.grid, solver, backward), _PLANS
        )
        solution = plan._solve(self.system, self.members, self._known, flow, start, self._stopped)
        if max(solution.failed) >= 0:
            self._fail(solution, name)
        return solution

    def contrast(
        self,
        update: dict[str, Tensor],
        cost: Tensor,
        free: Tensor | None = None,
        clamped: Tensor | None = None,
        response: Tensor | None = None,
        mechanical: bool = True,
        biased: bool = True,
    ) -> Contrast:
        """A solution's update as the system's constraints and imperfections make it.

        If the trial `learns_outside_field`, give the free run and its `response`, (xC - xF) / eta.
        """
        if self._outside is not None:
            for name, extra in self._outside.update(self.drive, free, response, mechanical).items():
                update[name] = update[name] + extra
        update = (project_and_bias if biased else constrained)(self.system, update)
        return Contrast(update, cost, self.times, free, clamped, self.failed)

    def _require(self, needs: Needs, target: bool = True) -> None:
        if target and self.drive.target is None:
            raise InputError("The trial has no target, so there is nothing to learn; give it one.")
        faults = self._known.derivatives(self.system)
        fault = self._known.audit.random or faults.tunables or (needs.jacobian and faults.state)
        if fault := fault or (needs.push and faults.mechanics):
            raise InputError(f"{fault}.")
        if needs.push and self.layout.velocities:
            variables = (self.drive.outputs // self.layout.nodes).unique().tolist
            if set(self._kept("variables", None, variables)) & {*self.layout.velocities.values()}:
                raise InputError(
                    "The rule for a push reads positions, so it cannot learn a target on a "
                    "velocity; use the gradient or trace supervisor, or aim at the position."
                )

    def _driven(self, trial: Trial) -> Drive:
        """The gridding's drive with the cost, the regulariser and the audit as they are now."""
        cost = trial.target and self._cost(trial.target.cost)
        regulariser, strength = trial.regulariser and _UNIT_L2, 1.0
        if type(trial.regulariser) is L2:  # whose strength may follow a schedule
            strength = float(trial.regulariser.strength)
        elif trial.regulariser is not None:
            regulariser = self._regulariser(trial.regulariser)
        stacking = self._known.audit.stacking

        def make() -> Drive:
            own = {"_cost": cost, "_regulariser": regulariser, "_stacking": stacking}
            drive = replace(self._gridding.drive, **own, _strength=strength)  # type: ignore[arg-type]
            leaves: list[Leaf] = []
            vars(drive)[FLATTENED] = leaves, flatten(drive, leaves)
            return drive

        keys = cost and cost.key, regulariser and regulariser.key
        return self._kept("drive", (keys, strength, stacking), make)

    def _cost(self, cost: Cost) -> Opaque:
        if type(cost) in (SquaredError, PhaseError) and not vars(cost):
            return Opaque(cost, type(cost))
        shape = self._gridding.batch, self._gridding.drive.outputs.shape[-1]
        args = lambda: [self._known.x.new_full(shape, value) for value in (0.6, 0.4)]  # noqa: E731
        own_slope = type(cost).slope is not Cost.slope
        functions: list[Any] = [cost, cost.slope][: 1 + own_slope]
        found = [
            self._known.behaviour(self.system, (k, shape), f, args) for k, f in enumerate(functions)
        ]
        self._costs += found
        return Opaque(cost, tuple(each.key for each in found))

    def _regulariser(self, regulariser: Regulariser) -> Opaque:
        function = functools.partial(regulariser, self.system)
        found = self._known.behaviour(self.system, Regulariser, function, lambda: [self._known.x])
        return Opaque(regulariser, found.key)

    def _kept(self, purpose: Any, settings: Any, make: Callable[[], Any]) -> Any:
        """The same object as at the last update, if the settings are equal: a plan goes by that."""
        last = self._gridding.kept.get(purpose)
        if last is None or last[0] != settings:
            with torch.inference_mode(False):
                last = self._gridding.kept[purpose] = settings, make()
        return last[1]

    def _fail(self, solution: Solution, name: str | Callable[[Tree], str]) -> None:
        for label, function in self._gridding.functions.items():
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
                reason = f"The {run} run diverged at t = {float(self.times[point]):.4g}"
                if self.members is None:
                    raise DivergenceError(f"{reason}; {REMEDY}.")
                self.failed.setdefault(member, reason)
