"""The paper's forward supervisor: push the outputs, and let physics carry the push on."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_choice
from dynlearn.learning.arguments import one_eta, positive_values
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, DeviceTrial
from dynlearn.learning.drive import Drive, FreeFlow, Port
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.local_rule import local_rule, rule_on
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.supervisor import Carried, Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Solution
from dynlearn.solvers.plan import Plan
from dynlearn.supervisors.push_size import DEFAULT_ETA, check_eta
from dynlearn.systems import System
from dynlearn.trial import Trial

_PUSH, _HOLD = Needs(push=True), Needs(hold=True)
_SIGNS = 0.0, 1.0, -1.0  # of each run's push
_PARTED = 0.1  # of the free run's size, beyond which a clamped run is no small response to a push


class ForwardSupervisor(Supervisor):
    """The paper's supervisor: it pushes the outputs, and lets the physics carry the push on.

    The push is Eq. 19 of the paper, and the update is then Eq. 20. It is causal, and uses no
    gradient information. Both forms read the error `dc/dx` on the free run xF. On a steady trial,
    the nudge is equilibrium propagation and the clamp is coupled learning.

    Args:
        eta: The size of the push, 1e-3 by default.
        form: "nudge" adds the force `-eta dc/dx` to the outputs. "clamp" holds them at
            `xF - eta dc/dx`. In time, a second-order system refuses the clamp.
        centred: Contrast a run pushed by +eta with one pushed by -eta. That takes one run more, and
            removes the bias of a finite eta to first order.
        keep_runs: Return the two trajectories. The update is summed during the run, so without them
            memory does not grow with the duration.
        device: Make the runs on this device. The system is then only its model, for dF/dw.
    """

    _part_elements = math.inf

    def __init__(
        self,
        eta: float | Sequence[float] = DEFAULT_ETA,
        form: str = "nudge",
        centred: bool = False,
        keep_runs: bool = True,
        device: Device | None = None,
    ) -> None:
        require_choice("form", form, ("nudge", "clamp"))
        self.eta, self.form, self.centred, self.keep_runs = eta, form, centred, keep_runs
        if len(positive_values("eta", eta)) > 1 and device is not None:
            raise InputError("A device is one system; give it one eta.")
        self.device = device
        self._require_holds()

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return _HOLD if self.form == "clamp" else _PUSH

    @property
    def runs(self) -> int:  # type: ignore[override]
        return 2 + (self.centred or (self.form == "clamp" and self.device is not None))

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded, eta = GriddedTrial(system, trial, solver, self.needs), one_eta(self.eta)
        self._require_pushable(gridded)
        signs = _SIGNS[: 2 + self.centred]
        if self.device is not None:
            contrast = self._measured(system, trial, solver, [eta * s for s in signs[1:]])
            return contrast if self.keep_runs else replace(contrast, free=None, clamped=None)
        if gridded.steady:
            contrast, runs = self._at_rest(gridded, [eta * s for s in signs[1:]]), None
        else:
            contrast, solution = self._paired(gridded, None, self.keep_runs)
            runs = solution.final if solution.records is None else solution.records
        check_eta(self, gridded, contrast, lambda s: s.contrast(system, trial, solver), runs)
        if not self.keep_runs:
            contrast.free = contrast.clamped = None
        return contrast

    def continued(
        self, gridded: GriddedStretch, carried: Carried | None
    ) -> tuple[Contrast, Carried]:
        """The clamped run goes on beside the free one, and is never put back onto it."""
        self._require_pushable(gridded)
        push = [one_eta(self.eta), self.form, self.centred]
        if fresh := carried is None or carried["push"] != push:
            runs = gridded.stacked_start(2 + self.centred)
            carried = {"push": push, "runs": runs, "size": 0.0, "parted": False}
        assert carried is not None
        contrast, solution = self._paired(gridded, carried["runs"], True)
        if fresh:
            check_eta(self, gridded, contrast, lambda s: s.continued(gridded, None)[0])
        free, clamped = gridded.drive.unheld(solution.final)[:2]
        size = max(carried["size"], float(solution.records.abs().max()))  # type: ignore[union-attr]
        parted = float((clamped - free).abs().max()) > _PARTED * size
        if parted and not carried["parted"]:
            warnings.warn(
                f"By t = {float(gridded.times[-1]):.4g} the clamped run has parted from the free "
                "one, so the update is no response to a small push. Lower eta; or, if the system "
                "is chaotic, noisy or slow to forget, use the relay.",
                stacklevel=1,
            )
        now = {"runs": solution.final, "size": size, "parted": parted or carried["parted"]}
        return contrast, carried | now

    def _paired(
        self, gridded: GriddedTrial, start: Tensor | None, records: bool
    ) -> tuple[Contrast, Solution]:
        """From the stacked starts of the free run and the clamped ones, or else the trial's."""
        signs, outside = _SIGNS[: 2 + self.centred], gridded.learns_outside_field
        eta = one_eta(self.eta) * gridded.start.new_tensor(signs).view(-1, 1, 1)
        drive = gridded.noisy_drive(len(signs))
        flow = _PairFlow(
            drive, eta, self.form == "clamp", records or outside, drive.masses(gridded.system)
        )
        plain = start is None and drive is gridded.drive and not drive.regularised
        if plans := plain and gridded.around_target():
            solution = _from_first_push(gridded, flow, *plans)
        else:
            start = gridded.stacked_start(len(signs)) if start is None else start
            solution = gridded.solve(flow, start, name=_diverged)
        free = clamped = response = None
        if solution.records is not None:
            free, clamped = solution.records.unbind(-3)[:2]
            response = flow.response(solution.records.movedim(-3, 0)) if outside else None
        return gridded.contrast(solution.update, solution.cost, free, clamped, response), solution

    def _at_rest(self, gridded: GriddedTrial, etas: list[float]) -> Contrast:
        """The free state, and from there a clamped state for each of `etas`."""
        run: Any = gridded.solve(FreeFlow(gridded.noisy_drive()), gridded.start)
        free, masses = run.records, gridded.drive.masses(gridded.system)
        error = gridded.along(Drive.error, free)[0]

        def clamped(eta: float) -> Any:
            drive = gridded.noisy_drive()
            if self.form == "clamp":
                held = Port(drive.outputs, drive.output(free[0]) - eta * error)
                still = [Port(drive.pushed, 0 * error)] if drive.layout.velocities else []
                drive = replace(drive, holds=[*drive.holds, *still, held])
            else:
                push = -eta * (error if masses is None else error / drive.output(masses))
                drive = replace(drive, forces=[*drive.forces, Port(drive.pushed, push)])
            return gridded.solve(FreeFlow(drive), run.final, name="clamped").records

        runs = [*map(clamped, etas)]
        response = (runs[0] - free if len(runs) == 1 else (runs[0] - runs[1]) / 2) / etas[0]
        response = response if masses is None else response * masses
        return rule_on(gridded, free, runs[0], response, mechanical=True)

    def _require_holds(self) -> None:
        if self.device is not None and self.form == "clamp" and not self.device.can_hold:
            raise InputError('This device cannot hold a node, as a clamp must; use form="nudge".')

    def _require_pushable(self, gridded: GriddedTrial) -> None:
        self._require_holds()
        if gridded.ends_at_instant:
            raise InputError(
                "The target's last instant is the end of the run, so its nudge has no time to act "
                "and the forward update is zero; make the run longer than the last instant."
            )
        if self.form == "clamp" and getattr(gridded.solver.method, "implicit", False):
            raise InputError('Of the implicit schemes, only "ros2" follows a clamp; use that.')
        if self.form == "clamp" and gridded.layout.velocities and not gridded.steady:
            raise InputError('A second-order system is pushed by forces; use form="nudge".')

    def _measured(
        self, system: System, trial: Trial, solver: Solver, etas: list[float]
    ) -> Contrast:
        """A free run on the device, a clamped run for each of `etas`, and the rule on them."""
        assert self.device is not None and trial.target is not None
        played, target = DeviceTrial(self.device, system, trial, solver), trial.target
        lets_go = target.times or (target.window and target.window[1] < trial.duration)
        if self.form == "clamp" and lets_go:
            raise InputError('A device holds a node to the end of the run; use form="nudge" here.')
        played.coverage.require_responses("forward")
        free = played.play()
        error = played.at_points(Drive.error, free)
        if self.form == "clamp":
            outputs = played.at_points(Drive.output, free)
            runs = [played.play(hold=outputs - eta * error) for eta in etas]
            if len(runs) == 1:
                # A held node follows its samples, not the curve between them. Against the free run
                # that slip would be divided by eta; against a hold without a push, it cancels.
                runs = [free + runs[0] - played.play(hold=outputs)]
        else:
            if target.times:  # a triangular pulse of the impulse's area, one sample wide
                error = error * played.pulses()[:, None, None]
            if (masses := played.gridded.drive.masses(system)) is not None:
                error = error / played.gridded.drive.output(masses)
            runs = [played.play(force=-eta * error) for eta in etas]
        clamped = runs[0] if len(runs) == 1 else free + (runs[0] - runs[1]) / 2
        return local_rule(
            system, trial, played.filled(free), played.filled(clamped), etas[0], solver
        )


