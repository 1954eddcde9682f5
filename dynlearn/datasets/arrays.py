"""A DataFrame, a Series, a dict of arrays or a NumPy array as the columns of a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dynlearn.datasets.columns import Columns, Request, locate, match_columns, unit_in
from dynlearn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def is_in_memory(data: Any) -> bool:
    return (
        isinstance(data, Mapping | np.ndarray) or hasattr(data, "columns") or hasattr(data, "iloc")
    )


def read_arrays(data: Any, request: Request, counted: str = "row") -> Columns:
    """Read the columns as those of a file are read. The index may be the time."""
    frame = _named(data, request)
    request = request.among([*map(str, frame.columns)])
    frame = _with_index(frame, request)
    names = [*map(str, frame.columns)]
    places = locate(names, request.wanted, request.optional)
    if not len(frame):
        raise InputError("there are no rows; give some.")
    values, units = {}, {name: unit_in(names[place]) for name, place in places.items()}
    for name, place in places.items():
        column, days = frame.iloc[:, place], None
        if name in request.labels and (request.by_record or column.dtype.kind not in "iuf"):
            from dynlearn.datasets.cells import to_labels

            values[name] = to_labels(
                column.reset_index(drop=True), name, request.decimal, counted, request.by_record
            )
            continue
        is_time = request.period is None and name == request.wanted[0]
        if is_time:
            dates = [i for i in match_columns(names, ["date"])["date"] if i != place]
            days = frame.iloc[:, dates[0]] if dates else None
        try:
            values[name], in_seconds = _numbers(column, name, is_time, days, request)
        except InputError as error:
            raise InputError(str(error).replace("line ", f"{counted} ", 1)) from None
        if in_seconds:
            units[name] = "s"
    return Columns(values, np.arange(len(frame)), counted, units)


def _named(data: Any, request: Request) -> "pd.DataFrame":
    """Make a DataFrame, in which a masked entry is missing, and `names` replace the header."""
    import pandas as pd

    plain = isinstance(data, np.ndarray) and not data.dtype.names
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}  # each field keeps its mask
    if isinstance(data, Mapping):
        indices = [column.index for column in data.values() if isinstance(column, pd.Series)]
        timed = all(index.dtype.kind in "fmM" for index in indices)  # then pandas rightly aligns
        if not timed and not all(index.equals(indices[0]) for index in indices):
            raise InputError("its Series have different row labels; give each one's .to_numpy().")
        data = dict(data)
    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"these are no columns of one length ({error}); make them so.") from None
    if request.names and len(request.names) == frame.shape[1]:
        return frame.set_axis(list(request.names), axis=1)
    if plain:
        raise InputError(
            f"an array has no header; give the `names` of its {frame.shape[1]} columns, in order."
        )
    return frame


def _with_index(frame: "pd.DataFrame", request: Request) -> "pd.DataFrame":
    """Make columns of the index. One without a name is the time, unless it could count rows."""
    index, time = frame.index, request.wanted[0]
    names, taken = list(index.names), [*map(str, frame.columns)]
    lacks_time = request.period is None and not match_columns(taken, [time])[time]
    if names == [None] and lacks_time:
        if index.dtype.kind in "iu" and len(taken) == 1:
            raise InputError(
                f"no column is named {time!r}, and an index of whole numbers may only count the "
                f"rows; name the time with .rename_axis({time!r}) or `time`, or give a `period`."
            )
        names = [None if index.dtype.kind in "iu" else time]
    frame = frame.reset_index(drop=True)
    for level, name in enumerate(names):
        if name is not None and str(name) not in taken:
            frame[str(name)] = index.get_level_values(level)
    return frame


def _numbers(
    column: "pd.Series", name: str, is_time: bool, days: "pd.Series | None", request: Request
) -> tuple[np.ndarray, bool]:
    """Return a column as floats, and whether these are seconds made of dates or durations."""
    import pandas as pd

    from dynlearn.datasets import cells, timestamps

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif column.dtype.kind == "O":  # also text and categories
        column = column.astype(object).infer_objects()
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), False
    if column.dtype.kind == "m":
        return np.asarray((column - column.min() if is_time else column) / pd.Timedelta("1s")), True
    if column.dtype.kind == "M" and is_time:
        return timestamps.since_first(column), True
    if column.dtype.kind not in "OSU":
        raise InputError(f"column {name!r} holds {column.dtype}; give real numbers.")
    if is_time and timestamps.are_stamps(text := column.map(str), request.time_format):
        dates = None if days is None else days.map(str)
        return timestamps.to_seconds(text, dates, request.time_format, request.by_record), True
    column = column.where(column.notna(), np.nan)
    texts = ((row, name, cell) for row, cell in enumerate(column) if isinstance(cell, str))
    decimal = request.decimal or cells.decimal_mark(texts, "") or "."
    written = column.map(lambda c: c if isinstance(c, str) else str(c).replace(".", decimal))
    return cells.to_numbers(written, name, decimal), False
