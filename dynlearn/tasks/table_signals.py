"""Tables as the signals of one batch, and long ones cut into windows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.datasets.tables import Table
from dynlearn.errors import InputError
from dynlearn.signals import Sampled, fixed, landmarks

_ROUNDING = 1e-9  # of a table's span


def require_span(source: object, table: Table) -> None:
    """Refuse a table that has no length in time. `source` names it in the message."""
    if len(table.times) < 2:
        raise InputError(f"{source} has one row; a run needs two or more times.")


def elapsed(table: Table) -> np.ndarray:
    """Count a table's times from its first row."""
    return table.times - table.times[0]


def span(table: Table) -> float:
    return float(table.times[-1] - table.times[0])


def as_signal(table: Table, columns: Iterable[str], gain: float = 1.0) -> Sampled:
    """Make one signal of these columns, which starts at t = 0."""
    return Sampled(elapsed(table), gain * np.stack([table.columns[name] for name in columns], 1))


def windows(
    table: Table, length: float, warm_up: float, starting: Sequence[str] = ()
) -> Iterator[Table]:
    """Yield pieces that each span `length` after a `warm_up`, which overlaps the piece before.

    Each begins at a row that has the `starting` columns, so gaps in those make it begin earlier.
    """
    times, known = elapsed(table), np.ones(len(table.times), bool)
    for present in (np.isfinite(table.columns[name]) for name in starting):
        known &= present | ~present.any()
    if not len(firsts := np.flatnonzero(known[:-1])):
        raise InputError(
            f"No row has all of {', '.join(starting)}, so no window can start from them; "
            "fill their gaps, or take some out of start_from."
        )
    slack, k = _ROUNDING * times[-1], 0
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
    """Return a column's first value that is not a gap."""
    values = table.columns[column]
    return float(values[np.isfinite(values).argmax()])


@fixed
@dataclass(frozen=True)
class BatchedSeries:
    """This signal has one series for each item of a batch, and each has its own times."""

    series: tuple[Sampled, ...]

    def __call__(self, t: Tensor) -> Tensor:
        return torch.cat([each(t) for each in self.series], dim=1)


@fixed
@dataclass(frozen=True)
class RecordedWeight:
    """This weight is 1 where a target was recorded, and 0 in its gaps and after its end."""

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
class SampleWeight:
    """This weight is 1 at the instants at which a target was sampled, and 0 between them."""

    series: tuple[Sampled, ...]
    width: int

    def instants(self, first: float) -> list[float]:
        """List all tables' times from `first` on, merging those that differ only by rounding."""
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
