"""The scores of one system on a stream, in memory that does not grow with its length."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from dynlearn.errors import require_count
from dynlearn.learning.streams.stretch import errors_of
from dynlearn.tasks.task import Scores

POINTS = 1000  # of the curve; beyond that, neighbours are pooled
# A row has a stretch's four `squares` and then these, all of which add up.
_COST, _LENGTH, _WIDTH = 4, 5, 6


class Curve(NamedTuple):
    """The errors over consecutive spans of time, and the middle of each span."""

    times: np.ndarray
    error: np.ndarray
    frozen_error: np.ndarray


class StreamScores:
    """`cuts` are the times at which edges are cut, and `slack` is half of the solver's step."""

    def __init__(
        self, window: float | None, freeze_at: float, cuts: Sequence[float], slack: float
    ) -> None:
        self.window, self.freeze_at, self.cuts, self.slack = window, freeze_at, cuts, slack
        self.total, self.damaged, self.unlogged = np.zeros((3, _WIDTH))
        self.recent, self.recent_length = deque[np.ndarray](), 0.0
        self.points, self.pooled, self.count = list[np.ndarray](), 1, 0
        self.end = self.speed = self.largest_speed = 0.0

    def add(
        self, start: float, end: float, squares: Sequence[float], cost: float, speed: float
    ) -> None:
        row = np.array([*squares, cost, end - start])

        def first_after(time: float) -> bool:
            return start - self.last_length < time - self.slack <= start

        self.total = row if first_after(self.freeze_at) else self.total + row
        if any(map(first_after, self.cuts)):
            self.damaged = row
        elif 0 < self.damaged[_LENGTH] < (self.window or 0) - 2 * self.slack:
            self.damaged = self.damaged + row
        self.recent.append(row)
        self.recent_length += row[_LENGTH]
        least = max((self.window or 0) - 2 * self.slack, self.slack)
        while self.recent_length - self.recent[0][_LENGTH] >= least:
            self.recent_length -= self.recent.popleft()[_LENGTH]
        self._add_point(row)
        self.unlogged, self.end = self.unlogged + row, end
        self.speed, self.largest_speed = speed, max(speed, self.largest_speed)

    @property
    def last_length(self) -> float:
        return self.recent[-1][_LENGTH] if self.recent else math.inf

    def scores(self) -> Scores:
        row = self.total if self.window is None else np.sum(self.recent, 0)
        scores = _errors(row) | {"cost": float(row[_COST] / row[_LENGTH])}
        if self.cuts:  # NaN until one has happened
            scores["damaged_error"] = errors_of(self.damaged.tolist())[0]
        return scores | {"learning_speed": self.largest_speed}

    def take_unlogged(self) -> Scores:
        """Of the stretches since the last call."""
        row, self.unlogged = self.unlogged, np.zeros(_WIDTH)
        now = {"learning_speed": self.speed, "time": self.end}
        return _errors(row) | now if row[_LENGTH] else {}

    def curve(self, points: int = POINTS) -> Curve:
        """With neighbours pooled, until there are at most so many `points`."""
        require_count("points", points)
        if len(rows := np.reshape(self.points, (-1, _WIDTH))) > points:
            rows = np.add.reduceat(rows, np.arange(0, len(rows), math.ceil(len(rows) / points)))
        errors = np.reshape([errors_of(row) for row in rows.tolist()], (-1, 2))
        lengths = rows[:, _LENGTH]
        return Curve(self.end - lengths.sum() + lengths.cumsum() - lengths / 2, *errors.T)

    def state_dict(self) -> dict[str, Any]:
        rows = {name: np.reshape(getattr(self, name), (-1, _WIDTH)) for name in _SUMS + _LISTS}
        plain = {name: getattr(self, name) for name in _COUNTS}
        plain |= {name: float(getattr(self, name)) for name in _NUMBERS}
        return {name: torch.tensor(value) for name, value in rows.items()} | plain

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rows = {name: state[name].numpy(force=True) for name in _SUMS + _LISTS}
        self.total, self.damaged, self.unlogged = (rows[name][0] for name in _SUMS)
        self.recent, self.points = deque(rows["recent"]), list(rows["points"])
        vars(self).update({name: state[name] for name in _COUNTS + _NUMBERS})

    def _add_point(self, row: np.ndarray) -> None:
        if self.count == POINTS * self.pooled:
            self.points = [*map(np.add, self.points[::2], self.points[1::2])]
            self.pooled *= 2
        if self.count % self.pooled:
            row = row + self.points.pop()
        self.points.append(row)
        self.count += 1


_SUMS, _LISTS = ("total", "damaged", "unlogged"), ("recent", "points")
_COUNTS, _NUMBERS = ("pooled", "count"), ("recent_length", "end", "speed", "largest_speed")


def _errors(row: np.ndarray) -> Scores:
    error, frozen = errors_of(row.tolist())
    return {"error": error} | ({} if math.isnan(row[1]) else {"frozen_error": frozen})
