"""Tables as signals, grouped by their times, and long ones cut into windows."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from dynlearn.datasets.tables import Table
from dynlearn.errors import InputError
from dynlearn.signals import Sampled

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


def alike_in_time(tables: Sequence[Table]) -> list[list[int]]:
    """Group the tables' numbers by their times, counted from each one's first row."""
    groups: dict[Hashable, list[int]] = {}
    for number, table in enumerate(tables):
        shares = np.round(elapsed(table) / span(table) / _ROUNDING + 0.37)
        groups.setdefault((f"{span(table):.9g}", shares.tobytes()), []).append(number)
    return list(groups.values())


def as_batch(tables: Sequence[Table], columns: Iterable[str], interpolation: list[str]) -> Sampled:
    """Make one signal of these columns, with an item for each of some tables alike in time."""
    values = np.array([[table.columns[name] for name in columns] for table in tables])
    return Sampled(elapsed(tables[0]), values.transpose(2, 0, 1), interpolation)
