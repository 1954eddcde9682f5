"""Recorded time series, one text, XLSX or NPZ file per trial, as checked arrays of numbers."""

import contextlib
import glob
import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import Dataset

from dynlearn.datasets.arrays import is_in_memory, read_arrays
from dynlearn.datasets.columns import EXCEL_DATES, PLAIN_NUMBERS, Columns, Request
from dynlearn.datasets.npz import read_npz
from dynlearn.datasets.units import Seen, require_same_units
from dynlearn.errors import (
    InputError,
    MissingDataError,
    TooLargeError,
    require_choice,
    require_positive,
)

MAX_BYTES = 10**9
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npz")
_WORKBOOKS = (".xlsx", ".xlsm")
_NO_VALUE = "has no value; fill it in or remove the row. Only a target or `gaps` may have gaps"


class Table(NamedTuple):
    """One recorded trial, as the named tuple `(times, columns)`.

    Attributes:
        times: A float64 array of strictly increasing times.
        columns: For each column by name, a float64 array of the same length.
    """

    times: np.ndarray
    columns: dict[str, np.ndarray]


def read_table(
    path: Any,
    columns: Sequence[str],
    *,
    time: str = "time",
    gaps: Sequence[str] = (),
    optional: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
    time_format: str | None = None,
    period: float | str | None = None,
) -> Table:
    """Read the named columns of one trial, and ignore the rest of the file.

    Args:
        path: A text, XLSX or NPZ file. It may also be a DataFrame, a dict of arrays, or an array
            with `names`.
        columns: The names of the columns to read.
        time: The name of the time column. Dates and clock times become seconds from the earliest.
        gaps: Those of the columns that may have missing values, which come back as NaN.
        optional: Those of the columns that may be absent.
        decimal: The decimal mark, "." or ","; by default it is worked out from the file.
        delimiter: The character between columns; by default it is worked out from the file.
        encoding: The text's encoding, if it is not UTF-8 or Windows-1252 and has no byte-order
            mark.
        names: The names of all columns, in order. They replace a header of as many columns.
        time_format: The form of an unusual or ambiguous date or clock time, as for strptime. Or
            "excel" for dates that Excel saved as numbers of days, or "number" for plain numbers.
        period: In place of a time column: the time between rows, or the name of a column that holds
            it.
    """
    request = make_request(
        columns, time, gaps, optional, decimal, delimiter, encoding, names, time_format, period
    )
    return read_whole(path, columns, gaps, request)[0]


def read_whole(
    source: Any, columns: Sequence[str], gaps: Sequence[str], request: Request
) -> tuple[Table, dict[str, str]]:
    """Return the table, and the units that its columns state."""
    found, name = read_columns(source, request, gaps)
    with naming(name):
        order = time_order(times := table_times(found, request), found)
    # Copies, because torch.from_numpy refuses a reversed view.
    values = {name: found.values[name][order].copy() for name in columns if name in found.values}
    return Table(times[order].copy(), values), found.units


def read_columns(source: Any, request: Request, gaps: Sequence[str]) -> tuple[Columns, object]:
    """Return the columns in the order of the table's rows, and what a message calls the table."""
    if is_file := not is_in_memory(source):
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"The table is {source!r:.60}; give a path, or a DataFrame.")
        source = Path(source).expanduser()
    if is_file and not source.is_file():
        raise MissingDataError(f"{source}: no such file; give the path of a CSV, XLSX or NPZ file.")
    with naming(name := source if is_file else "The table"):
        found = _read_file(source, request) if is_file else read_arrays(source, request)
        require_values(found, gaps, request)
    return found, name


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Say in which table a fault lies."""
    try:
        yield
    except (InputError, TooLargeError) as error:
        raise type(error)(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}; check that you can open it.") from None


def require_values(found: Columns, gaps: Sequence[str], request: Request) -> None:
    time = request.wanted[0] if request.period is None else None
    for name, column in found.values.items():
        if column.dtype.kind == "U":
            continue
        sparse = name != time and (name in gaps or name == request.period)
        for i in np.flatnonzero(np.isinf(column) if sparse else ~np.isfinite(column))[:1]:
            fault = "is infinite; give a finite number" if np.isinf(column[i]) else _NO_VALUE
            raise InputError(f"{found.where(i)}: column {name!r} {fault}.")


def is_zipped(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


def _read_file(file: Path, request: Request) -> Columns:
    _check_size(file.stat().st_size)
    zipped = is_zipped(file)
    if (zipped or file.suffix.lower() == ".npz") and not _is_workbook(file):
        return read_npz(file, request, _check_size)
    # Imported only now, since pandas and openpyxl are slow to load.
    if zipped:
        from dynlearn.datasets.workbook import read_workbook

        return read_workbook(file.read_bytes(), request, _check_size)
    from dynlearn.datasets.text import read_text

    return read_text(file.read_bytes(), request)


def table_times(found: Columns, request: Request) -> np.ndarray:
    """Each row's time, from the time column or from the period."""
    if request.period is None:
        return times_of(found, request)
    return period_of(found, request.period) * np.arange(len(found.rows))


