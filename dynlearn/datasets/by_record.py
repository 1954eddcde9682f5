"""One table of many records, such as subjects, as a `Table` for each.

Its rows may come in any order, and may repeat a time. In the long form, each row has the name of a
variable and one value. In the wide form, each variable has a column.
"""

import difflib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynlearn.datasets.columns import UNIT, normalise, require_one_spelling, unit_in
from dynlearn.datasets.tables import Table, make_request, naming, read_columns, times_of
from dynlearn.errors import InputError, require_choice


class Record(NamedTuple):
    """One record's rows.

    Attributes:
        name: Its entry in the record column, or an empty text without such a column.
        rows: Its rows' numbers in the whole table.
        times: Each of those rows' time.
        columns: For each variable, a value for each of those rows; NaN where it has none.
    """

    name: str
    rows: np.ndarray
    times: np.ndarray
    columns: dict[str, np.ndarray]

    def layers(self, summed: Sequence[str] = ()) -> list[Table]:
        """Tables on its distinct times. The first has each first value, the next each second...

        Values of the `summed` variables are added up where they share a time.
        """
        times, place = np.unique(self.times, return_inverse=True)
        stacked, by_time = {}, np.argsort(place, kind="stable")
        for name, values in self.columns.items():
            order = by_time[~np.isnan(values[by_time])]
            at = place[order]
            if name in summed:
                stacked[name] = np.bincount(at, values[order], len(times))[None].astype(float)
                continue
            layer = np.arange(len(at)) - at.searchsorted(at)
            stacked[name] = np.full((layer.max(initial=0) + 1, len(times)), np.nan)
            stacked[name][layer, at] = values[order]
        blank = np.full(len(times), np.nan)
        return [
            Table(times, {name: v[k] if k < len(v) else blank for name, v in stacked.items()})
            for k in range(max(map(len, stacked.values()), default=1))
        ]


def read_records(
    source: Any,
    variables: Sequence[str],
    record: str | None,
    long: Sequence[str] | None,
    kicks: Sequence[str] = (),
    **format: Any,
) -> tuple[list[Record], dict[str, str]]:
    """Return the records in the order in which they first appear, and the units that are stated.

    Args:
        source: The table, as for `read_table`.
        variables: The variables to read.
        record: The column that names each row's record, if there is one.
        long: In the long form, the column of the variables' names and that of their values.
        kicks: Those of the variables that are kicks, whose rows must not be lost unnoticed.
        **format: The other arguments of `read_table`.
    """
    labels = [name for name in (record, long[0] if long else None) if name]
    numbers = [long[1]] if long else [*variables]
    request = make_request([*numbers, *labels], gaps=numbers, **format)
    found, name = read_columns(source, request._replace(labels=labels, by_record=True), numbers)
    with naming(name):
        times, units = times_of(found, request), dict(found.units)
        columns = {each: found.values[each] for each in numbers}
        if long:
            kinds, columns = found.values[long[0]], {}
            for each, spellings in _spellings(np.unique(kinds).tolist(), variables, kicks):
                own = np.isin(kinds, spellings)
                columns[each] = np.where(own, found.values[long[1]], np.nan)
                units[each], empty = unit_in(spellings[0]), own & np.isnan(columns[each])
                for row in np.flatnonzero(empty)[: each in kicks]:
                    raise InputError(f"{found.where(row)}: {each!r} has no value; give one, or 0.")
        owners = found.values[record] if record else np.full(len(times), "")
        require_one_spelling(owners, record or "")
    _, first, owner = np.unique(owners, return_index=True, return_inverse=True)
    groups = np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1])
    records = [
        Record(str(owners[rows[0]]), rows, times[rows], {n: c[rows] for n, c in columns.items()})
        for rows in (groups[k] for k in np.argsort(first))
    ]
    return records, {name: unit for name, unit in units.items() if name not in labels}


def _spellings(
    present: Sequence[str], variables: Sequence[str], kicks: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """Yield each variable with the names that stand for it, matched as a column's name is."""
    for name in variables:
        others = {*variables} - {name}  # V and v may be two
        found = [
            each
            for each in present
            if each not in others
            and normalise(name)
            in (normalise(each).rstrip("."), normalise(each), UNIT.sub("", normalise(each)))
        ]
        if len({unit_in(each).strip() for each in found}) > 1:
            raise InputError(
                f"{name!r} is given as {' and as '.join(map(repr, found))}; units are not "
                "converted, so give it in one."
            )
        if not found and name in kicks:
            raise InputError(
                f"no row has the variable {name!r}, only {', '.join(present[:9])}; rename it, or "
                "if there are no kicks, add a row with the value 0."
            )
        if not found:
            require_choice("variable", name, present)
        unread = [each for each in present if each not in (*found, *others)]
        for near in difflib.get_close_matches(name, unread, 1, 0.75) * (name in kicks):
            warnings.warn(f"The rows of {near!r} are not read; is that {name!r}?", stacklevel=1)
        yield name, found
