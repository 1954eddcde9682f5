"""The trace supervisor: of the adjoint, only what a node can know.

With J = dF/dx, outputs o and other nodes a:

    -dr_o/dt = J_oo r_o + dc/dx_o          -dr_a/dt = J_aa r_a + sum_o J_oa r_o

It extends RFLO (Murray 2019) and e-prop (Bellec et al. 2020) from neurons to any field.
"""

import weakref
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.learning.neighbourhood import Neighbourhood
from dynlearn.learning.rule import Contrast, project_and_bias, require_target
from dynlearn.learning.staging import Stage, stage
from dynlearn.learning.supervisors.eligibility import EligibilityFlow, incidence
from dynlearn.learning.supervisors.gradient import AdjointFlow, GradientSupervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.fused import TRACE_LOCK
from dynlearn.solvers.problem import Values
from dynlearn.systems import System
from dynlearn.systems.ensemble import unstack
from dynlearn.trial import Trial


class TraceSupervisor(GradientSupervisor):
    """Causal and local, and it reaches hidden weights one hop from the outputs.

    Args:
        random_feedback: Send the outputs' errors back through fixed random couplings, on the same
            edges, instead of the true ones. No weight then has to be transported.
        online: Compute the update forward in time, with explicit eligibility traces, as a device
            would. Memory then does not grow with the duration. The default gives the same update
            more cheaply, backward in time.
        feedback_scale: The SD of the random couplings.
        seed: Draws them.
        eta: Scales the clamped run that is returned. The update does not depend on it.
        keep_runs: Return the two trajectories. The online form has none.
    """

    def __init__(
        self,
        random_feedback: bool = False,
        online: bool = False,
        feedback_scale: float = 1.0,
        seed: int = 0,
        eta: float = 1e-3,
        keep_runs: bool = True,
    ) -> None:
        super().__init__(eta, keep_runs)
        require_positive("feedback_scale", feedback_scale)
        self.random_feedback, self.online = random_feedback, online
        self.feedback_scale, self.seed = feedback_scale, seed

    def _stacks_members(self) -> bool:
        return not self.online  # members' graphs give them different numbers of traces

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        if not self.online:
            return super().contrast(system, trial, solver)
        _, laid_out = stage(system, trial, solver)
        require_target(laid_out)
        near = self._neighbourhood(system)
        if near.branches:
            raise InputError(
                "Online traces cannot follow a field that branches on a tensor's value; "
                "use torch.where, or online=False."
            )
        if near.incidence is None:
            near.keep_incidence(system, incidence(system))
        assert near.incidence is not None
        flow = EligibilityFlow(system, laid_out, near)
        shape = tuple(laid_out.start.shape)
        noise = laid_out.noise(system, shape, "dynamics_noise", "measurement_noise")
        constants = {**near.constants, **near.incidence}
        solution = laid_out.solve(solver, flow, flow.start(), constants, noise)
        laid_out.failures(solution, lambda _: "free")
        update = project_and_bias(system, solution.update)
        return Contrast(update, solution.cost, laid_out.grid.times, _fused=solver.fused)

    def _adjoint(self, system: System, laid_out: Stage) -> tuple[AdjointFlow, Values]:
        near = self._neighbourhood(system)
        return _TruncatedFlow(unstack(system)[0], near, laid_out, self.keep_runs), near.constants

    def _neighbourhood(self, system: Any) -> Neighbourhood:
        feedback = (self.feedback_scale, self.seed) if self.random_feedback else None
        known = _NEIGHBOURHOODS.setdefault(system, {})
        with TRACE_LOCK:
            if feedback not in known or not known[feedback].fits(system):
                with torch.inference_mode(False):
                    known[feedback] = Neighbourhood(system, feedback)
        return known[feedback]


_NEIGHBOURHOODS: weakref.WeakKeyDictionary[Any, dict[Any, Neighbourhood]] = (
    weakref.WeakKeyDictionary()
)


class _TruncatedFlow(AdjointFlow):
    def __init__(self, system: System, near: Neighbourhood, laid_out: Stage, records: bool) -> None:
        super().__init__(system, laid_out, records)
        self.near, self.key = near, (self.key, near.key)

    def feedback(self, r: Tensor, u: Values) -> Tensor:
        system, x = self.system, u["free"]
        by_node = r.unflatten(-1, (system.order, 1, system.nodes))
        decay = (self.near.decay(system, x, u) * by_node).sum(-3).flatten(-2)
        output = self.near.is_output(system, x, u)
        return decay + (1 - output) * self.near.hop(system, x, u)(output * r)
