"""The probe supervisor: each node measures how the outputs respond to a push on it.

The adjoint at a node is the error e = dc/dx, filtered by that response. A node a finds its kernel
K_a by pushing itself with random signs, and listening to the outputs o. With taps h apart,

    r_a(t) = sum_o sum_k K_a[o, k] e_o(t + k h)        and        xC = xF - eta r

Related ideas are node perturbation (Fiete and Seung), weight mirrors (Akrout et al.) and learned
feedback (Lansdell et al.).
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.learning.contrast import Contrast, constrained
from dynlearn.learning.device import Device, DeviceTrial
from dynlearn.learning.drive import Drive, FreeFlow, Port
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.local_rule import rule_on
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.supervisor import Carried, Supervisor
from dynlearn.rule import rule_potential
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.solvers.plan import Plan
from dynlearn.supervisors import kernels, probe_scales
from dynlearn.supervisors.kernels import TapTimes
from dynlearn.systems import System
from dynlearn.trial import Trial

Play = Callable[[Tensor | None], Tensor]  # makes a run, with this dither or free
_MEMORY = ("updates", "kernels", "outputs", "activity", "spacing", "made_for", "longest")


class ProbeSupervisor(Supervisor):
    """Each node learns its own response kernel, from a small dither and a broadcast.

    It needs no Jacobian, no weight transport and no reciprocity, so it can train a directed or
    active device. An update takes a free run and a dithered one. The kernels carry over from one
    update to the next, and the first tens of updates mostly serve to learn them.

    A kernel is the mean response over the runs, so the update is less exact where the response
    depends much on the state. `nonlinear` recovers a part of that.

    Args:
        dither: The force with which each node pushes itself. By default it is a tenth of the rate
            at which the free runs change.
        horizon: How long a response lasts. By default that is measured at the first update, by one
            more run with a kick. On a stream it is five times the model's slowest decay time.
        taps: The number of values in a kernel. By default there are about 32, or more if the run
            changes faster than that. They lie a whole number of steps apart.
        learning: "lms" takes from the broadcast what the kernels predict, which needs one summing
            wire for each output. "hebbian" needs nothing but the broadcast, and is noisier.
        nonlinear: Give each node a second kernel, for how its response changes as its own state
            grows, as when it saturates. It needs "lms".
        seed: Draws the dither's signs.
        eta: Scales the clamped run that is returned. The update does not depend on it.
        keep_runs: Return the two trajectories.
        device: Make the runs on this device. The system is then only its model, for dF/dw.

    Attributes:
        kernels: `[a, o, k]` is the mean response of `outputs[o]`, k taps after a unit force acted
            on node a for one tap. Any second kernels follow the first. It is None at the start.
        outputs: The places in the state of all the outputs that trials have had.
    """

    needs = Needs(time=True)
    runs = 2
    warm_up = 100

    def __init__(
        self,
        dither: float | None = None,
        horizon: float | None = None,
        taps: int | None = None,
        learning: str = "lms",
        nonlinear: bool = False,
        seed: int = 0,
        eta: float = 1e-3,
        keep_runs: bool = True,
        device: Device | None = None,
    ) -> None:
        for name, value in {"dither": dither, "horizon": horizon, "eta": eta}.items():
            require_positive(name, 1.0 if value is None else value)
        require_count("taps", 1 if taps is None else taps)
        require_choice("learning", learning, ("lms", "hebbian"))
        if nonlinear and learning != "lms":
            raise InputError('Only learning="lms" can tell nonlinear\'s two kernels apart; use it.')
        require_count("seed", seed, least=0)
        self.dither, self.horizon, self.taps, self.learning = dither, horizon, taps, learning
        self.seed, self.eta, self.keep_runs, self.device = seed, eta, keep_runs, device
        self.nonlinear, self.updates = nonlinear, 0
        self.kernels: Any = None
        self.outputs: Any = None
        self.activity: Any = None  # the free runs' mean square rate, and their mean square
        # The time between taps is text: a number in the memory could not set a compiled shape.
        self.spacing = self.made_for = ""
        self.longest = "inf"  # of a trial, if the horizon was measured on one that cut it short

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _MEMORY}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _MEMORY})

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        play, pushable = self._player(gridded, trial)
        # 1. Run free.
        free = play(None)
        self._prepare(gridded, free, play, pushable)
        taps = TapTimes(gridded.times, float(self.spacing), free)
        # 2. Run again, while each node pushes itself with a random sign in each tap.
        shape, seed = (taps.count, *pushable.shape), self.seed
        signs = gridded.draw(lambda count: _signs([seed, count], shape), self.updates) * pushable
        size, gates = self._size_and_gates(gridded, taps, free)
        push = signs * size
        # 3. Learn the kernels from the outputs' difference, and 4. filter the error with them.
        r = self._adjoint(gridded, taps, free, play(taps.spread(push)), push, gates)
        contrast = self._rule(gridded, free, taps.spread(r))
        return contrast if self.keep_runs else replace(contrast, free=None, clamped=None)

    def continued(
        self, gridded: GriddedStretch, carried: Carried | None
    ) -> tuple[Contrast, Carried]:
        """The dithered run goes on beside the free one. An error meets the recent states."""
        own = copy.copy(self)
        own.load_state_dict(self.state_dict() if carried is None else carried["memory"])
        drive, pushable = gridded.noisy_drive(2), _pushable(gridded)
        starts = [gridded.start, gridded.start if carried is None else carried["dithered"]]

        def play(force: Tensor | None) -> Tensor:
            k = int(force is not None)
            run = _solved(gridded, _of_run(drive, k), starts[k], force)
            finals.append(run.final)
            return run.records

        finals: list[Tensor] = []
        free = play(None)
        fresh = own._prepare(gridded, free, play, pushable) or carried is None
        count = own.kernels.shape[-1]
        taps = TapTimes(gridded.times, float(own.spacing), free, before=count)
        past: Any = {"times": gridded.times[:1], "free": free[:1]} if fresh else carried
        # A tap keeps its dither across a cut, and a new tap's signs go by its number.
        size, gates = own._size_and_gates(gridded, taps, free)
        known = free.new_zeros(count, *pushable.shape) if fresh else past["push"]
        gates = gates if fresh else torch.cat([past["gates"], gates[len(known) :]])
        numbers = range(taps.first + len(known), taps.first + taps.count)
        drawn = np.array([_signs([own.seed, 0, k], pushable.shape) for k in numbers])
        signs = free.new_tensor(drawn).view(-1, *pushable.shape) * pushable
        push = torch.cat([known, signs * size])
        share = min(1.0, float(taps.cover.sum()) / count)
        r = own._adjoint(gridded, taps, free, play(taps.spread(push)), push, gates, share)
        contrast = own._rule(gridded, free, taps.spread(r))
        if len(past["times"]) > 1:
            earlier = _past_update(gridded, past["times"], past["free"], r[taps.of(past["times"])])
            for name, value in constrained(gridded.system, earlier).items():
                contrast.update[name] = contrast.update[name] + value
        times = torch.cat([past["times"][:-1].cpu(), gridded.times])
        kept = taps.of(times) >= taps.count - 1 - count
        return contrast, {
            "memory": own.state_dict(),
            "dithered": finals[-1],
            "push": push[-1 - count :],
            "gates": gates[-1 - count :],
            "times": times[kept],
            "free": torch.cat([past["free"][:-1], free])[kept],
        }

    def _player(self, gridded: GriddedTrial, trial: Trial) -> tuple[Play, Tensor]:
        """A function that makes a run, and for each item a one on each place that it can push."""
        pushable = _pushable(gridded)
        if self.device is None:

            def simulated(force: Tensor | None) -> Tensor:
                return _solved(gridded, gridded.noisy_drive(), gridded.start, force).records

            return simulated, pushable
        played = DeviceTrial(self.device, gridded.system, trial, gridded.solver, gridded)
        places = _places(gridded)
        own = played.coverage.actuated[places]
        responds = torch.ones_like(played.coverage.actuated)
        responds[gridded.layout.pushed(places)] = own
        played.coverage.require_local("probe", responds, lacks="actuator")

        def play(force: Tensor | None) -> Tensor:
            force = None if force is None else force[..., own]
            return played.filled(played.play(force, at=places[own][None]))

        return play, pushable * own

    def _prepare(self, gridded: GriddedTrial, free: Tensor, play: Play, pushable: Tensor) -> bool:
        """Make room for a new output. Begin anew, and say so, if the kernels are for other runs."""
        outputs, step = gridded.drive.outputs, float(np.diff(gridded.times.numpy()).max())
        made_for = repr(
            (self.horizon, self.taps, self.nonlinear, len(_places(gridded)), free.shape[-1])
        )
        outgrown = gridded.duration > float(self.longest)
        if fresh := made_for != self.made_for or outgrown or float(self.spacing) < 0.99 * step:
            if is_tracing():
                raise UnsupportedError("its first update sizes the kernels")
            if fault := gridded._field.derivatives(gridded.system).mechanics:
                raise InputError(f"{fault}.")
            spacing, taps = self._scales(gridded, free, play, pushable, step)
            shape = pushable.shape[1] * (1 + self.nonlinear), len(outputs.unique()), taps
            size = math.prod(shape[1:]) * (shape[0] + len(free) * step / spacing * len(pushable))
            require_memory("The probe's kernels", 48 * size, "use fewer taps, or a smaller batch")
            self.kernels, self.outputs = free.new_zeros(shape), outputs.unique()
            self.activity, self.updates = free.new_zeros(2, gridded.layout.width), 0
            self.spacing, self.made_for = repr(spacing), made_for
            cut = self.horizon is None and (taps + 1) * spacing > gridded.duration
            self.longest = repr(2.0 * gridded.duration if cut else math.inf)
        self.kernels, self.activity = self.kernels.to(free), self.activity.to(free)
        self.outputs = self.outputs.to(outputs)
        if not gridded.likely(((outputs[..., None] == self.outputs).sum(-1) > 0).all()):
            new = outputs[~torch.isin(outputs, self.outputs)].unique()
            self.outputs = torch.cat([self.outputs, new])
            self.kernels = torch.nn.functional.pad(self.kernels, (0, 0, 0, len(new)))
        return fresh

    def _scales(
        self, gridded: GriddedTrial, free: Tensor, play: Play, pushable: Tensor, step: float
    ) -> tuple[float, int]:
        """The time between taps, and their number."""
        places, horizon = _places(gridded), self.horizon
        if horizon is None and isinstance(gridded, GriddedStretch):  # which cannot be played twice
            horizon = gridded.horizon("probe")
        elif horizon is None:
            rates = free[..., gridded.layout.pushed(places)]
            kick = pushable * free.new_tensor(_signs([self.seed], pushable.shape))
            horizon = probe_scales.memory(gridded, free, rates, kick / _masses(gridded), play, step)
        wanted = horizon / self.taps if self.taps else probe_scales.spacing(free, horizon, step)
        spacing = float(f"{max(1, round(wanted / step)) * step:.12g}")
        return spacing, max(1, round(horizon / spacing))

    def _size_and_gates(
        self, gridded: GriddedTrial, taps: TapTimes, free: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The size of the force on each place, and in each tap the weight of each kernel."""
        places, now = _places(gridded), probe_scales.activity(gridded, taps, free)
        self.activity = self.activity.lerp(now, kernels.forgetting(self.updates, free))
        size = self.dither or probe_scales.dither(self.activity[0])[gridded.layout.pushed(places)]
        gates = free.new_ones(taps.count, free.shape[1], len(places))
        if self.nonlinear:  # from 1 at a state of zero to -1 far beyond its usual size
            usual, own = self.activity[1, places], taps.means(free[..., places]).square()
            gates = torch.cat([gates, torch.where(usual > 0, (usual - own) / (usual + own), 0)], -1)
        return size / _masses(gridded), gates

    def _adjoint(
        self,
        gridded: GriddedTrial,
        taps: TapTimes,
        free: Tensor,
        dithered: Tensor,
        push: Tensor,
        gates: Tensor,
        share: float = 1.0,
    ) -> Tensor:
        """Improve the kernels, and return r for each tap, item and place.

        `share` is the part of a horizon that these runs cover, if it is less than one.
        """
        broadcast = taps.integrals((dithered - free)[..., self.outputs]) / taps.spacing
        heard = push.repeat(1, 1, 1 + self.nonlinear), gates, broadcast, taps.cover
        if self.learning == "lms":
            self.kernels = kernels.least_mean_squares(self.kernels, *heard)
        else:
            rate = kernels.forgetting(self.updates, free, share)
            self.kernels = kernels.hebbian(self.kernels, *heard, rate)
        self.updates = self.updates + 1
        flow = _ErrorFlow(gridded.drive, Series(free), self.outputs)
        errors: Any = gridded.solve(flow, gridded.zeros).records
        r = gates * kernels.filtered(self.kernels, taps.sums(errors)) / taps.spacing
        return r.unflatten(-1, (-1, push.shape[-1])).sum(-2)

    def _rule(self, gridded: GriddedTrial, free: Tensor, r: Tensor) -> Contrast:
        response = Drive.put(torch.zeros_like(free), _places(gridded), -r)
        clamped = free + self.eta * response if self.keep_runs else None
        return rule_on(gridded, free, clamped, response, bool(gridded.layout.velocities))


