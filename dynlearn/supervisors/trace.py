"""The trace supervisor: of the adjoint, only what a node can know.

With J = dF/dx, outputs o and other nodes a:

    -dr_o/dt = J_oo r_o + dc/dx_o          -dr_a/dt = J_aa r_a + sum_o J_oa r_o

It extends RFLO (Murray 2019) and e-prop (Bellec et al. 2020) from neurons to any field.
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, observed_drive
from dynlearn.learning.drive import Drive
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.jacobian import LocalJacobian
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.supervisor import Carried
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Series
from dynlearn.supervisors.eligibility import EligibilityFlow
from dynlearn.supervisors.gradient import AdjointFlow, GradientSupervisor
from dynlearn.systems import System
from dynlearn.trial import Trial


class TraceSupervisor(GradientSupervisor):
    """Uses only each node's own decay, and one hop back from the outputs.

    It is causal and local, and reaches the hidden weights that lie one hop from the outputs.

    Args:
        random_feedback: Send the outputs' errors back through fixed random couplings, on the same
            edges, instead of the true ones. No weight then has to be transported.
        online: Compute the update forward in time, with explicit eligibility traces, as a device
            would. Memory then does not grow with the duration, but a `forward` that branches on a
            value is refused. The default works backward in time, and gives the same update more
            cheaply, to second order in dt. On a stream the traces are always online.
        feedback_scale: The SD of the random couplings.
        seed: Draws the random couplings.
        eta: Scales the clamped run that is returned. The update does not depend on it.
        keep_runs: Return the two trajectories. The online form has none.
        device: Make the free run on this device, and take the Jacobian from the model along it.
    """

    needs = Needs(jacobian=True, time=True, rates=True)
    _part_elements = math.inf

    def __init__(
        self,
        random_feedback: bool = False,
        online: bool = False,
        feedback_scale: float = 1.0,
        seed: int = 0,
        eta: float = 1e-3,
        keep_runs: bool = True,
        device: Device | None = None,
    ) -> None:
        super().__init__(eta, keep_runs, device)
        require_positive("feedback_scale", feedback_scale)
        self.random_feedback, self.online = random_feedback, online
        self.feedback_scale, self.seed = feedback_scale, seed

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        if not self.online:
            return super().contrast(system, trial, solver)
        gridded = GriddedTrial(system, trial, solver, self.needs)
        if gridded.needs_response:  # which only the backward form has
            return super().contrast(system, trial, solver)
        drive = observed_drive(gridded, trial, self.device)
        flow = self._eligibility(gridded, drive, gridded.learns_outside_field)
        solution = gridded.solve(flow, flow.start(system, gridded.start))
        return replace(
            gridded.contrast(solution.update, solution.cost, solution.records), free=None
        )

    def continued(
        self, gridded: GriddedStretch, carried: Carried | None
    ) -> tuple[Contrast, Carried]:
        flow = self._eligibility(gridded, gridded.noisy_drive(), records=True)
        solution = gridded.solve(flow, flow.resumed(gridded.system, gridded.start, carried))
        contrast = gridded.contrast(solution.update, solution.cost, solution.records)
        return contrast, flow.carried(solution.final)

    def _eligibility(self, gridded: GriddedTrial, drive: Drive, records: bool) -> EligibilityFlow:
        local = self._local(gridded, incidence=True)
        if local.branches:
            raise InputError(
                "Online traces cannot follow a field that branches on a tensor's value; "
                "use torch.where, give a distribution validate_args=False, or set online=False."
            )
        names = tuple(gridded.system.tunables())
        return EligibilityFlow(drive, local, names, records)

    def _adjoint(self, gridded: GriddedTrial, free: Series, records: bool) -> AdjointFlow:
        return _TruncatedFlow(gridded.drive, free, records, self._local(gridded))

    def _local(self, gridded: GriddedTrial, incidence: bool = False) -> LocalJacobian:
        feedback = (self.feedback_scale, self.seed) if self.random_feedback else None
        return LocalJacobian.of(gridded, feedback, incidence)


@dataclass
class _TruncatedFlow(AdjointFlow):
    local: LocalJacobian

    def feedback(self, system: System, r: Tensor) -> Tensor:
        drive, layout, x = self.drive, self.drive.layout, self.free
        by_node = r.unflatten(-1, (layout.count, 1, layout.nodes))
        decay = (self.local.decay(system, drive.t, x) * by_node).sum(-3).flatten(-2)
        output = drive.on_output_nodes(x)
        return decay + (1 - output) * self.local.hop(system, drive.t, x)(output * r)
