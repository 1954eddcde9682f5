"""What a node remembers for the relay: samples of its past, or a ladder of low-pass stages.

A memory gives the free run's flow, `take`s the records of one stretch of it after another, and
then gives the taps as they were at any point of that stretch. In a continuous run, it is `carried`
from one update to the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.errors import InputError
from dynlearn.learning.drive import Drive, ScoredFlow
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers.flow import Flow
from dynlearn.solvers.schemes import Scheme
from dynlearn.systems import System


class Taps(NamedTuple):
    """The taps for several errors, in one row. Each error stands just before its own first tap.

    `step` is the time from the tap before, and is zero at a first tap. `weight` times `presence`
    is a tap's weight in the rule. An error replaces the one under way, unless it `joins` it.
    """

    z: Tensor
    t: np.ndarray | Tensor
    error: Tensor
    step: np.ndarray
    weight: np.ndarray
    presence: Tensor | None = None
    joins: bool = False


class Samples:
    """z_k = x(t - k h), back to the start of the run at most."""

    def __init__(self, gridded: GriddedTrial, horizon: float, count: int) -> None:
        self.horizon, self.count, self.start = horizon, count, gridded.start
        self.width, self.elements = gridded.layout.width, gridded.start.numel()
        points = count + min(horizon, gridded.duration) / gridded.solver.dt
        require_memory("The relay's memory", 32 * points * self.elements, "lower taps or horizon")
        method = gridded.solver.method
        shared = isinstance(method, Scheme) or method in ("euler", "heun", "rk4")
        self.method = method if shared else "ros2" if gridded.solver.implicit else "rk4"
        self.times, self.records, self.first = np.empty(0), torch.empty(0), 0
        self.origin = float(gridded.times[0])  # nothing is known of earlier times

    def carried(self) -> dict[str, Any]:
        kept = self._recent(self.times[-1])
        times, records = torch.tensor(self.times[kept:]), self.records[kept:].clone()
        return {"start": self.start, "origin": self.origin, "times": times, "records": records}

    def resume(self, carried: dict[str, Any]) -> None:
        self.start, self.origin = carried["start"], carried["origin"]
        self.times, self.records = carried["times"].numpy(force=True), carried["records"]

    def flow(self, drive: Drive) -> Flow:
        return _Sensing(drive)

    def take(self, times: np.ndarray, records: Any) -> None:
        if len(self.times):  # a stretch begins with the last point of the one before
            old = slice(self._recent(times[0]), -1)
            self.first = len(self.times[old])
            times = np.concatenate([self.times[old], times])
            records = torch.cat([self.records[old], records])
        self.times, self.records = times, records
        self.present = records[-1, ..., : self.width]

    def taps(self, points: np.ndarray, weights: np.ndarray) -> Taps:
        h, now = self.horizon / self.count, self.times[self.first + points]
        counts = 1 + np.minimum(self.count, np.ceil((now - self.origin) / h - 1e-6)).astype(int)
        counts, now = np.append(1, counts), np.append(now[0], now)  # a place for the first error
        ends = counts.cumsum()
        k, now = np.arange(ends[-1]) - np.repeat(ends - counts, counts), np.repeat(now, counts)
        age = np.minimum(k * h, now - self.origin)
        step = np.diff(age, prepend=0) * (k > 0)
        weight = (step + np.append(step[1:], 0)) / 2 * np.repeat(np.append(0, weights), counts)
        errors = self.records[torch.from_numpy(self.first + points), ..., self.width :]
        return Taps(self._at(now - age, h), now - age, _spaced(errors, ends), step, weight)

    def _recent(self, now: float) -> int:
        """The first of the points that the taps can still reach."""
        return max(0, int(self.times.searchsorted(now - self.horizon)) - 1)

    def _at(self, times: np.ndarray, h: float) -> Tensor:
        after = self.times.searchsorted(times - 1e-9 * h)
        states, late = self.records[..., : self.width].contiguous(), self.times[after] - times
        found = _rows(states, after)
        if late.max() <= 1e-9 * h:
            return found
        before = np.maximum(after - 1, 0)
        share = late / np.maximum(self.times[after] - self.times[before], 1e-9 * h)
        shares = torch.from_numpy(share.clip(0, 1)).to(found).view(-1, *[1] * (found.ndim - 1))
        return found.lerp_(_rows(states, before), shares)


class SharedSamples(Samples):
    """Samples at the grid's own points, of which the oldest are dropped a block at a time.

    A block is an eighth of the horizon, so each error goes back by one horizon and at most an
    eighth more. The errors of one block end at the same tap. Since the relay is linear in the
    error, they can go back as their sum, and the work grows only as the run does.
    """

    BLOCKS = 8

    def ways_back(self, points: np.ndarray, weights: np.ndarray) -> Iterator[Taps]:
        """Yield the taps of each block. An error stands at the first copy of a doubled tap."""
        points, block = self.first + points, self.horizon / self.BLOCKS
        ages = self.times[points] - self.origin
        blocks = np.maximum(0, np.floor(ages / block + 1e-9) - self.BLOCKS)
        shares = np.bincount(points, weights, len(self.times))
        for k in np.unique(blocks):
            own = points[blocks == k]
            oldest = self.times.searchsorted(self.origin + (k + 1e-9) * block) - 1
            places = -np.sort(-np.append(own, np.arange(min(oldest, own[0]), own[-1] + 1)))
            t, rows = self.times[places], self.records[torch.from_numpy(places)]
            step = -np.diff(t, prepend=t[0])
            share = torch.from_numpy(shares[places] * (np.diff(places, append=-1) == 0)).to(rows)
            error = rows[..., self.width :] * share.view(-1, 1, 1)
            weight = (step + np.append(step[1:], 0)) / 2
            yield Taps(rows[..., : self.width].contiguous(), t, error, step, weight, joins=True)

    def _recent(self, now: float) -> int:
        return super()._recent(now - self.horizon / self.BLOCKS)


class Ladder:
    """h dz_k/dt = z_(k-1) - z_k, with z_0 = x. Euler's recursion through it is what is exact.

    The stages start empty. A ladder on a constant 1 tells how full each is, and one on t its age.
    """

    method = "euler"

    def __init__(self, gridded: GriddedTrial, horizon: float, count: int) -> None:
        self.horizon, self.count, x = horizon, count, gridded.start
        if horizon / count < gridded.solver.dt * (1 - 1e-9):
            raise InputError(
                f"The ladder's stages have the time constant horizon / taps = {horizon / count:.3g}"
                f", which dt = {gridded.solver.dt:g} does not resolve; lower dt or taps."
            )
        self.width, self.elements = x.shape[-1], count * x.numel()
        require_memory("The relay's memory", 400 * self.elements, "use fewer taps")
        self.start = x, x.new_zeros(*x.shape[:-1], count, self.width + 2)

    def carried(self) -> dict[str, Any]:
        return {"start": self.start}

    def resume(self, carried: dict[str, Any]) -> None:
        self.start = carried["start"]

    def flow(self, drive: Drive) -> Flow:
        return _Filtering(drive, self.count / self.horizon)

    def take(self, times: np.ndarray, records: Any) -> None:
        self.records, self.present = records, records[-1, ..., : self.width]

    def taps(self, points: np.ndarray, weights: np.ndarray) -> Taps:
        h, size = self.horizon / self.count, self.count * (self.width + 2)
        rows = self.records[torch.from_numpy(points)]
        stages = rows[..., self.width :][..., :size].unflatten(-1, (self.count, -1))
        presence = stages[..., -1:]
        # An empty stage has no weight, but the field must be given a state that it can take.
        means = torch.where(presence > 1e-20, stages / presence, stages.new_zeros(()))
        means[..., : self.width] += (presence <= 1e-20) * rows[..., None, : self.width]
        means, presence = (each.movedim(-2, 1).flatten(0, 1) for each in (means, presence))
        means, presence = torch.cat([means[:1], means]), torch.cat([presence[:1], presence])
        k = np.append(0, np.tile(np.arange(self.count), len(points)))
        weight = np.append(0, np.repeat(h * weights, self.count))
        errors = _spaced(
            rows[..., self.width + size :], 1 + self.count * np.arange(len(points) + 1)
        )
        z, t = means[..., : self.width], means[..., 0, -2]
        return Taps(z, t, errors, h * (k > 0), weight, presence[..., 0, 0])


def _rows(values: Tensor, places: np.ndarray) -> Tensor:
    """`values[places]`, in a fraction of its time."""
    return values.index_select(0, torch.from_numpy(places).to(values.device))


def _spaced(errors: Tensor, ends: np.ndarray) -> Tensor:
    """Each error at the last place before its own taps, which end at `ends[1:]`."""
    spaced = errors.new_zeros(ends[-1], *errors.shape[1:])
    spaced[torch.from_numpy(ends[:-1] - 1)] = errors
    return spaced


class _Sensing(ScoredFlow):
    """The free run. It records the state and then the error."""

    def record(self, system: System, y: Tensor) -> Tensor:
        x = self.drive.measured(self.drive.hold(y))
        return torch.cat([x, self.drive.error(x)], -1)


@dataclass
class _Filtering(_Sensing):
    """The same with the ladders, of shape (batch, stages, coordinates + 2), before the error."""

    rate: float

    def field(self, system: System, y: Any) -> Any:
        x, stages = self.drive.hold(y[0]), y[1]
        one = torch.ones_like(x[:, :1])
        present = torch.cat([self.drive.measured(x), self.drive.t * one, one], -1)
        before = torch.cat([present[:, None], stages[:, :-1]], 1)
        return self.drive.rate(system, x), self.rate * (before - stages)

    def record(self, system: System, y: Any) -> Tensor:
        x = self.drive.measured(self.drive.hold(y[0]))
        return torch.cat([x, y[1].flatten(1), self.drive.error(x)], -1)

    def cost(self, system: System, y: Any) -> Tensor:
        return super().cost(system, y[0])

    def rule_potential(self, system: System, y: Any) -> Any:
        return super().rule_potential(system, y[0])