def _signs(seed: list[int], shape: tuple[int, ...]) -> np.ndarray:
    return 2.0 * np.random.default_rng(seed).integers(2, size=shape, dtype=np.int8) - 1


def _places(gridded: GriddedTrial) -> Tensor:
    """The coordinates that are dithered: all but velocities and a delay line's past values."""
    layout = gridded.layout
    kept = [layout.names.index(name) for name in layout.present]
    firsts = [layout.nodes * k for k in kept if k not in layout.velocities.values()]
    places = np.add.outer(firsts, np.arange(layout.nodes)).ravel()
    return torch.from_numpy(places).to(gridded.start.device)


def _pushable(gridded: GriddedTrial) -> Tensor:
    return gridded.drive.unheld(torch.ones_like(gridded.start))[:, _places(gridded)]


def _masses(gridded: GriddedTrial) -> Tensor:
    """Of each place. A dither is a force or a current, so a light node takes more of it."""
    masses, places = gridded.drive.masses(gridded.system), _places(gridded)
    return gridded.start.new_ones(len(places)) if masses is None else masses[0, places]


def _solved(gridded: GriddedTrial, drive: Drive, start: Tensor, force: Tensor | None) -> Any:
    """The free run, or the dithered one. They share a kernel."""
    places, name = _places(gridded), "free" if force is None else "dithered"
    force = start.new_zeros(len(gridded.times), len(start), len(places)) if force is None else force
    dither = Port(gridded.layout.pushed(places), Series(force))  # type: ignore[arg-type]
    return gridded.solve(FreeFlow(replace(drive, forces=[*drive.forces, dither])), start, name=name)


