"""The paper's forward supervisor: push the outputs, and let physics carry the push on."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_choice
from dynlearn.learning.arguments import positive_values
from dynlearn.learning.device import Device, measured_contrast
from dynlearn.learning.rule import Contrast, action, project_and_bias, require_target
from dynlearn.learning.staging import Stage, add, put, stage
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.problem import Flow, Values
from dynlearn.systems import System
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.trial import Trial

_LEAST_ETA_IN_FLOAT32 = 0.01
_BLAS_SIZE = 32**3  # multiplications in a dense field; below this, compiled code calls no BLAS


class ForwardSupervisor(Supervisor):
    """Causal, and without any gradient information: it reads and pushes the outputs alone.

    Args:
        eta: The size of the push; for an ensemble, one value or one for each member.
        form: "nudge" adds the force -eta dc/dx to the outputs. "clamp" holds them at
            xF - eta dc/dx. Both read the error on the free run.
        centred: Contrast a run pushed by +eta with one pushed by -eta. That takes one run more,
            and removes the bias of a finite eta to first order.
        keep_runs: Return the two trajectories. The update is summed during the run, so without
            them memory does not grow with the duration.
        device: Make the runs on this device. The system is then only its model, for dF/dw.
    """

    def __init__(
        self,
        eta: float | Sequence[float] = 1e-3,
        form: str = "nudge",
        centred: bool = False,
        keep_runs: bool = True,
        device: Device | None = None,
    ) -> None:
        require_choice("form", form, ("nudge", "clamp"))
        self.eta, self.form, self.centred, self.keep_runs = eta, form, centred, keep_runs
        if len(self._etas()) > 1 and device is not None:
            raise InputError("A device is one system; give it one eta.")
        self.device, self.takes_ensembles = device, device is None
        if device is not None and form == "clamp" and not device.can_hold:
            raise InputError('This device cannot hold a node, as a clamp must; use form="nudge".')

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        module, laid_out = stage(system, trial, solver)
        etas, signs = self._etas(), (0.0, 1.0, -1.0)[: 2 + self.centred]
        require_pushable(module, laid_out, self.form)
        if self.device is not None:
            pushes = [etas[0] * sign for sign in signs[1:]]
            contrast = measured_contrast(self.device, system, trial, solver, pushes, self.form)
            return contrast if self.keep_runs else replace(contrast, free=None, clamped=None)
        if laid_out.start.dtype != torch.float64 and min(etas) < _LEAST_ETA_IN_FLOAT32:
            warnings.warn(
                f"eta = {min(etas):g} magnifies the rounding of {laid_out.start.dtype}; use "
                f"float64, or an eta of {_LEAST_ETA_IN_FLOAT32} or more.",
                stacklevel=2,
            )
        eta = laid_out.per_member(
            "eta",
            lambda: torch.tensor([[[[e * s]] for s in signs] for e in etas], dtype=torch.float64),
            (etas, signs),
        )
        start = laid_out.stacked_start(len(signs))
        shape = tuple(start.shape)[-3:]
        noise = laid_out.noise(module, shape, "dynamics_noise", "measurement_noise")
        # Small compiled fields treat every row alike, and levelling would cost them up to a sixth.
        levels = not solver.fused or math.prod(shape) * shape[-1] >= _BLAS_SIZE
        flow = _PairFlow(module, laid_out, self.form == "clamp", self.keep_runs, levels)
        solution = laid_out.solve(solver, flow, start, {"eta": eta}, noise)
        failed = laid_out.failures(
            solution, lambda y: "clamped" if y[0].isfinite().all() else "free"
        )
        free, clamped = (
            (None, None) if solution.records is None else solution.records.unbind(-3)[:2]
        )
        update = project_and_bias(module, solution.update)
        times = laid_out.grid.times
        return Contrast(update, solution.cost, times, free, clamped, failed, _fused=solver.fused)

    def _etas(self) -> tuple[float, ...]:
        return positive_values("eta", self.eta)


def require_pushable(system: System, laid_out: Stage, form: str) -> None:
    require_target(laid_out)
    if laid_out.grid.jumps[-1:] == [laid_out.grid.points - 2]:
        raise InputError(
            "The target's last instant is the end of the run, so its nudge has no time to act and "
            "the forward update is zero; make the run longer than the last instant."
        )
    if form == "clamp" and system.order == 2:
        raise InputError('A second-order system is pushed by forces; use form="nudge".')


class _PairFlow(Flow):
    """The free run and the clamped ones as one state, of shape (runs, batch, nodes).

    They so share every step and stage, and no difference in integration is divided by eta.
    `u["eta"]` has each run's push: zero for the free run, which comes first.
    """

    def __init__(
        self, system: System, laid_out: Stage, clamps: bool, records: bool, levels: bool
    ) -> None:
        self.system, self.stage, self.clamps, self.records = system, laid_out, clamps, records
        self.levels = levels
        self.key = laid_out.key(type(self), clamps, records, levels)

    def field(self, y: Tensor, u: Values) -> Tensor:
        x = self._state(y, u)
        dx = self.stage.velocity(self.system, x, u)
        if self.levels:
            dx = self._levelled(dx, x)
        return dx if self.clamps or self.stage.impulsive else self._nudged(dx, x, u)

    def jump(self, y: Tensor, u: Values) -> Tensor:
        if not self.stage.impulsive:
            return self._state(y, u)  # a clamp that lets go leaves the output where it held it
        return self._clamped(y, u) if self.clamps else self._nudged(y, y, u)

    def record(self, y: Tensor, u: Values) -> Tensor:
        return self.stage.measured(self.system, self._state(y, u), u)

    def cost(self, y: Tensor, u: Values) -> Tensor:
        return self.stage.cost(self.record(y, u)[0], u)

    def action(self, y: Tensor, u: Values) -> Tensor:
        x, eta = self.record(y, u).detach(), u["eta"]
        other = 2 if len(x) == 3 else 0
        response = (x[1] - x[other]) * (1 / (eta[1] - eta[other]))
        return action(self.system, self.stage, x[0], response, u, mechanical=True)

    def _state(self, y: Tensor, u: Values) -> Tensor:
        x = self.stage.hold(y, u)
        if not self.clamps or self.stage.impulsive:
            return x
        assert self.stage.target is not None
        return self._clamped(x, u, None if self.stage.target.window is None else u["gate"] > 0.5)

    def _levelled(self, dx: Tensor, x: Tensor) -> Tensor:
        """Equal states get equal rates. BLAS and vector code round a row by where it stands."""
        imperfections = imperfections_of(self.system)
        if imperfections is not None and imperfections.level("dynamics_noise"):
            return dx
        return torch.where((x - x[0]).abs().sum(-1, keepdim=True) == 0, dx[0], dx)

    def _free(self, x: Tensor, u: Values) -> Tensor:
        return self.stage.measured(self.system, x, u)[0]

    def _nudged(self, pushed: Tensor, x: Tensor, u: Values) -> Tensor:
        return add(pushed, u["pushed"], -u["eta"] * self.stage.error(self._free(x, u), u))

    def _clamped(self, x: Tensor, u: Values, when: Tensor | None = None) -> Tensor:
        free = self._free(x, u)
        held = self.stage.outputs(free, u) - u["eta"] * self.stage.error(free, u)
        clamped = u["eta"] != 0 if when is None else (u["eta"] != 0) & when
        return put(x, u["outputs"], torch.where(clamped, held, self.stage.outputs(x, u)))