def times_of(found: Columns, request: Request) -> np.ndarray:
    """The time column. Excel saves an unformatted date as a number of days since 1900."""
    name, times = request.wanted[0], found.values[request.wanted[0]]
    if request.time_format == EXCEL_DATES:
        return np.round((times - times.min()) * 86400, 3)
    if request.time_format is None and not found.units.get(name) and _look_like_excel_dates(times):
        raise InputError(
            f"{found.where(0)}: {times[0]} in column {name!r} looks like a date that Excel saved "
            f'as days; set time_format: "{EXCEL_DATES}" to read seconds from it, or '
            f'"{PLAIN_NUMBERS}" to keep the numbers.'
        )
    return times


def _look_like_excel_dates(times: np.ndarray) -> bool:
    """Such dates lie between 1980 and 2090, on whole seconds, and at a calendar's steps."""
    if not 29_221 < times.min() < times.max() < 69_399:
        return False
    seconds, step = times * 86400, np.median(np.abs(np.diff(times)))
    on_seconds = np.abs(seconds - seconds.round()).max() < 0.05  # Excel may save only six decimals
    return bool(on_seconds and (step <= 1 or step == 7 or 28 <= step <= 31))


def period_of(found: Columns, period: Any) -> float:
    if not isinstance(period, str):
        return float(period)
    stated = np.unique(found.values[period][np.isfinite(found.values[period])])
    if len(stated) != 1 or stated[0] <= 0:
        raise InputError(f"column {period!r} should hold one period above zero; or give a number.")
    return float(stated[0])


class TimeSeriesTables(Dataset[Table]):
    """A `Dataset` with one `Table` for each file, which is read anew whenever it is indexed.

    The files' units must agree: a table whose units differ from those of one read before is
    refused.

    Args:
        files: A path, a folder, a glob pattern or a list of those; or tables that are in memory.
        columns: The names of the columns to read.
        gaps: Those of the columns that may have missing values, which come back as NaN.
        **format: The other arguments of `read_table`.

    Attributes:
        paths: The files, in the order of the items.
        units: For each column that states one, its unit and the first table that stated it.
    """

    def __init__(
        self, files: Any, columns: Sequence[str], *, gaps: Sequence[str] = (), **format: Any
    ) -> None:
        self.columns, self.gaps = columns, gaps
        self._request = make_request(columns, gaps=gaps, **format)
        self.units: Seen = {}
        several = isinstance(files, Iterable) and not isinstance(files, str)
        entries: list[Any] = list(files) if several and not is_in_memory(files) else [files]
        self._data = entries if entries and all(map(is_in_memory, entries)) else []
        if self._data:
            self.paths = [Path(f"table {k}") for k in range(len(entries))]
            return
        if not all(isinstance(entry, str | os.PathLike) for entry in entries):
            raise InputError(
                f"files is {files!r:.60}; give a path or a list of paths, or a DataFrame."
            )
        if not entries:
            raise MissingDataError("files is empty; give a file, a folder or a glob pattern.")
        unique: dict[Path, Path] = {}
        for entry in entries:
            for path in _find_files(Path(entry).expanduser()):
                unique.setdefault(path.resolve(), path)
        self.paths = list(unique.values())

    @property
    def _sources(self) -> list[Any]:
        return self._data or self.paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Table:
        table, units = read_whole(self._sources[index], self.columns, self.gaps, self._request)
        require_same_units(self.paths[index], units, self.units)
        return table


