"""A text table of any length, read a piece at a time."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.datasets import tables
from dynlearn.datasets.columns import EXCEL_DATES, PLAIN_NUMBERS, Request
from dynlearn.datasets.tables import Table
from dynlearn.datasets.units import Seen, require_same_units
from dynlearn.errors import InputError

WHOLE_BYTES = 2**20  # up to which a file is one piece
LINES = 20_000  # in a piece
_QUOTED_LINES = 20  # that one record may span


def read_pieces(
    path: Any,
    columns: Sequence[str],
    *,
    gaps: Sequence[str] = (),
    units: Seen | None = None,
    **format: Any,
) -> Iterator[Table]:
    """Read a long table in constant memory, as consecutive `Table`s.

    Only a text file is cut into pieces, and a long one must run forward in time. A fault further
    down in the file is found when the reading gets there.

    Args:
        path: The file, as for `read_table`.
        columns: The names of the columns to read.
        gaps: Those of the columns that may have missing values.
        units: The `units` of tables read before, which this one must share. Its own are added.
        **format: The other arguments of `read_table`.
    """
    request = tables.make_request(columns, gaps=gaps, **format)
    file = Path(path).expanduser() if isinstance(path, str | os.PathLike) else None
    seen = {} if units is None else units
    if not (file and file.is_file() and file.stat().st_size > WHOLE_BYTES and _is_text(file)):
        pieces = iter([tables.read_whole(path, columns, gaps, request)])
    else:
        pieces = _named(file, _pieces(file, columns, gaps, request))
    for table, stated in pieces:
        require_same_units(file or "The table", stated, seen)
        yield table


def _named(file: Path, pieces: Iterator[Any]) -> Iterator[Any]:
    with tables.naming(file):
        yield from pieces


def _is_text(file: Path) -> bool:
    return not tables.is_zipped(file) and file.suffix.lower() != ".npz"


def _pieces(
    file: Path, columns: Sequence[str], gaps: Sequence[str], request: Request
) -> Iterator[tuple[Table, dict[str, str]]]:
    """Each piece is read below the lines that head the file, from the last row of the one before.

    That row ties the pieces' times together, and no line between two rows escapes the checks.
    """
    from dynlearn.datasets.delimited import read_rows  # pandas is slow to load
    from dynlearn.datasets.header import find_header
    from dynlearn.datasets.text import stream_lines

    source = stream_lines(file, request.encoding)
    header = find_header("\n".join(lines := _next_lines(source)), request)
    top, skipped, count, last, period = 0, 0, 0, 0.0, None
    while True:
        found = read_rows("\n".join(lines), header, request, skipped)
        tables.require_values(found, gaps, request)
        values, rows, again = found.values, found.rows, int(count > 0)
        if request.period is not None:
            period = period or tables.period_of(found, request.period)
            times = period * (count - again + np.arange(len(rows)))
        else:
            times = tables.times_of(found, request)
            if again and (header.is_stamp or request.time_format == EXCEL_DATES):
                times = times + (last - times[0])  # dates count from the piece's first row
        if tables.time_order(times, found).step < 0:
            raise InputError(
                f"line {rows[1]}: the times fall, and a long table is read from the top; put its "
                "earliest row first."
            )
        if len(times) > again:
            new = {name: values[name][again:] for name in columns if name in values}
            yield Table(times[again:], new), found.units
        if not (more := _next_lines(source)):
            return
        top, request = top if again else rows[0] - 1, request._replace(decimal=found.decimal)
        if not header.is_stamp:  # later numbers may look like Excel's dates by chance
            request = request._replace(time_format=request.time_format or PLAIN_NUMBERS)
        lines = [*lines[:top], *lines[rows[-1] - skipped - 1 :], *more]
        skipped, count, last = rows[-1] - 1 - top, count + len(rows) - again, times[-1]


def _next_lines(source: Iterator[str]) -> list[str]:
    """Take the lines of one piece, and more if they end within a quoted cell."""
    lines = list(itertools.islice(source, LINES))
    is_open = sum(line.count('"') for line in lines) % 2
    for line in itertools.islice(source, _QUOTED_LINES * is_open):
        lines.append(line)
        if line.count('"') % 2:
            break
    return lines
