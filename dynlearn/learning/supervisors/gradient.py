"""The cost's gradient, twice: as a supervisor, by the adjoint, and by differentiating a run."""

import dataclasses

import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.errors import require_positive
from dynlearn.learning.arguments import AnyTrial, one_each, solver_or_default
from dynlearn.learning.rule import (
    Contrast,
    action,
    constrained,
    penalty,
    project_and_bias,
    require_target,
)
from dynlearn.learning.simulate import FreeFlow, free_run
from dynlearn.learning.staging import Stage, add, stage
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver, reference
from dynlearn.solvers.problem import Flow, Values
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import ideal
from dynlearn.trial import Trial


class AdjointFlow(Flow):
    """-dr/dt = J' r + dc/dx, from r(T) = 0, along the free run `u["free"]`; J is dF/dx."""

    def __init__(self, system: System, laid_out: Stage, records: bool) -> None:
        self.system, self.stage, self.records = system, laid_out, records
        self.key = laid_out.key(type(self), records)

    def feedback(self, r: Tensor, u: Values) -> Tensor:
        """J' r."""
        pull = torch.func.vjp(lambda x: self.system(u["t"], x), u["free"])[1]
        return pull(r)[0]

    def field(self, y: Tensor, u: Values) -> Tensor:
        rate = self.feedback(y, u)
        return -self.stage.unheld(rate if self.stage.impulsive else self._with_error(rate, u), u)

    def jump(self, y: Tensor, u: Values) -> Tensor:
        return self._with_error(y, u) if self.stage.impulsive else y

    def action(self, y: Tensor, u: Values) -> Tensor:
        return action(self.system, self.stage, u["free"], -y, u, mechanical=False)

    def _with_error(self, r: Tensor, u: Values) -> Tensor:
        return add(r, u["outputs"], self.stage.error(u["free"], u))


class GradientSupervisor(Supervisor):
    """Clamps every node at xF - eta r, with r the adjoint; the local rule then gives -dC/dw.

    It is not causal: it is the yardstick for supervisors that are.

    Args:
        eta: Scales the clamped run that is returned. The update does not depend on it.
        keep_runs: Return the two trajectories.
    """

    takes_ensembles = True
    _finish = staticmethod(project_and_bias)

    def __init__(self, eta: float = 1e-3, keep_runs: bool = True) -> None:
        require_positive("eta", eta)
        self.eta, self.keep_runs = eta, keep_runs

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        module, laid_out = stage(system, trial, solver)
        require_target(laid_out)
        run = free_run(module, laid_out, solver, measured=True)
        flow, constants = self._adjoint(system, laid_out)
        start = torch.zeros_like(laid_out.start)
        adjoint = laid_out.solve(
            solver, flow, start, constants, {"free": run.states}, backward=True
        )
        failed = laid_out.failures(adjoint, lambda _: "clamped (adjoint)") | run.failed
        contrast = Contrast(
            self._finish(module, adjoint.update), run.cost, run.times, failed=failed
        )
        contrast._fused = solver.fused
        if adjoint.records is not None:
            contrast.free = run.states
            contrast.clamped = torch.sub(run.states, adjoint.records, alpha=self.eta)
        return contrast

    def _adjoint(self, system: System, laid_out: Stage) -> tuple[AdjointFlow, Values]:
        return AdjointFlow(unstack(system)[0], laid_out, self.keep_runs), {}


class UnbiasedGradient(GradientSupervisor):
    """-dC/dw to measure alignment against: without the bias that a device adds to its updates."""

    _finish = staticmethod(constrained)


class _ObjectiveFlow(FreeFlow):
    records = False

    def cost(self, y: Tensor, u: Values) -> Tensor:
        return super().cost(y, u) - penalty(self.system, self.stage, self.record(y, u).detach(), u)


def exact_gradient(
    system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None
) -> dict[str, Tensor]:
    """dC/dw of the ideal model, by `torch.func.grad` through torchdiffeq's steps.

    It shares no mathematics with `GradientSupervisor`, which is the fast way to the same vector
    (negated). torch.func cannot follow an adaptive method, so rk4 at the same dt stands in for one.
    """
    solver = solver_or_default(solver)
    if isinstance(system, Ensemble):
        pairs = zip(system, one_each(trial, len(system)), strict=True)
        parts = [exact_gradient(member, own, solver) for member, own in pairs]
        return {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
    if solver.method in reference.ADAPTIVE:
        solver = dataclasses.replace(solver, method="rk4")
    with torch.inference_mode(False):
        model, laid_out = stage(ideal(system), trial, solver)
        require_target(laid_out)
        problem = laid_out.problem(_ObjectiveFlow(model, laid_out), laid_out.start)

        def cost() -> Tensor:
            solution = reference.solve(problem, solver.method, solver.rtol, solver.atol)
            laid_out.failures(solution, lambda _: "free")
            return solution.cost

        tunables = {name: w.detach() for name, w in model.tunables().items()}
        return constrained(model, torch.func.grad(lambda w: call_with(model, w, cost))(tunables))
