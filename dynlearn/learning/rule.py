"""The one local rule, for every system and supervisor:

dw / alpha = integral (xC - xF) / eta . dF/dw (xF, t) dt  -  integral dc/dw dt
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.learning.arguments import AnyTrial, solver_or_default
from dynlearn.learning.staging import Stage, stage
from dynlearn.solvers import Solver
from dynlearn.solvers.problem import Flow, Values
from dynlearn.systems import Ensemble, System
from dynlearn.systems.constraints import constraints_of
from dynlearn.systems.imperfections import imperfections_of


@dataclass
class Contrast:
    """What a supervisor found: dw / alpha for each tunable, and the free run's cost.

    `free` and `clamped` have shape (times, batch, nodes), or are None if the runs were not kept.
    For an ensemble every tensor has the members' axis too (in the runs, after the times), and
    `failed` says why any members diverged; their updates are NaN.
    """

    update: dict[str, Tensor]
    cost: Tensor
    times: Tensor | None = None
    free: Tensor | None = None
    clamped: Tensor | None = None
    failed: dict[int, str] = field(default_factory=dict)
    _fused: bool = field(default=False, repr=False, kw_only=True)  # the step may be compiled too


def action(
    system: System, laid_out: Stage, free: Tensor, response: Tensor, u: Values, mechanical: bool
) -> Tensor:
    """One point's share of a number whose gradient in w is the rule. `response` is (xC - xF)/eta.

    `system` is called directly, so it is the ideal model that is differentiated. A `mechanical`
    response came from a force on the velocities: its positions then pair with the accelerations.
    """
    velocity, response = system(u["t"], free), laid_out.unheld(response, u)
    if mechanical and system.order == 2:
        velocity, response = velocity[..., system.nodes :], response[..., : system.nodes]
    return (response * (u["dt"] / laid_out.batch) * velocity).sum() + penalty(
        system, laid_out, free, u
    )


def penalty(system: System, laid_out: Stage, free: Tensor, u: Values) -> Tensor | float:
    """The regulariser's part of `action`."""
    if laid_out.regulariser is None:
        return 0.0
    return -u["dt"] * laid_out.regulariser(system, free).mean()


def constrained(
    system: System, update: dict[str, Tensor], in_place: bool = False
) -> dict[str, Tensor]:
    """The update of the parameters that really exist: masked, and summed over tied entries."""
    constraints = constraints_of(system)
    for name, value in update.items():
        if (constraint := constraints.get(name)) is not None:
            update[name] = constraint.project(value, in_place)
    return update


def project_and_bias(system: System, update: dict[str, Tensor]) -> dict[str, Tensor]:
    """A solver's update, which is overwritten, as the device makes it, with its bias."""
    update = constrained(system, update, in_place=True)
    for part in imperfections_of(system) or ():
        for name, bias in part.bias().items():
            if name in update:
                update[name] = update[name] + bias
    return update


def require_target(laid_out: Stage) -> None:
    if laid_out.target is None:
        raise InputError("The trial has no target, so there is nothing to learn; give it one.")


class _RuleFlow(Flow):
    records = moves = False

    def __init__(self, system: System, laid_out: Stage, mechanical: bool) -> None:
        self.system, self.stage, self.mechanical = system, laid_out, mechanical
        self.key = laid_out.key(type(self), mechanical)

    def cost(self, y: Tensor, u: Values) -> Tensor:
        return self.stage.cost(u["free"], u)

    def action(self, y: Tensor, u: Values) -> Tensor:
        return action(self.system, self.stage, u["free"], u["response"], u, self.mechanical)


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
    """The contrast of two runs that were made elsewhere: by a device, or by your own supervisor.

    Both are sampled at the times of `simulate(system, trial, solver)`. In a second-order system,
    `mechanical` says that the clamped run was pushed by a force, as a physical one is.
    """
    require_positive("eta", eta)
    solver = solver_or_default(solver)
    module, laid_out = stage(system, trial, solver)
    wanted = (laid_out.grid.points, *laid_out.start.shape)
    if not free.shape == clamped.shape == wanted:
        raise InputError(
            f"The runs have shapes {tuple(free.shape)} and {tuple(clamped.shape)}; the local rule "
            f"needs (times, batch, nodes) = {wanted}, on the solver's grid."
        )
    free, clamped = free.detach().to(laid_out.start), clamped.detach().to(laid_out.start)
    series = {"free": free, "response": (clamped - free) / eta}
    flow = _RuleFlow(module, laid_out, mechanical)
    solution = laid_out.solve(solver, flow, torch.zeros_like(laid_out.start), series=series)
    update = project_and_bias(module, solution.update)
    return Contrast(update, solution.cost, laid_out.grid.times, free, clamped)
