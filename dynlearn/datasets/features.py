"""A table without times: a row of features for each example, with its label or its values."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynlearn.datasets.columns import normalise, require_one_spelling
from dynlearn.datasets.labelled import plain_array
from dynlearn.datasets.tables import make_request, naming, read_columns
from dynlearn.errors import InputError

_COUNTS_ROWS = re.compile(r"(unnamed.*|.*\b(id|index|no\.?|nr\.?|number|row|sample)|#|n)?")


class Features(NamedTuple):
    """`x` has a row for each example, and `y` its label, its value or its row of values.

    `names` are those of the columns of x, if they have any, and `targets` those of y.
    """

    x: np.ndarray
    y: np.ndarray | None
    names: list[str]
    targets: list[str]

    @staticmethod
    def of(x: Any, y: Any) -> "Features":
        """From arrays. An example with several axes, such as an image, is flattened."""
        if x is None or y is None:
            raise InputError(
                "Give both the features and their targets: x and y, or x_test and y_test."
            )
        found, (values, missing) = read_features(x, []), _plain(y, "The targets")
        values = values.astype(str) if values.dtype.kind in "OS" else values
        if (
            missing
            or values.dtype.kind not in "biufU"
            or (values.dtype.kind == "f" and np.isinf(values).any())
        ):
            raise InputError("A target is missing or not finite; fill it in, or drop the example.")
        if values.ndim not in (1, 2) or len(values) != len(found.x):
            raise InputError(
                f"The targets have the shape {values.shape}; give {len(found.x)} rows."
            )
        values = values.ravel() if values.size == len(values) else values
        usual = ["y"] if values.ndim == 1 else [f"y{k}" for k in range(values.shape[1])]
        names = getattr(y, "columns", [getattr(y, "name", None) or usual[0], *usual[1:]])
        return found._replace(y=values, targets=[*map(str, names)])


def read_features(
    source: Any, targets: Sequence[str], features: Sequence[str] | None = None, **format: Any
) -> Features:
    """Read a file, a DataFrame or an array. By default every other column is a feature.

    `format` has the arguments `decimal`, `delimiter` and `encoding` of `read_table`.
    """
    if not isinstance(source, str | os.PathLike | dict) and not hasattr(source, "columns"):
        x, missing = _plain(source, "The features")
        if targets:
            raise InputError("An array has no named columns; give it as x, and its targets as y.")
        if (
            missing
            or x.dtype.kind not in "biuf"
            or not x.ndim
            or not x.size
            or not np.isfinite(x).all()
        ):
            raise InputError("The features must be finite numbers, with a row for each example.")
        return Features(x.reshape(len(x), -1), None, [], [])
    if both := {*targets} & {*(features or ())}:
        raise InputError(f"{min(both)!r} is both a target and a feature; take it out of features.")
    request = make_request([*(features or ()), *targets], period=1.0, **format)
    found, name = read_columns(
        source, request._replace(labels=list(targets), rest=not features), ()
    )
    with naming(name):
        names = [
            n
            for n in found.values
            if n not in targets and (features or not _counts(n, found.values[n]))
        ]
        for target in targets:
            require_one_spelling(found.values[target], target)
        if not names:
            raise InputError("there is no column of features; check the delimiter.")
    x = np.stack([found.values[name] for name in features or names], 1)
    y = np.stack([found.values[name] for name in targets], 1) if targets else None
    return Features(
        x, y if y is None or len(targets) > 1 else y[:, 0], list(features or names), list(targets)
    )


def _counts(name: str, values: np.ndarray) -> bool:
    """Whether a column only numbers the rows. In a sorted table it would give the class away."""
    words = normalise(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    distinct = len(np.unique(values)) == len(values) and not (values % 1).any()
    return bool(_COUNTS_ROWS.fullmatch(words)) and distinct


def _plain(data: Any, what: str) -> tuple[np.ndarray, bool]:
    try:
        return plain_array(data)
    except ValueError as error:
        raise InputError(f"{what} differ in length; give each example as many.") from error