def _is_workbook(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return file.suffix.lower() in _WORKBOOKS


def _find_files(entry: Path) -> list[Path]:
    if entry.is_file():
        return [entry]
    if entry.is_dir():
        inside = [
            path
            for path in entry.iterdir()
            if _is_visible_file(path) and path.stem.lower() != "readme"
        ]
        paths = [path for path in inside if path.suffix.lower() in SUFFIXES]
        # Beside other tables, a workbook is more often their copy or summary than a trial.
        paths = paths or [path for path in inside if path.suffix.lower() in (*_WORKBOOKS, ".lvm")]
    else:
        pattern = str(entry)
        if entry.suffix.lower() in SUFFIXES + _WORKBOOKS:
            any_case = "".join(f"[{c.lower()}{c.upper()}]" for c in entry.suffix[1:])
            pattern = f"{pattern.removesuffix(entry.suffix)}.{any_case}"
        # Path.glob takes no absolute pattern.
        paths = [Path(match) for match in glob.glob(pattern, recursive=True)]  # noqa: PTH207
        paths = list(filter(_is_visible_file, paths))
    if not paths:
        raise MissingDataError(
            f"No table matches {entry.absolute()}; give a file, a glob pattern, or a folder that "
            f"holds {', '.join(SUFFIXES + _WORKBOOKS)} files."
        )
    return sorted(paths, key=_natural_key)


def _is_visible_file(path: Path) -> bool:
    return path.is_file() and not path.name.startswith((".", "~$"))


def _natural_key(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"(\d+)", path.as_posix().casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path.as_posix()


def make_request(
    columns: Sequence[str],
    time: str = "time",
    gaps: Sequence[str] = (),
    optional: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
    time_format: str | None = None,
    period: float | str | None = None,
) -> Request:
    lists = {"columns": columns, "gaps": gaps, "optional": optional}
    for label, given in (lists if names is None else lists | {"names": names}).items():
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        if not listed or not all(isinstance(name, str) for name in given):
            raise InputError(f'{label} is {given!r}; give a list of names, such as ["x"].')
        for name in set(given).difference(columns) if label != "names" else ():
            require_choice(f"name in {label}", name, columns)
    texts = {"time": time, "delimiter": delimiter, "encoding": encoding, "time_format": time_format}
    for label, text in texts.items():
        if not isinstance(text, str) and (text is not None or label == "time"):
            raise InputError(f"{label} is {text!r}; give it as text.")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}; give "." or ",".')
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f'delimiter is {delimiter!r}; give one character, such as ";" or "\\t".')
    wanted, optional = list(dict.fromkeys([time, *columns])), [n for n in optional if n != time]
    if period is not None:
        if not isinstance(period, str):
            require_positive("period", period)
        dense = sorted(columns, key=lambda name: (name in optional, name in gaps))
        wanted = list(dict.fromkeys([*dense, *[period] * isinstance(period, str)]))  # type: ignore[list-item]
    names = None if names is None else list(names)
    return Request(wanted, optional, decimal, delimiter, encoding, names, time_format, period)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{size:,} bytes is past the limit of {MAX_BYTES:,} for one trial; "
            "split the recording or sample it less often."
        )


def time_order(times: np.ndarray, found: Columns) -> slice:
    """Reverse a file that runs backwards. Sorting would interleave two trials in one file."""
    steps = np.diff(times)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    for i in np.flatnonzero(direction * steps <= 0)[:1]:
        fault = (
            f"is out of order after {times[i]}; sort the rows, and give each trial its own file"
            if steps[i]
            else f"repeats {found.where(i)}; remove one row, or save the times with more digits"
        )
        raise InputError(f"{found.where(i + 1)}: time {times[i + 1]} {fault}.")
    return slice(None, None, direction)
