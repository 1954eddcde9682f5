"""One stretch of a stream, made ready for a system and a solver."""

import copy
import math
import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.costs import PhaseError
from dynlearn.errors import InputError
from dynlearn.learning.drive import Drive
from dynlearn.learning.free_run import readings
from dynlearn.learning.gridded import GriddedTrial, as_force
from dynlearn.learning.linearisation import slowest_decay
from dynlearn.learning.phases import RelativePhaseError
from dynlearn.learning.streams.timeline import Timeline
from dynlearn.solvers.flow import FunctionOfTime, Series
from dynlearn.solvers.grid import Grid
from dynlearn.systems.imperfections import imperfections_of, normals
from dynlearn.trial import KEPT

_DRAWN_TOGETHER = 2**12  # numbers of noise
_DECAY_TIMES, _MOST_STEPS = 5, 1000  # in a default horizon; the relay's every step costs as many


class GriddedStretch(GriddedTrial):
    """The `GriddedTrial` of one stretch of a stream, which `Supervisor.continued` is given.

    Attributes:
        times: The stretch's grid. It begins with the last point of the stretch before.
        start: The free run's state at that point.
        first: That point's number, counted from the start of the whole run.
        duration: The length of the whole run, which is infinite.
    """

    def __init__(
        self, whole: GriddedTrial, timeline: Timeline, first: int, grid: Grid, start: Tensor | None
    ) -> None:
        """`whole` is the stream's beginning; a `start` of None stands for the stream's own."""
        vars(self).update(vars(whole))
        self._trial_grid = copy.copy(whole._trial_grid)
        self._trial_grid.grid = grid
        if self._outside is not None:
            self._outside = copy.copy(self._outside)
            self._outside.trial_grid = self._trial_grid
            self._outside.remedy = "on a stream use the forward supervisor"
        self._timeline, self.first, self.times = timeline, first, grid.times
        self.start = whole.start if start is None else start
        self.duration, self._bias_share = math.inf, float(grid.times[-1] - grid.times[0])
        weights: Any = Series(grid.weights.to(self.start), at_points=True)
        self.drive = replace(whole.drive, quadrature_weight=weights, cost_weight=weights)

    def noisy_drive(self, runs: int | None = None, measured: bool = True) -> Drive:
        """The noise belongs to the points of the grid, so it too is the same for any cut."""
        noises = {}
        for kind in ("dynamics_noise", "measurement_noise")[: 1 + measured]:
            if (first := self._noise(kind, 0)) is not None:
                others: Any = [self._noise(kind, run) for run in range(1, runs or 0)]
                noises[kind] = Series(torch.stack([first, *others], 1) if runs else first)
        return replace(self.drive, **noises) if noises else self.drive  # type: ignore[arg-type]

    def horizon(self, rule: str) -> float:
        """A default for how far back a rule must remember: five times the slowest decay time."""
        steps = math.ceil(_DECAY_TIMES * slowest_decay(self, self.start) / self.solver.dt)
        if not 0 < steps <= _MOST_STEPS:
            cause = f"would be {steps:,} steps" if steps else "cannot be read off this system"
            raise InputError(
                f"On a stream the {rule}'s horizon comes from the slowest decay time, and {cause}; "
                "give a horizon and a number of taps, as in --model.supervisor.horizon 2."
            )
        return steps * self.solver.dt

    def true_states(self, measured: Tensor) -> Tensor:
        """The free run without the noise of its measurement."""
        noise = self._noise("measurement_noise", 0)
        return measured if noise is None else measured - noise

    def outputs(self, states: Tensor) -> np.ndarray:
        """What is compared with the target: (times, batch, outputs)."""
        found = readings(self, states)
        return (self.drive.output(states) if found is None else found).double().numpy(force=True)

    def squared_error(self, outputs: np.ndarray) -> float:
        """Its integral over the stretch, by the target's weight. An angle's error wraps."""
        error = outputs - self._target
        error = (error + math.pi) % math.tau - math.pi if self._of_angles else error
        with np.errstate(over="ignore", invalid="ignore"):
            return float((self._weight * error**2).sum())

    def squared_target(self, outputs: np.ndarray) -> tuple[float, float]:
        """The same for the target itself, which for angles has no size; and for a constant 1."""
        weight = np.broadcast_to(self._weight, outputs.shape)
        size = 0.0 if self._of_angles else float((weight * self._target**2).sum())
        return size, float(weight.sum())

    @cached_property
    def _target(self) -> np.ndarray:
        return self._sampled(self.drive.target)

    @cached_property
    def _weight(self) -> np.ndarray:
        weight = self._trial_grid.grid.weights.numpy()[:, None, None]
        return weight if self.drive.weight is None else weight * self._sampled(self.drive.weight)

    @cached_property
    def _of_angles(self) -> bool:
        cost = self.drive._cost
        return cost is not None and isinstance(cost.value, PhaseError | RelativePhaseError)

    def _sampled(self, signal: Any) -> np.ndarray:
        def on(grid: Grid) -> np.ndarray:
            with torch.no_grad():
                values = signal.at(grid.times) if isinstance(signal, FunctionOfTime) else signal
            return values.double().numpy(force=True)

        grid = self._trial_grid.grid
        if grid.whole is None or not getattr(signal, "fixed", False):
            return on(grid)
        whole, part = grid.whole
        return CACHE.made(whole, signal, lambda: on(whole), KEPT)[part]

    def _noise(self, kind: str, run: int) -> Tensor | None:
        imperfections = imperfections_of(self.system)
        if imperfections is None or not (level := imperfections.level(kind)):
            return None
        points, shape = len(self.times), tuple(self.start.shape)
        size, last = max(1, _DRAWN_TOGETHER // math.prod(shape)), self.first + points - 1
        # One entry longer than a trial's seed, so that the two never draw the same.
        seed = int(imperfections.seed), zlib.crc32(kind.encode()), run + 1
        blocks = range(self.first // size, last // size + 1)
        draws = np.concatenate([normals([*seed, k + 1], level, (size, *shape)) for k in blocks])
        noise = torch.from_numpy(draws[self.first % size :][:points])
        if kind == "dynamics_noise":
            as_force(noise, torch.from_numpy(self._timeline.weights(self.first, last)), self.layout)
        return noise.to(self.start)
