"""The relay supervisor: the present error travels back along the edges, through a short memory.

Each node keeps K taps z_k of its own past, h apart. For the error e(t) of each moment,

    m_0 = e(t)      m_(k+1) = m_k + h J(z_(k+1))' m_k
    dw/dt = -alpha sum_k h m_k . dF/dw (z_(k+1))

Sampled taps make this backpropagation through time, cut off at K h and laid out in space. They
take the solver's own step in place of Euler's, which a lightly damped system would not survive.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, observed_drive
from dynlearn.learning.drive import Drive
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.supervisor import Carried, Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.solvers.plan import Plan
from dynlearn.supervisors.memories import Ladder, Samples, SharedSamples, Taps
from dynlearn.supervisors.sweep import can_sweep, sensed, swept
from dynlearn.systems import System
from dynlearn.trial import Trial

_STRETCH = 2**22  # elements of the free run that are held at once
_BLOCK = 2**20  # and of the taps
_MOST_APART = 250  # steps of a trial's default horizon; beyond that, errors go back in blocks
_FEWEST_INSTANTS = 100  # that `every` leaves


class RelaySupervisor(Supervisor):
    """Sends the present error back along the edges, through a short memory at each node.

    It is causal and local, and is for directed and deep networks. It needs a reverse channel on
    each edge. It keeps no runs.

    Args:
        horizon: How far back each node remembers; by default a quarter of a trial, or on a stream
            five times the slowest decay time at its start.
        taps: How many values it keeps of that time; by default one for each step of the solver.
        memory: "sampled" keeps past values. "rc" is a ladder of low-pass stages, with no clock.
        every: Relay the error at one in so many points of the grid, from a random first one. A
            target's instants are thinned to as many errors, but not to fewer than 100.
        seed: Draws that point.
        device: Make the free run on this device, and take the Jacobian from the model along it.
    """

    needs = Needs(jacobian=True, time=True, rates=True)
    runs = 1
    _part_elements = 2**13

    def __init__(
        self,
        horizon: float | None = None,
        taps: int | None = None,
        memory: str = "sampled",
        every: int = 1,
        seed: int = 0,
        device: Device | None = None,
    ) -> None:
        require_positive("horizon", 1.0 if horizon is None else horizon)
        require_count("taps", 1 if taps is None else taps)
        require_count("every", every)
        require_count("seed", seed, least=0)
        require_choice("memory", memory, ("sampled", "rc"))
        self.horizon, self.taps, self.memory = horizon, taps, memory
        self.every, self.seed, self.device, self.updates = every, seed, device, 0

    def state_dict(self) -> dict[str, Any]:
        return {"updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates = state.get("updates", self.updates)

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver, self.needs)
        memory = self._memory(gridded, self.horizon or gridded.duration / 4)
        every = _thinning(gridded, self.every)
        offset = self._offset(every, self.updates)
        small = len(gridded.times) * memory.elements <= 2 * _STRETCH
        plain = small and type(memory) is Samples and not gridded.learns_outside_field
        drive = observed_drive(gridded, trial, self.device)
        if plain and can_sweep(gridded, memory, every):  # type: ignore[arg-type]
            contrast = self._in_one_sweep(gridded, drive, memory, every, offset)
        else:
            keep = gridded.learns_outside_field
            contrast = self._in_stretches(gridded, drive, memory, every, offset, self.updates, keep)
        self.updates += 1
        return replace(contrast, free=None)

    def continued(
        self, gridded: GriddedStretch, carried: Carried | None
    ) -> tuple[Contrast, Carried]:
        horizon = self.horizon or (carried["form"][1] if carried else gridded.horizon("relay"))
        memory, updates = self._memory(gridded, horizon), 0
        form = [self.memory, memory.horizon, memory.count, gridded.drive.outputs.shape[-1]]
        if carried is not None and carried["form"] == form:
            memory.resume(carried)
            updates = carried["updates"]
        offset = (self._offset(self.every, 0) - gridded.first) % self.every
        drive = gridded.noisy_drive()
        contrast = self._in_stretches(
            gridded, drive, memory, self.every, offset, updates, keep=True
        )
        return contrast, {**memory.carried(), "form": form, "updates": updates + 1}

    def _memory(self, gridded: GriddedTrial, horizon: float) -> Samples | Ladder:
        taps = self.taps or max(1, math.floor(horizon / gridded.solver.dt + 1e-9))
        if self.memory == "rc":
            return Ladder(gridded, horizon, taps)
        grows = self.horizon is None and self.taps is None and math.isfinite(gridded.duration)
        return (SharedSamples if grows and taps > _MOST_APART else Samples)(gridded, horizon, taps)

    def _offset(self, every: int, updates: int) -> int:
        return int(np.random.default_rng([self.seed, updates]).integers(every)) if every > 1 else 0

    def _in_one_sweep(
        self, gridded: GriddedTrial, drive: Drive, memory: Any, every: int, offset: int
    ) -> Contrast:
        points = np.arange(len(gridded.times))
        points = points.repeat(1 + ((points % every == offset) & (points > 0)))
        run = sensed(gridded, drive, memory, points)
        self._require_stable(gridded, memory, self.updates)
        update = swept(gridded, memory, points, every)
        for name, value in run.update.items():
            update[name] += value
        return gridded.contrast(update, run.cost)

    def _in_stretches(
        self,
        gridded: GriddedTrial,
        whole: Drive,
        memory: Samples | Ladder,
        every: int,
        offset: int,
        updates: int,
        keep: bool,
    ) -> Contrast:
        """It leaves the memory ready to go on. With `keep`, the contrast has the free run."""
        relay = replace(gridded.solver, method=memory.method)
        update = {
            name: torch.zeros_like(w.detach()) for name, w in gridded.system.tunables().items()
        }
        cost, first = gridded.start.new_zeros(()), 0
        points, free = max(16, _STRETCH // memory.elements), list[Tensor]()
        if isinstance(memory, SharedSamples):  # it holds as many anyway
            points = max(points, memory.count)
        counted, response = np.arange(len(gridded.times)), None
        if gridded.needs_response and math.isfinite(gridded.duration):
            response = gridded.zeros.new_zeros(len(gridded.times), *gridded.zeros.shape)
        if gridded.drive.impulsive:
            counted = np.cumsum(np.diff(gridded.times.numpy(), append=np.inf) == 0)
        for plan, drive in gridded.stretches(whole, points):
            run: Any = gridded.solve(memory.flow(drive), memory.start, plan=plan)
            weights: Any = drive.cost_weight.values  # type: ignore[attr-defined]
            weights = every * weights.double().numpy(force=True)
            chosen = np.flatnonzero(weights * (counted[first:][: plan.points] % every == offset))
            memory.take(plan.times.numpy(), run.records)
            if keep and run.records is not None:
                free.append(run.records[bool(first) :, ..., : gridded.layout.width])
            if plan.times[-1] == gridded.times[-1]:
                self._require_stable(gridded, memory, updates)
            parts = [run.update]
            for taps in _taps(memory, chosen, weights[chosen], gridded.start.numel()):
                parts.append(_relayed(gridded, taps, relay, response))
            for name, value in (item for part in parts for item in part.items()):
                update[name] += value
            cost, memory.start, first = cost + run.cost, run.final, first + plan.points - 1
        run = torch.cat(free) if free else None
        return gridded.contrast(update, cost, run, response=response, mechanical=False)

    def _require_stable(
        self, gridded: GriddedTrial, memory: Samples | Ladder, updates: int
    ) -> None:
        """At first use and at updates 1, 2, 4, ...: does a mode grow that should decay?"""
        h, key = memory.horizon / memory.count, (RelaySupervisor, memory.horizon, memory.count)
        due = gridded.is_first(key) or not updates & (updates - 1)
        relay = replace(gridded.solver, method=memory.method)
        if not due or relay.implicit or gridded.layout.width > Linearisation.MAX_WIDTH:
            return
        rates = torch.from_numpy(Linearisation(gridded, memory.present).eigenvalues())
        step = relay.scheme.step(lambda _, m: rates * m, torch.ones_like(rates), h)  # type: ignore[arg-type]
        exact = (rates * memory.horizon).exp().abs()
        if (step.abs() ** memory.count - exact > 0.5 * exact.clamp(min=1)).any():
            self.updates = 0  # so that the next call is refused too
            raise InputError(
                f"The relay is unstable with taps {h:.3g} apart, since the system has rates of up "
                f"to {float(rates.abs().max()):.3g}; use more taps or a shorter horizon, and for a "
                'lightly damped system memory="sampled" with rk4.'
            )


def _thinning(gridded: GriddedTrial, every: int) -> int:
    """Return one in how many errors is relayed. Instants that lie far apart are thinned less."""
    if not gridded.drive.impulsive:
        return every
    instants = int((np.diff(gridded.times.numpy()) == 0).sum())
    points = len(gridded.times) - instants
    return max(1, min(round(every * instants / points), instants // _FEWEST_INSTANTS))


def _taps(
    memory: Samples | Ladder, points: np.ndarray, weights: np.ndarray, elements: int
) -> Iterator[Taps]:
    """Yield the taps for the errors at these points, a part at a time."""
    if isinstance(memory, SharedSamples):
        yield from memory.ways_back(points, weights)
        return
    size = max(1, _BLOCK // (memory.count * elements))
    for k in range(0, len(points), size):
        yield memory.taps(points[k : k + size], weights[k : k + size])


def _relayed(
    gridded: GriddedTrial, taps: Taps, solver: Solver, response: Tensor | None
) -> dict[str, Tensor]:
    """The update from some errors. They are relayed one after another, along one grid.

    Their messages are added into `response`, if that is given.
    """
    like, drive = gridded.start, gridded.drive

    def series(values: np.ndarray) -> Series:
        return Series(torch.from_numpy(values).to(like))

    t = series(taps.t) if isinstance(taps.t, np.ndarray) else Series(taps.t)
    shares = series(taps.weight / drive.batch).values
    weight = Series(shares if taps.presence is None else shares * taps.presence, at_points=True)
    unheld = drive.unheld(torch.ones_like(like))
    kind = _JoiningFlow if taps.joins else _RelayFlow
    error, records = Series(taps.error, True), response is not None
    flow = kind(unheld, drive.outputs, Series(taps.z), t, error, weight, records)
    plan = Plan(torch.from_numpy(np.cumsum(taps.step)), solver)
    found: Any = gridded.solve(flow, gridded.zeros, name="relay's", plan=plan)
    if response is not None:
        messages = -drive.batch * weight.values.view(-1, 1, 1) * found.records
        response += _as_density(gridded.times.to(like), t.values, messages)
    return found.update


def _as_density(times: Tensor, at: Tensor, amounts: Tensor) -> Tensor:
    """Amounts at any times, as a function on the grid that has the same integral with any other."""
    apart = times.diff(prepend=-times[-1:]) > 1e-8 * times[-1]  # unlike the points of a kick
    points, copies = times[apart], apart.cumsum(0) - 1
    left = (torch.searchsorted(points, at.contiguous()) - 1).clamp(0, len(points) - 2)
    later = ((at - points[left]) / points.diff()[left]).clamp(0, 1).view(-1, 1, 1)
    sums = amounts.new_zeros(len(points), *amounts.shape[1:])
    sums.index_add_(0, left, amounts * (1 - later)).index_add_(0, left + 1, amounts * later)
    widths = torch.cat([points[1:], points[-1:]]) - torch.cat([points[:1], points[:-1]])
    return (sums * (2 / widths).view(-1, 1, 1))[copies]


@dataclass
class _RelayFlow(Flow):
    """dm/ds = J(z)' m, where s runs into the past. At each jump, m becomes the next error."""

    unheld: Tensor
    outputs: Tensor
    z: Any
    t: Any
    error: Any
    weight: Any
    records: bool

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return y if self.records else None

    def field(self, system: System, y: Tensor) -> Tensor:
        return self.unheld * torch.func.vjp(lambda x: system(self.t, x), self.z)[1](y)[0]

    def jump(self, system: System, y: Tensor) -> Tensor:
        return self.unheld * Drive.put(torch.zeros_like(y), self.outputs, self.error)

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return -(self.weight * y * system(self.t, self.z)).sum()


class _JoiningFlow(_RelayFlow):
    """The same, but at each jump the next error is added to m."""

    def jump(self, system: System, y: Tensor) -> Tensor:
        return y + super().jump(system, y)