@dataclass
class _PairFlow(Flow):
    """The free run and the clamped ones as one state, of shape (runs, batch, nodes).

    They so share every step and stage, and no difference in integration is divided by eta.
    `eta` has each run's push: zero for the free run, which comes first.
    """

    drive: Drive
    eta: Tensor
    clamps: bool
    records: bool
    masses: Tensor | None

    def response(self, runs: Tensor) -> Tensor:
        """(xC - xF) / eta, weighted by the masses."""
        other = 2 if len(runs) == 3 else 0
        response = (runs[1] - runs[other]) * (1 / (self.eta[1] - self.eta[other]))
        return response if self.masses is None else response * self.masses

    def field(self, system: System, y: Tensor) -> Tensor:
        return self._rates(system, y, self._free(y))

    def linearised(self, system: System, y: Tensor) -> Any:
        """Each run's own Jacobian. The push of the free run on the others is in `lead`.

        A nudge on a node with a mass is not stiff, and is left out.
        """
        drive, free = self.drive, self._free(y)
        linear = drive.linearised(system, lambda y: self._rates(system, y, free), y)
        if drive.impulsive or not (self.clamps or drive.algebraic):
            return linear
        if linear.mass is not None and self.clamps:  # a clamped output in y is a dummy too
            mass = torch.where(self._clamping(), 1.0, drive.output(linear.mass))
            linear = linear._replace(mass=drive.put(linear.mass, drive.outputs, mass))
        return linear.led_by(lambda x: self._rates(system, y, x), free)

    def jump(self, system: System, y: Tensor) -> Tensor:
        if not self.drive.impulsive:
            return self._state(y)  # a clamp that lets go leaves the output where it held it
        free = self.drive.measured(y)[0]
        return self._clamped(y, free) if self.clamps else self._nudged(y, free)

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return self.drive.measured(self._state(y)) if self.records else None

    def cost(self, system: System, y: Tensor) -> Tensor:
        return self.drive.cost(self.drive.measured(self._state(y))[0])

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        x = self.drive.measured(self._state(y)).detach()
        return self.drive.rule_potential(system, x[0], self.response(x))

    def _free(self, y: Tensor) -> Tensor:
        return self.drive.measured(self.drive.hold(y))[0]

    def _rates(self, system: System, y: Tensor, free: Tensor) -> Tensor:
        dx = self.drive.rate(system, self._state(y, free))
        return dx if self.clamps or self.drive.impulsive else self._nudged(dx, free)

    def _state(self, y: Tensor, free: Tensor | None = None) -> Tensor:
        x = self.drive.hold(y)
        if not self.clamps or self.drive.impulsive:
            return x
        return self._clamped(x, self._free(y) if free is None else free)

    def _nudged(self, pushed: Tensor, free: Tensor) -> Tensor:
        drive = self.drive  # Eq. 19: the nudge is -dc/dx, at the outputs only
        error = drive.error(free)
        error = error if self.masses is None else error / drive.output(self.masses)
        return drive.add(pushed, drive.pushed, -self.eta * error)

    def _clamped(self, x: Tensor, free: Tensor) -> Tensor:
        drive = self.drive
        held = drive.output(free) - self.eta * drive.error(free)
        return drive.put(x, drive.outputs, torch.where(self._clamping(), held, drive.output(x)))

    def _clamping(self) -> Tensor:
        window = self.drive.in_window
        return self.eta != 0 if window is None else (self.eta != 0) & (window > 0.5)


@dataclass
class _UnscoredFlow(FreeFlow):
    """The free run before the target first acts."""

    records: bool

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return super().record(system, y) if self.records else None

    def cost(self, system: System, y: Tensor) -> Any:
        return None


def _from_first_push(gridded: GriddedTrial, flow: _PairFlow, before: Plan, after: Plan) -> Solution:
    """Without noise, each clamped run is the free one until it is pushed, and the rule is zero."""
    free = gridded.solve(_UnscoredFlow(flow.drive, flow.records), gridded.start, plan=before)
    runs = len(flow.eta)
    rest = gridded.solve(flow, torch.stack([free.final] * runs), name=_diverged, plan=after)
    if free.records is None or rest.records is None:
        return rest
    return rest._replace(
        records=torch.cat([torch.stack([free.records[:-1]] * runs, 1), rest.records])
    )


def _diverged(runs: Tensor) -> str:
    return "clamped" if runs[0].isfinite().all() else "free"
