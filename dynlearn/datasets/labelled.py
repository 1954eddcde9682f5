"""Arrays of signals with their labels, from memory or from an NPZ file. Nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from dynlearn._files import PathLike
from dynlearn._limits import require_memory
from dynlearn.errors import InputError, MissingDataError, require_choice
from dynlearn.signals import as_float64

Labelled = tuple[np.ndarray, np.ndarray]  # (examples, samples, channels), and a label for each
Check = Callable[[Any, Any, str, str], Labelled]
_PAIRS = {"train": ("x", "y"), "test": ("x_test", "y_test")}


def read_labelled(path: PathLike, check: Check | None = None) -> dict[str, Labelled]:
    """Read the "train" and "test" parts of a file with the arrays x, y, x_test and y_test."""
    return _read(path, lambda arrays: labelled(arrays, check))


def read_examples(path: PathLike) -> np.ndarray:
    """Read the array x alone."""

    def examples(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        require_choice("array", "x", arrays)
        return arrays["x"]

    return _read(path, examples)


def _read(path: PathLike, take: Callable[[Mapping[str, np.ndarray]], Any]) -> Any:
    if not Path(path).is_file():
        raise MissingDataError(f"There is no file at {path}; give an NPZ file with x and y.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_memory(f"Reading {path}", 4 * size, "save fewer or shorter examples")
        with np.load(path, allow_pickle=False) as arrays:
            names = {name.strip().lower(): name for name in arrays}
            for short in ("x", "y"):
                names.setdefault(short, names.get(f"{short}_train", ""))
            return take({key: arrays[name] for key, name in names.items() if name})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"{path} is not an NPZ file of plain arrays ({error}); save them with numpy.savez."
        ) from None


def labelled(arrays: Mapping[str, Any], check: Check | None = None) -> dict[str, Labelled]:
    """Check the arrays x and y as the "train" part, and any x_test and y_test as "test".

    `check(x, y, x_name, y_name)` makes each part; by default it takes signals and their labels.
    """
    parts = {}
    for split, names in _PAIRS.items():
        given = [arrays.get(name) for name in names]
        if split == "test" and all(each is None for each in given):
            continue
        if any(each is None for each in given):
            raise InputError(f"Give both {names[0]}, the signals, and {names[1]}, their labels.")
        parts[split] = (check or checked_pair)(given[0], given[1], *names)
    return parts


def checked_signals(signals: Any, name: str) -> np.ndarray:
    """Return real signals in the shape (examples, samples, channels). NaN pads the shorter ones."""
    wanted = "real numbers of shape (examples, samples) or (examples, samples, channels)"
    listed = isinstance(signals, list | tuple) or getattr(signals, "dtype", None) == np.dtype("O")
    try:
        each = [*map(_with_nan, signals)] if listed else []
        x = padded(each) if each else _with_nan(signals)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The examples in {name} are unlike, or hold text; give {wanted}."
        ) from error
    if x.dtype.kind not in "biuf" or x.ndim not in (2, 3) or not x.size:
        raise InputError(f"{name} has {x.dtype} in the shape {x.shape}; give {wanted}.")
    x = x.reshape(*x.shape[:2], -1)
    if x.dtype.kind == "f" and not np.isfinite(x).all():
        inside = np.arange(x.shape[1]) < lengths(x).clip(min=1)[:, None]
        for k in np.flatnonzero((~np.isfinite(x).all(2) & inside).any(1))[:1]:
            raise InputError(
                f"{name} holds NaN, infinity or missing values within example {k}; fill those in, "
                "or drop it. NaN may only pad an example's end."
            )
    return x


def lengths(x: np.ndarray) -> np.ndarray:
    """How many samples each example has before its padding."""
    present = ~np.isnan(x).all(2)
    return (x.shape[1] - present[:, ::-1].argmax(1)) * present.any(1)


def padded(examples: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays whose first axes may differ in length, with NaN after the shorter ones."""
    if len({each.shape for each in examples}) == 1:
        return np.stack(examples)
    if len({each.shape[1:] for each in examples}) > 1 or any(
        e.dtype.kind not in "biuf" for e in examples
    ):
        raise ValueError
    shape = len(examples), max(map(len, examples)), *examples[0].shape[1:]
    require_memory("The padded examples", 32 * math.prod(shape), "cut the longest ones")
    whole = np.full(shape, np.nan)
    for row, each in zip(whole, examples, strict=True):
        row[: len(each)] = each
    return whole


def _with_nan(data: Any) -> np.ndarray:
    """A plain array, in which whatever is masked or missing is NaN."""
    x, missing = plain_array(data)
    return (
        as_float64(data if hasattr(data, "__array__") else np.ma.array(data)).numpy(force=True)
        if missing
        else x
    )


def checked_pair(signals: Any, labels: Any, x_name: str, y_name: str) -> Labelled:
    x, wanted = checked_signals(signals, x_name), "one whole number or text for each"
    try:
        y, missing = plain_array(labels)
    except ValueError as error:
        raise InputError(f"The labels in {y_name} differ in length; give {wanted}.") from error
    if missing:
        raise InputError(f"{y_name} has missing labels; fill those in, or drop the examples.")
    y = y.astype(str) if y.dtype.kind in "OS" else y
    whole = y.dtype.kind in "biuU" or (
        y.dtype.kind == "f" and np.isfinite(y).all() and not (y % 1).any()
    )
    if y.shape not in ((len(x),), (len(x), 1)) or not whole:
        raise InputError(
            f"{y_name} has {y.dtype} in the shape {y.shape}; give {wanted} of the {len(x)} "
            "examples."
        )
    return x, (y if y.dtype.kind == "U" else y.astype(int)).ravel()


def plain_array(data: Any) -> tuple[np.ndarray, bool]:
    """Return a plain array, and whether any entry is masked, None, NaN or pandas' NA."""
    import pandas as pd  # it is slow to load

    if isinstance(data, Tensor):
        data = (data.double() if data.is_floating_point() else data).numpy(force=True)
    masked = np.ma.array(data) if isinstance(data, list | tuple | np.ndarray) else np.asarray(data)
    array = np.asarray(masked)
    missing = np.ma.is_masked(masked) or bool(np.any(pd.isna(array)))
    return (np.array(array.tolist()) if array.dtype.kind == "O" else array), missing
