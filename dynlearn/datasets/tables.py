"""Recorded time series, one CSV, TSV or NPZ file per trial, as checked arrays of numbers."""

import contextlib
import glob
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch.utils.data import Dataset

from dynlearn.datasets.delimited import MISSING, Cells, locate, read_cells
from dynlearn.errors import InputError, MissingDataError, TooLargeError, require_choice

MAX_BYTES = 10**9
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npz")

PathLike = str | os.PathLike[str]
_Columns = dict[str, np.ndarray]
_Where = Callable[[int], str]

# A number written with each decimal mark, whose thousands may be set off by the other.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009dD", "--   ee", "\u200b\ufeff")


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
    try:
        _check_size(file.stat().st_size)
        with file.open("rb") as stream:
            zipped = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
        if zipped or file.suffix.lower() == ".npz":
            values, where = _read_npz(file, wanted, optional)
        else:
            cells = read_cells(file.read_bytes(), wanted, optional, delimiter, encoding)
            values, where = _read_numbers(cells, decimal)
        for name, column in values.items():
            _check_finite(name, column, where, name in gaps and name != time, name == time)
        order = _time_order(values[time], where)
    except (InputError, TooLargeError) as error:
        raise type(error)(f"{file}: {error}") from None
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
        self.columns, self.time, self.gaps, self.optional = columns, time, gaps, optional
        self.decimal, self.delimiter, self.encoding = decimal, delimiter, encoding

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Table:
        return read_table(
            self.paths[index],
            self.columns,
            time=self.time,
            gaps=self.gaps,
            optional=self.optional,
            decimal=self.decimal,
            delimiter=self.delimiter,
            encoding=self.encoding,
        )


def _find_files(entry: Path) -> list[Path]:
    if entry.is_file():
        return [entry]
    if entry.is_dir():
        paths = [
            path
            for path in entry.iterdir()
            if path.suffix.lower() in SUFFIXES and path.stem.lower() != "readme"
        ]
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


def _check_finite(name: str, column: np.ndarray, where: _Where, gaps: bool, is_time: bool) -> None:
    bad = np.flatnonzero(np.isinf(column) if gaps else ~np.isfinite(column))
    if not bad.size:
        return
    if np.isinf(column[bad[0]]):
        raise InputError(f"{where(bad[0])}: column {name!r} is infinite; give a finite number.")
    rule = "" if is_time else " Only a target, or a column listed in gaps, may have gaps."
    raise InputError(
        f"{where(bad[0])}: column {name!r} has no value; fill it in or remove the row.{rule}"
    )


def _time_order(times: np.ndarray, where: _Where) -> slice:
    """Reverse a file that runs backwards. Sorting would interleave two trials in one file."""
    steps = np.diff(times)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    if (bad := np.flatnonzero(direction * steps <= 0)).size:
        i = bad[0]
        if steps[i] == 0:
            raise InputError(
                f"{where(i + 1)}: time {times[i]} repeats {where(i)}; "
                "remove one row, or save the times with more digits."
            )
        raise InputError(
            f"{where(i + 1)}: time {times[i + 1]} is out of order after {times[i]}; "
            "sort the rows by time, and give each trial its own file."
        )
    return slice(None, None, direction)


def _read_npz(
    file: Path, wanted: Sequence[str], optional: Sequence[str]
) -> tuple[_Columns, _Where]:
    values: _Columns = {}
    try:
        with zipfile.ZipFile(file) as archive:
            members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
            if not members:
                raise InputError("a workbook or archive with no arrays; save it as CSV or NPZ.")
            places = locate([info.filename[:-4] for info in members], wanted, optional)
            _check_size(sum(members[place].file_size for place in places.values()))
            for name, place in places.items():
                with archive.open(members[place]) as stream:
                    values[name] = np.lib.format.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"not an NPZ file of plain numbers ({error}); save float arrays with numpy.savez."
        ) from None
    samples = values[wanted[0]].size
    for name, column in values.items():
        if column.dtype.kind not in "biuf":
            raise InputError(f"array {name!r} holds {column.dtype}; save it as real numbers.")
        if column.shape != (samples,) or not samples:
            raise InputError(
                f"array {name!r} has shape {column.shape} for {samples} times; "
                "save one 1-D array per column, with a value for each time."
            )
    return {name: column.astype(np.float64) for name, column in values.items()}, "index {}".format


def _read_numbers(cells: Cells, decimal: str | None) -> tuple[_Columns, _Where]:
    def where(row: int) -> str:
        return f"line {cells.lines[row]}"

    decimal = decimal or _decimal_mark(cells, where)
    values: _Columns = {}
    for name, blocks in cells.blocks.items():
        column = values[name] = np.empty(len(cells.lines))
        start = 0
        for block in blocks:
            stop = start + block.count("\n") + 1
            try:
                column[start:stop] = _plain_numbers(block, decimal)
            except ValueError:
                for row, cell in enumerate(block.split("\n"), start):
                    if (number := _number(cell, decimal)) is None:
                        raise InputError(f"{where(row)}: {_fault(cell, name, decimal)}") from None
                    column[row] = number
            start = stop
    return values, where


def _plain_numbers(block: str, decimal: str) -> list[float]:
    """Convert a block in one go, or raise ValueError if any cell needs a closer look."""
    # float() reads 1_0 as ten, and 1.234 as a fraction even in a file of decimal commas.
    if "_" in block or (decimal == "," and "." in block):
        raise ValueError
    text = block.lower().replace(decimal, ".").replace("\u2212", "-").replace("d", "e")
    return [np.nan if cell in MISSING else float(cell) for cell in text.split("\n")]


def _number(cell: str, decimal: str) -> float | None:
    """Read one cell: NaN if it is missing, None if it is not a number with this decimal mark."""
    text = cell.translate(_PLAIN).strip().removeprefix("=").strip("'\" ")
    if _NUMBER[decimal].fullmatch(text):
        return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    if text.lower() in MISSING:
        return np.nan
    if text.isalpha() or text[1:].isalpha():
        with contextlib.suppress(ValueError):
            return float(text)
    return None


def _fault(cell: str, name: str, decimal: str) -> str:
    shown = f"{cell.strip()[:40]!r} in column {name!r}"
    other = "," if decimal == "." else "."
    if _number(cell, other) is not None:
        return (
            f'{shown} does not use the decimal mark "{decimal}"; '
            f'use one mark throughout, or set decimal: "{other}".'
        )
    return f"{shown} is not a number; write a plain number without a unit, or NaN for a gap."


def _decimal_mark(cells: Cells, where: _Where) -> str:
    """Let the first number that can be read in only one way settle it for the whole file."""
    commas = any("," in block for blocks in cells.blocks.values() for block in blocks)
    # Semicolons suggest a locale in which 1.234 is a thousand and more.
    if not commas and cells.delimiter != ";":
        return "."
    doubt = ""
    for name, blocks in cells.blocks.items():
        start = 0
        for block in blocks:
            for row, cell in enumerate(block.split("\n"), start):
                if "," not in cell and "." not in cell:
                    continue
                point, comma = _number(cell, "."), _number(cell, ",")
                if (point is None) != (comma is None):
                    return "," if point is None else "."
                if point is not None and np.isfinite(point) and not doubt:
                    doubt = (
                        f"{where(row)}: {cell.strip()!r} in column {name!r} could be {comma} or "
                        f'{point}; set decimal: "," for the first or decimal: "." for the second.'
                    )
            start += block.count("\n") + 1
    if doubt:
        raise InputError(doubt)
    return "."
