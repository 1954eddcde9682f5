"""The local rule on two runs that were made elsewhere."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.arguments import one_eta, solver_or_default
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.drive import Drive
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.members import AnyTrial, checked_trials, each_member, trial_of
from dynlearn.learning.refinement import refined
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.systems import Ensemble, System


@dataclass
class _RuleFlow(Flow):
    drive: Drive
    free: Any
    response: Any
    mechanical: bool

    def cost(self, system: System, y: Tensor) -> Tensor:
        return self.drive.cost(self.free)

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.drive.rule_potential(system, self.free, self.response, self.mechanical)


def local_rule(
    system: System | Ensemble,
    trial: AnyTrial,
    free: Tensor,
    clamped: Tensor,
    eta: float,
    solver: Solver | None = None,
    *,
    mechanical: bool = True,
) -> Contrast:
    """Apply the local rule to two runs made elsewhere: by a device, or by your own supervisor.

        dw / alpha = integral (xC - xF) / eta · dF/dw (xF, t) dt  -  integral dc/dw dt

    The first term is Eq. 12 of the paper, and the second is the regulariser's.

    Args:
        system: The model, which gives dF/dw.
        trial: The trial that both runs played.
        free: The free run xF, at the times of `simulate(system, trial, solver)`.
        clamped: The clamped run xC, at the same times.
        eta: The size of the push that made the clamped run.
        solver: It sets those times; by default `Solver()`.
        mechanical: The clamped run was pushed by a force, as a physical one is. The response is
            then weighted by any `mass_matrix`, and positions are paired with accelerations.
    """
    if isinstance(system, Ensemble):
        trials = checked_trials(trial, len(system))

        def one(k: int, member: System) -> Contrast:
            runs = free[:, k], clamped[:, k]
            return local_rule(
                member, trial_of(trials, k), *runs, eta, solver, mechanical=mechanical
            )

        return each_member(system, one)
    eta, solver = one_eta(eta), refined(system, trial, solver_or_default(solver))
    gridded = GriddedTrial(system, trial, solver)  # type: ignore[arg-type]
    wanted = (len(gridded.times), *gridded.start.shape)
    if not free.shape == clamped.shape == wanted:
        raise InputError(
            f"The runs have shapes {tuple(free.shape)} and {tuple(clamped.shape)}; the local rule "
            f"needs (times, batch, nodes) = {wanted}, on the solver's grid."
        )
    free, clamped = free.detach().to(gridded.start), clamped.detach().to(gridded.start)
    response = (clamped - free) / eta
    if mechanical and gridded.drive.target is not None:
        masses = gridded.drive.masses(system)
        response = response if masses is None else response * masses
    return rule_on(gridded, free, clamped, response, mechanical)


def rule_on(
    gridded: GriddedTrial, free: Tensor, clamped: Tensor | None, response: Tensor, mechanical: bool
) -> Contrast:
    """Sum the rule, and the cost, along a stored run and its `response`, `(xC - xF) / eta`."""
    flow = _RuleFlow(gridded.drive, Series(free), Series(response), mechanical)
    solution = gridded.solve(flow, gridded._no_state)
    return gridded.contrast(solution.update, solution.cost, free, clamped, response, mechanical)
