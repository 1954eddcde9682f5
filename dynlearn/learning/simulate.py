"""The free run: inputs only, no supervisor."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dynlearn.learning.arguments import AnyTrial, solver_or_default
from dynlearn.learning.staging import Stage, stage
from dynlearn.solvers import Solver
from dynlearn.solvers.problem import Flow, Values
from dynlearn.systems import Ensemble, System


@dataclass
class Run:
    """`states` has shape (times, batch, nodes); an ensemble's has the members after the times.

    A time at which the state may jump stands twice. `failed` says why any members diverged.
    """

    times: Tensor
    states: Tensor
    cost: Tensor
    failed: dict[int, str] = field(default_factory=dict)

    def at(self, time: float) -> Tensor:
        """The state at the point of the grid nearest to `time`."""
        return self.states[int(torch.argmin((self.times - time).abs()))]


class FreeFlow(Flow):
    learns = False

    def __init__(self, system: System, laid_out: Stage, measured: bool = False) -> None:
        self.system, self.stage, self.measures = system, laid_out, measured
        self.key = laid_out.key(type(self), measured)

    def field(self, y: Tensor, u: Values) -> Tensor:
        return self.stage.velocity(self.system, self.stage.hold(y, u), u)

    def record(self, y: Tensor, u: Values) -> Tensor:
        x = self.stage.hold(y, u)
        return self.stage.measured(self.system, x, u) if self.measures else x

    def cost(self, y: Tensor, u: Values) -> Tensor:
        return self.stage.cost(self.record(y, u), u)


def simulate(system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None) -> Run:
    """Run a trial without a supervisor. The states are the true ones, free of measurement noise."""
    solver = solver_or_default(solver)
    return free_run(*stage(system, trial, solver), solver)


def free_run(system: System, laid_out: Stage, solver: Solver, measured: bool = False) -> Run:
    kinds = ("dynamics_noise", "measurement_noise")[: 1 + measured]
    noise = laid_out.noise(system, tuple(laid_out.start.shape[-2:]), *kinds)
    flow = FreeFlow(system, laid_out, measured)
    solution = laid_out.solve(solver, flow, laid_out.start, series=noise)
    failed = laid_out.failures(solution, lambda _: "free")
    assert solution.records is not None
    return Run(laid_out.grid.times, solution.records, solution.cost, failed)
