"""A DataFrame, a Series, a dict of arrays or a NumPy array as the columns of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynlearn.datasets.columns import Columns, Request, locate
from dynlearn.errors import InputError


def is_in_memory(data: Any) -> bool:
    return (
        isinstance(data, Mapping | np.ndarray) or hasattr(data, "columns") or hasattr(data, "iloc")
    )


def read_arrays(data: Any, request: Request) -> Columns:
    """Durations become seconds, as do dates, from the earliest. The index may be the time."""
    import pandas as pd

    try:
        plain = isinstance(data, np.ndarray) and not data.dtype.names
        frame = pd.DataFrame(data, columns=request.names if plain else None)
    except (ValueError, TypeError) as error:
        raise InputError(f"these are no columns of one length ({error}); make them so.") from None
    if plain and not request.names:
        raise InputError("an array has no header; give its columns' `names`, in order.")
    if frame.index.name or frame.index.dtype.kind in "mM":
        name = str(frame.index.name or (request.wanted[0] if request.period is None else "index"))
        frame = frame if name in frame else frame.reset_index(names=name)
    places, values = locate([*map(str, frame.columns)], request.wanted, request.optional), {}
    for name, place in places.items():
        column = frame.iloc[:, place]
        if column.dtype.kind in "mM":
            is_time = request.period is None and name == request.wanted[0]
            if is_time or column.dtype.kind == "M":
                column = column - column.min()
            column = column.dt.total_seconds()
        if column.dtype.kind not in "biuf" or not len(column):
            raise InputError(
                f"column {name!r} holds {len(column)} of {column.dtype}; give numbers."
            )
        values[name] = column.to_numpy(np.float64, na_value=np.nan)
    return Columns(values, np.arange(len(frame)), "row", {})