def _of_run(drive: Drive, run: int) -> Drive:
    """A drive that has the noise of several runs, with that of one."""
    noises: Any = {name: getattr(drive, name) for name in ("dynamics_noise", "measurement_noise")}
    noises = {name: Series(each.values[:, run]) for name, each in noises.items() if each}
    return replace(drive, **noises)


@dataclass
class _ErrorFlow(Flow):
    """Records each point's share of the integral of dc/dx, at some outputs."""

    drive: Drive
    free: Any
    outputs: Tensor

    def record(self, system: System, y: Tensor) -> Tensor:
        error = self.drive.cost_weight * self.drive.error(self.free)
        whole = self.drive.add(torch.zeros_like(y), self.drive.outputs, error)
        return whole.gather(-1, self.outputs.expand(len(y), -1))


def _past_update(
    gridded: GriddedStretch, times: Tensor, free: Tensor, r: Tensor
) -> dict[str, Tensor]:
    """The rule over the states before a stretch, for the errors in it."""
    plan, drive = Plan(times, gridded.solver), gridded.drive
    response = Drive.put(torch.zeros_like(free), _places(gridded), -r / drive.batch)
    response = drive.unheld(response * plan.grid.weights.to(free).view(-1, 1, 1))
    flow = _PastFlow(drive.layout, Series(times.to(free)), Series(free), Series(response))
    return gridded.solve(flow, gridded.zeros, plan=plan).update


@dataclass
class _PastFlow(Flow):
    layout: Any
    t: Any
    free: Any
    response: Any

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return rule_potential(system, self.t, self.free, self.response, self.layout)
