"""A trained system's answers, in the kind of the data that it was given."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from dynlearn.datasets.arrays import is_in_memory
from dynlearn.errors import InputError
from dynlearn.trial import Trial

if TYPE_CHECKING:
    import pandas as pd


def is_file(source: Any) -> bool:
    return isinstance(source, str | PathLike)


def in_kind(table_of: Callable[[Any], "pd.DataFrame"], inputs: Any, scores: bool) -> Any:
    """A DataFrame for a table, and a list of them for a list.

    One for a DataFrame has its index. Any other has the time, after any record, as its index.
    """
    if scores:
        raise InputError("Only a classifier has scores beside its answers; leave scores out.")
    if isinstance(inputs, list | tuple):
        return [in_kind(table_of, each, False) for each in inputs]
    if not (is_file(inputs) or is_in_memory(inputs) or isinstance(inputs, Trial)):
        raise InputError(
            f"The input is {inputs!r:.60}; give a DataFrame, a dict of arrays, a file or a Trial, "
            "or a list of those."
        )
    frame = table_of(inputs)
    if hasattr(inputs, "iloc") and len(inputs) == len(frame):
        return frame.set_axis(inputs.index)
    alone = frame.index.names[0] == "item" and not frame.index.get_level_values(0).any()
    return frame.droplevel(0) if alone else frame


def over_time(times: np.ndarray, values: Tensor, columns: Sequence[str]) -> "pd.DataFrame":
    """Values of shape (times, batch, columns), with a row for each item and time."""
    import pandas as pd

    index = pd.MultiIndex.from_product([range(values.shape[1]), times], names=["item", "time"])
    return pd.DataFrame(values.transpose(0, 1).flatten(0, 1).numpy(force=True), index, [*columns])


def with_labels(classes: Sequence[Any], values: Tensor, inputs: Any, scores: bool) -> Any:
    """The class with the highest of each row's `values`, and on request those too.

    The labels are a Series for a DataFrame, and otherwise an array.
    """
    import pandas as pd

    index = inputs.index if hasattr(inputs, "iloc") else None
    labels: Any = np.array(classes)[values.argmax(1).numpy()]
    labels = labels if index is None else pd.Series(labels, index)
    return (labels, pd.DataFrame(values.numpy(), index, [*classes])) if scores else labels


def is_table(source: Any) -> bool:
    """Whether it has named columns, unlike an array."""
    return is_file(source) or isinstance(source, Mapping) or hasattr(source, "columns")
