"""The grid of a run without end. Its points are numbered, so no cut into stretches moves them."""

import math

import numpy as np
import torch

from dynlearn.solvers import Solver
from dynlearn.solvers.grid import Grid, graded_times


class Timeline:
    """Steps of exactly `dt`, after the solver's graded start if it has one."""

    def __init__(self, solver: Solver) -> None:
        self.dt = solver.dt
        self._head = np.append(0.0, graded_times(solver.dt, solver.first_dt, solver.growth))
        self._ramp = len(self._head) - 1
        self._whole = 0, Grid(torch.zeros(1))  # the number of its first point, and a grid

    def time(self, index: int) -> float:
        return float(self._head[min(index, self._ramp)]) + self.dt * max(0, index - self._ramp)

    def times(self, first: int, last: int) -> np.ndarray:
        """Of the points from `first` to `last`, both included."""
        index = np.arange(first, last + 1)
        return self._head[index.clip(0, self._ramp)] + self.dt * np.maximum(0, index - self._ramp)

    def grid(self, first: int, last: int, ahead: int) -> Grid:
        """It is part of one of `ahead` points, on which fixed signals are sampled only once.

        That goes on past `last` for any cut, since a signal is read a little after each point.
        """
        begins, whole = self._whole
        if not begins <= first <= last < begins + whole.points - 1:
            begins = first
            whole = Grid(torch.from_numpy(self.times(begins, max(last + 1, first + ahead))))
            self._whole = begins, whole
        return whole.part(slice(first - begins, last + 1 - begins))

    def weights(self, first: int, last: int) -> np.ndarray:
        """The points' weights in the trapezoid rule over the unbroken run."""
        steps = np.diff(self.times(first - 1, last + 1))
        return (steps[1:] + steps[:-1]) / 2

    def before(self, time: float) -> int:
        """The last point that is not after `time`, but for rounding."""
        if time < self._head[-1]:
            return max(0, int(self._head.searchsorted(time, "right")) - 1)
        return self._ramp + math.floor((time - self._head[-1]) / self.dt + 1e-6)

    def nearest(self, time: float) -> int:
        index = self.before(time)
        return index + (self.time(index + 1) - time < time - self.time(index))
