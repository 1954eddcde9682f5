"""Recorded time series, one CSV, TSV or NPZ file per trial, as checked arrays of numbers."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import Dataset

from dynlearn.datasets.npz import read_npz
from dynlearn.errors import InputError, MissingDataError, TooLargeError, require_choice

MAX_BYTES = 10**9
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npz")
PathLike = str | os.PathLike[str]
_NO_VALUE = "has no value; fill it in or remove the row. Only a target or `gaps` may have gaps"


class Table(NamedTuple):
    """One trial: strictly increasing `times` (T,), and a float64 array (T,) for each column."""

    times: np.ndarray
    columns: dict[str, np.ndarray]


def read_table(
    path: PathLike,
    columns: Sequence[str],
    *,
    time: str = "time",
    gaps: Sequence[str] = (),
    optional: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read the named columns of one trial, and ignore the rest of the file.

    Columns in `gaps` may have missing values, which come back as NaN. Columns in `optional` may
    be absent. `decimal`, `delimiter` and `encoding` are worked out from the file unless given.
    """
    _check_options(columns, gaps, optional, decimal, delimiter)
    file = Path(path).expanduser()
    if not file.is_file():
        raise MissingDataError(f"{file}: no such file; give the path of a CSV, TSV or NPZ file.")
    wanted = list(dict.fromkeys([time, *columns]))
    optional = [name for name in optional if name != time]
    hint = ""
    try:
        _check_size(file.stat().st_size)
        with file.open("rb") as stream:
            zipped = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
        if zipped or file.suffix.lower() == ".npz":
            values = read_npz(file, wanted, optional, _check_size)
            unit, rows = "index", np.arange(len(values[time]))
        else:
            import dynlearn.datasets.delimited as text  # Only now, as pandas is slow to import.

            data = file.read_bytes()
            codec = encoding or text.guess_encoding(data)
            if codec not in (encoding, "ascii", "utf_8"):
                hint = f" The file was read as {codec}; set encoding if that is wrong."
            lines = text.read_lines(data, codec)
            frame = text.read_columns(lines, wanted, optional, decimal, delimiter)
            values, unit, rows = {n: frame[n].to_numpy() for n in frame}, "line", frame.index
        for name, column in values.items():
            bad = np.isinf(column) if name in gaps and name != time else ~np.isfinite(column)
            for i in np.flatnonzero(bad)[:1]:
                fault = "is infinite; give a finite number" if np.isinf(column[i]) else _NO_VALUE
                raise InputError(f"{unit} {rows[i]}: column {name!r} {fault}.")
        order = _time_order(values[time], unit, rows)
    except (InputError, TooLargeError) as error:
        raise type(error)(f"{file}: {error}{hint}") from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; check that you can open it.") from None
    # Copies, because torch.from_numpy refuses a reversed view.
    found = {name: values[name][order].copy() for name in columns if name in values}
    return Table(values[time][order].copy(), found)


class TimeSeriesTables(Dataset[Table]):
    """One `Table` for each file in `paths`, read anew whenever it is indexed.

    `files` is a path, a folder, a glob pattern or a list of those. The other arguments are those
    of `read_table`.
    """

    def __init__(
        self,
        files: PathLike | Sequence[PathLike],
        columns: Sequence[str],
        *,
        time: str = "time",
        gaps: Sequence[str] = (),
        optional: Sequence[str] = (),
        decimal: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
    ) -> None:
        _check_options(columns, gaps, optional, decimal, delimiter)
        entries = [files] if isinstance(files, str | os.PathLike) else list(files)
        if not entries:
            raise MissingDataError("files is empty; give a file, a folder or a glob pattern.")
        unique: dict[Path, Path] = {}
        for entry in entries:
            for path in _find_files(Path(entry).expanduser()):
                unique.setdefault(path.resolve(), path)
        self.paths = list(unique.values())
        self.options: dict[str, Any] = {"time": time, "gaps": gaps, "optional": optional}
        self.options |= {"decimal": decimal, "delimiter": delimiter, "encoding": encoding}
        self.columns = columns

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Table:
        return read_table(self.paths[index], self.columns, **self.options)


def _find_files(entry: Path) -> list[Path]:
    if entry.is_file():
        return [entry]
    if entry.is_dir():
        tables = (path for path in entry.iterdir() if path.suffix.lower() in SUFFIXES)
        paths = [path for path in tables if path.stem.lower() != "readme"]
    else:
        pattern = str(entry)
        if entry.suffix.lower() in SUFFIXES:
            any_case = "".join(f"[{c.lower()}{c.upper()}]" for c in entry.suffix[1:])
            pattern = f"{pattern.removesuffix(entry.suffix)}.{any_case}"
        # Path.glob takes no absolute pattern.
        paths = [Path(match) for match in glob.glob(pattern, recursive=True)]  # noqa: PTH207
    paths = [path for path in paths if path.is_file() and not path.name.startswith((".", "~$"))]
    if not paths:
        raise MissingDataError(
            f"No table matches {entry.absolute()}; give a file, a glob pattern, or a folder that "
            f"holds {', '.join(SUFFIXES)} files."
        )
    return sorted(paths, key=_natural_key)


def _natural_key(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"(\d+)", path.as_posix().casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path.as_posix()


def _check_options(
    columns: Sequence[str],
    gaps: Sequence[str],
    optional: Sequence[str],
    decimal: str | None,
    delimiter: str | None,
) -> None:
    for label, names in (("columns", columns), ("gaps", gaps), ("optional", optional)):
        if isinstance(names, str) or not all(isinstance(name, str) for name in names):
            raise InputError(f'{label} is {names!r}; give a list of names, such as ["x"].')
        for name in set(names).difference(columns):
            require_choice(f"name in {label}", name, columns)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}; give "." or ",".')
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f'delimiter is {delimiter!r}; give one character, such as ";" or "\\t".')


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{size:,} bytes is past the limit of {MAX_BYTES:,} for one trial; "
            "split the recording or sample it less often."
        )


def _time_order(times: np.ndarray, unit: str, rows: np.ndarray) -> slice:
    """Reverse a file that runs backwards. Sorting would interleave two trials in one file."""
    steps = np.diff(times)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    for i in np.flatnonzero(direction * steps <= 0)[:1]:
        fault = (
            f"is out of order after {times[i]}; sort the rows, and give each trial its own file"
            if steps[i]
            else f"repeats {unit} {rows[i]}; remove one row, or save the times with more digits"
        )
        raise InputError(f"{unit} {rows[i + 1]}: time {times[i + 1]} {fault}.")
    return slice(None, None, direction)
