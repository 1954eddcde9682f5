"""The cost's gradient, by differentiating a run."""

import dataclasses
import functools

import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.learning.adjoint import StepAdjoint, may_jump
from dynlearn.learning.arguments import solver_or_default
from dynlearn.learning.contrast import Contrast, constrained
from dynlearn.learning.divergence import refuse_run
from dynlearn.learning.drive import FreeFlow
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.members import AnyTrial, checked_trials, trial_of
from dynlearn.learning.parts import over_parts
from dynlearn.learning.refinement import refined
from dynlearn.learning.rest import at_start
from dynlearn.learning.trial_parameters import learned_start, with_gains
from dynlearn.solvers import Solver, reference
from dynlearn.solvers.flow import Leaf, flatten
from dynlearn.solvers.matrices import Linear
from dynlearn.solvers.problem import Problem
from dynlearn.solvers.steady import Equations, Sliced, unheld_rates
from dynlearn.solvers.structure import structure_of
from dynlearn.systems import Ensemble, System
from dynlearn.trial import Trial


class _IdealFlow(FreeFlow):
    def field(self, system: System, y: Tensor) -> Tensor:
        return self.drive.forced(system(self.drive.t, self.drive.hold(y)))

    def linearised(self, system: System, y: Tensor) -> Linear:
        return self.drive.linearised(system, functools.partial(self.field, system), y)

    def record(self, system: System, y: Tensor) -> None:
        return None

    def cost(self, system: System, y: Tensor) -> Tensor:
        return super().cost(system, y) + self.drive.penalty(system, self.drive.hold(y).detach())


class _Rest:
    """Implicit differentiation: one Newton step from a steady state has that state's derivative."""

    def __init__(self, gridded: GriddedTrial) -> None:
        self.gridded, flow = gridded, _IdealFlow(gridded.drive)
        self.x = gridded.solve(flow, gridded.start).final
        moving = gridded.drive.unheld(torch.ones_like(self.x))
        equations = Equations(
            at_start(gridded, flow), Sliced(unheld_rates, 0), 0, moving, torch.ones_like(moving)
        )
        pattern = structure_of(gridded.system, gridded._field).pattern
        with TRACE_LOCK, torch.inference_mode(False), torch.no_grad(), nested_autograd():
            at = equations.balance(gridded.system, self.x, pattern)
        self.moving, self.solve = at.moving, pattern.solver(-at.jacobian)

    def cost(self, flow: _IdealFlow) -> Tensor:
        system, flow = self.gridded.system, at_start(self.gridded, flow)
        return flow.cost(system, self.x + self.solve(self.moving * flow.field(system, self.x)))


def exact_gradient(
    system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None
) -> dict[str, Tensor]:
    """The gradient `+dC/dw` of the ideal model's cost, with the regulariser, by name.

    It differentiates through torchdiffeq's steps. It therefore shares no code with
    `GradientSupervisor`, which is the fast way to the same vector, negated.

    `torch.func` cannot follow an adaptive method, so rk4 at the same `dt` takes the place of one,
    and ros2 takes the place of radau. A steady state is differentiated implicitly.
    """
    solver = refined(system, trial, solver_or_default(solver))
    if isinstance(system, Ensemble):
        trials = checked_trials(trial, len(system))
        parts = [exact_gradient(one, trial_of(trials, k), solver) for k, one in enumerate(system)]
        return {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
    if (trial := trial_of(checked_trials(trial, None), 0)).parts or trial.record is not None:
        zero = torch.zeros(())

        def descent(part: Trial) -> Contrast:
            return Contrast({n: -g for n, g in exact_gradient(system, part, solver).items()}, zero)

        return {name: -w for name, w in over_parts(system, trial, descent).update.items()}
    if solver.adaptive:
        solver = dataclasses.replace(solver, method="ros2" if solver.implicit else "rk4")
    gridded = GriddedTrial(system, trial, solver, Needs(jacobian=True, steps=True))
    solver, rest = gridded.solver, _Rest(gridded) if trial.steady else None
    if rest is None and may_jump(gridded):
        StepAdjoint(gridded, gridded._plain_run()[1])  # which refuses a run across a jump
    trial_grid, tunables = gridded._trial_grid, system.tunables()

    def cost() -> Tensor:
        flow, start = (
            _IdealFlow(with_gains(system, gridded._plain_drive)),
            learned_start(system, trial_grid),
        )
        if rest is not None:
            return rest.cost(flow)
        if gridded.drive.algebraic:  # their first step is too brief for its start to count
            start = start + (gridded.start - start).detach()
        leaves: list[Leaf] = []
        flatten(flow, leaves)
        problem = Problem.of(system, {}, flow, leaves, trial_grid.grid, start)
        solution = reference.solve(problem, solver.method, solver.rtol, solver.atol)
        if solution.failed >= 0:
            refuse_run(gridded, "free", solution.failed, gridded.times)
        return solution.cost

    nested = nested_autograd(gridded._field.behaviour.differentiates)
    with TRACE_LOCK, torch.inference_mode(False), torch.enable_grad(), nested:
        # A trial may hold the parameter itself, which no swap reaches.
        if gridded.learns_outside_field:
            found = torch.autograd.grad(
                cost(), [*tunables.values()], None, True, materialize_grads=True
            )
            first = {w: name for name, w in reversed(tunables.items())}  # of a parameter's names
            slopes = {
                n: g * (first[w] == n) for (n, w), g in zip(tunables.items(), found, strict=True)
            }
            return constrained(system, slopes)
        detached = {name: w.detach() for name, w in tunables.items()}
        return constrained(system, torch.func.grad(lambda w: call_with(system, w, cost))(detached))
