"""Tables as the signals of one batch, and long ones cut into windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.datasets.tables import Table
from dynlearn.errors import InputError
from dynlearn.signals import Sampled, fixed, landmarks

_ROUNDING = 1e-9  # of a table's span


def windows(
    table: Table, length: float, warm_up: float, starting: Sequence[str] = ()
) -> Iterator[Table]:
    """Pieces that each span `length` after a `warm_up`, which overlaps the piece before.

    Each begins at a row that has the `starting` columns, so gaps in those make it begin earlier.
    """
    times, known = table.times - table.times[0], np.ones(len(table.times), bool)
    for present in (np.isfinite(table.columns[name]) for name in starting):
        known &= present | ~present.any()
    if not len(firsts := np.flatnonzero(known[:-1])):
        raise InputError(
            f"No row has all of {', '.join(starting)}, so no window can start from them; "
            "fill their gaps, or take some out of start_from."
        )
    slack, k = 1e-9 * times[-1], 0
    while k < len(firsts):
        first = firsts[k]
        last = max(first + 1, times.searchsorted(times[first] + warm_up + length - slack))
        rows = slice(first, last + 1)
        yield Table(table.times[rows], {name: c[rows] for name, c in table.columns.items()})
        if last >= len(times) - 1:
            return
        latest = times.searchsorted(times[last] - warm_up + slack, "right")
        k = max(k + 1, int(firsts.searchsorted(latest)) - 1)


def first_value(table: Table, column: str) -> float:
    values = table.columns[column]
    return float(values[np.isfinite(values).argmax()])


@fixed
@dataclass(frozen=True)
class SideBySide:
    """Series with times of their own, side by side."""

    series: tuple[Sampled, ...]

    def __call__(self, t: Tensor) -> Tensor:
        return torch.cat([each(t) for each in self.series], dim=1)


@fixed
@dataclass(frozen=True)
class Recorded:
    """One where a target was recorded: not in its gaps, nor after its table's end."""

    series: tuple[Sampled, ...]
    ends: tuple[float, ...]
    width: int
    marks_gaps: ClassVar[bool] = True  # so a picture leaves the target out where this is low

    def __call__(self, t: Tensor) -> Tensor:
        rows = [
            (t <= end * (1 + 1e-12)) * (each.known(t) if each.known else t.new_ones(self.width))
            for each, end in zip(self.series, self.ends, strict=True)
        ]
        return torch.cat(rows, dim=1)


@fixed
@dataclass(frozen=True)
class AtSamples:
    """One at the instants at which a target was sampled, and zero between them."""

    series: tuple[Sampled, ...]
    width: int

    def instants(self, first: float) -> list[float]:
        """Of all the tables, from `first` on. Those that differ only by rounding are one."""
        times = np.unique(np.concatenate([landmarks(each) for each in self.series]))
        times = times[np.diff(times, prepend=-np.inf) > _ROUNDING * times[-1]]
        return times[times >= first].tolist()

    def __call__(self, t: Tensor) -> Tensor:
        rows, slack = [], _ROUNDING * max(landmarks(each)[-1] for each in self.series)
        for each in self.series:
            times = t.new_tensor(landmarks(each))
            sampled = torch.searchsorted(times, t + slack) > torch.searchsorted(times, t - slack)
            rows.append(sampled * (each.known(t).round() if each.known else t.new_ones(self.width)))
        return torch.cat(rows, dim=1)
