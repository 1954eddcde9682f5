"""The rows under a text table's header, as numbers.

pandas parses the cells. It pads a short row and cannot tell a row from a note, so the lines are
sorted into rows and notes here. Only the irregular ones are looked at one by one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dynlearn.datasets.body import Body
from dynlearn.datasets.cells import MISSING, decimal_mark, to_labels, to_numbers
from dynlearn.datasets.columns import Columns, Request, locate, match_columns, normalise, unit_in
from dynlearn.datasets.header import Header
from dynlearn.datasets.notes import is_total, require_notes, without_comments
from dynlearn.datasets.records import NUMERIC
from dynlearn.datasets.timestamps import are_iso, to_seconds
from dynlearn.errors import InputError


def read_rows(text: str, header: Header, request: Request, skipped: int = 0) -> Columns:
    """Read the wanted columns. `skipped` lines of the file are left out above the first row."""
    time, timed = request.wanted[0], request.period is None
    try:
        places = locate(header.names, request.wanted, request.optional)
    except InputError as error:
        raise InputError(f"line {header.start + 1}: {error}") from None
    if header.is_stamp and not timed:
        raise InputError(f"column {time!r} holds dates or clock times; give numbers.")
    used = list(places.values())
    labels = {name: place for name, place in places.items() if name in request.labels}
    numeric = {
        n: k for n, k in places.items() if n not in labels and (n != time or not header.is_stamp)
    }
    dates = [i for i in match_columns(header.names, ["date"])["date"] if i != used[0]]
    stamped = [used[0], *dates[:1]] if header.is_stamp else []

    below, first = "".join(text.split("\n", header.stop)[header.stop :]), header.stop + skipped + 1
    numbers_at = [used[0], *numeric.values()]  # any other cell may start as a comment does
    body = Body(without_comments(below, first, header, numbers_at), first, header.delimiter)
    samples = _numeric_cells(body, header, used[0], numeric)
    settled = request.decimal or decimal_mark(samples, header.delimiter)
    decimal = settled or "."
    blocks, notes = [], dict[int, list[str]]()
    for block in body.blocks(len(header.names), used, [*stamped, *labels.values()], decimal):
        is_row = _plain_rows(body, block[used[0]], header, request.time_format)
        for number in block.index[~is_row]:
            if _is_row(cells := body.cells(number), header, used[0], timed):
                is_row[number - block.index[0]] = True
            elif cells != ["#"]:
                notes[number] = cells
        rows = block if is_row.all() else block[is_row]
        numbers = {name: to_numbers(rows[place], name, decimal) for name, place in numeric.items()}
        texts = {place: rows[place] for place in (*stamped, *labels.values())}
        blocks.append(pd.DataFrame(numbers | texts, rows.index))
    table = pd.concat(blocks)
    unit_row = require_notes(notes, table.index, header, used, timed)
    if not len(table):
        raise InputError(f"line {header.start + 1}: no numbers follow the header; add the rows.")
    if 0 not in used and is_total([body.cells(number)[0] for number in table.index[-2:]]):
        table = table.iloc[:-1]

    values = {name: table[name].to_numpy() for name in numeric}
    values |= {
        name: to_labels(table[place], name, settled, names=request.by_record)
        for name, place in labels.items()
    }
    units = {name: _unit(header, unit_row, place) for name, place in places.items()}
    if header.is_stamp:
        clock, *days = (table[place].fillna("") for place in stamped)
        values[time] = to_seconds(
            clock, days[0] if days else None, request.time_format, request.by_record
        )
    elif header.axis:
        axis = pd.Series(header.axis, [header.stop + 1] * 2, dtype=object)
        start, step = to_numbers(axis, "Start or Increment", decimal)
        values[time] = start + step * values[time]
    if header.is_stamp or header.axis:
        units[time] = "s"
    return Columns(values, table.index.to_numpy(), "line", units, settled)


def _plain_rows(
    body: Body, times: pd.Series, header: Header, time_format: str | None
) -> np.ndarray:
    """Which lines of a block surely are rows: they have a time, and a cell for each name."""
    counts = body.cell_counts[times.index - body.first]
    fitting = (header.width - header.omitted <= counts) & (counts <= len(header.names))
    if header.is_stamp:
        return fitting & (time_format is None and are_iso(times))
    return fitting & times.notna().to_numpy() & (times.dtype.kind in "if")


def _is_row(cells: list[str], header: Header, time: int, timed: bool) -> bool:
    if not header.fits(cells):
        return False
    if header.is_time(cells[time]):
        return True
    # Without times, a row whose first column has a gap still stands for one period.
    gap = normalise(cells[time])
    return not timed and gap in MISSING and bool(gap or any(map(NUMERIC.fullmatch, cells)))


def _numeric_cells(
    body: Body, header: Header, time: int, places: dict[str, int]
) -> Iterator[tuple[int, str, str]]:
    """Yield the line, the column's name and the text of cells that may show the decimal mark."""
    commas = b"," in body.data and (header.delimiter != "," or b'"' in body.data)
    doubtful = commas or (header.delimiter == ";" and b"." in body.data)
    for number in body.lines if doubtful else body.lines[:100]:
        if _is_row(cells := body.cells(number), header, time, timed=False):
            yield from ((number, name, cells[place]) for name, place in places.items())


def _unit(header: Header, unit_row: Sequence[str], place: int) -> str:
    return unit_in(header.names[place]) or "".join(unit_row[place : place + 1])
