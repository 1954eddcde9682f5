"""The rows of a text table, without the comments, units and footers around them."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dynlearn.datasets.cells import MISSING, decimal_mark, to_numbers
from dynlearn.datasets.columns import UNIT, Request, locate, match_columns, normalise
from dynlearn.datasets.header import Header, find_header
from dynlearn.datasets.records import COMMENT, NUMERIC, is_open, record_end, split
from dynlearn.datasets.timestamps import to_seconds
from dynlearn.errors import InputError

_BLOCK = 50_000
_JOIN = "\x1f"  # for the delimiters that pandas cannot split at
_PROSE = re.compile(r"[\W_]*(?:\d+ +)?[^\W\d_]")
_TIME_UNIT = re.compile(r"\W*(?:[mu\u03bcnpf]?s|(?:milli|micro)?sec(?:ond)?s?|min|h)\W*")
_TOTAL = re.compile(r"\W*(?:(?:grand )?totals?|sum)\W*", re.IGNORECASE)
_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average|avg|std|min|max|count)\b")


class _Rows(NamedTuple):
    text: bytes
    delimiter: str
    lines: np.ndarray
    units: list[str]


def read_columns(lines: list[str], request: Request) -> tuple[pd.DataFrame, dict[str, str]]:
    """The wanted columns, indexed by the number of the line, and the units that they state."""
    return read_rows(lines, find_header(lines, request), request)[:2]


def read_rows(
    lines: list[str], header: Header, request: Request, skipped: int = 0
) -> tuple[pd.DataFrame, dict[str, str], str | None]:
    """The same below a known header, and the decimal mark if the rows settle it.

    `skipped` lines of the file are missing above the first row.
    """
    time = request.wanted[0]
    try:
        places = locate(header.names, request.wanted, request.optional)
    except InputError as error:
        raise InputError(f"line {header.start + 1}: {error}") from None
    if request.period is not None and header.is_stamp:
        raise InputError(f"column {time!r} holds dates or clock times; give numbers.")
    rows = _select_rows(lines, header, list(places.values()), request.period is None, skipped)
    units = {name: _unit(header, rows.units, place) for name, place in places.items()}
    plain = {name: place for name, place in places.items() if name != time or not header.is_stamp}
    settled = request.decimal or decimal_mark(_cells(rows, plain), header.delimiter)
    decimal = settled or "."
    table = pd.concat(to_numbers(block, decimal) for block in _cells(rows, plain))
    if header.is_stamp:
        dates = [i for i in match_columns(header.names, ["date"])["date"] if i != places[time]]
        stamps = pd.concat(
            _cells(rows, dict(zip(["time", "date"], [places[time], *dates], strict=False)))
        )
        table[time] = to_seconds(stamps["time"], stamps.get("date"), request.time_format)
    elif header.axis:
        axis = pd.DataFrame([header.axis], [header.stop + 1], ["Start", "Increment"], dtype=object)
        start, step = to_numbers(axis, decimal).iloc[0]
        table[time] = start + step * table[time]
    if header.is_stamp or header.axis:
        units[time] = "s"
    return table, units, settled


def _select_rows(
    lines: list[str], header: Header, used: list[int], timed: bool, skipped: int
) -> _Rows:
    """pandas pads a short row and counts no lines, so it is given only the lines that are rows."""
    text, numbers, others, labels = io.BytesIO(), array("q"), {}, ("", "")
    delimiter = (
        header.delimiter if "!" <= header.delimiter <= "~" or header.delimiter == "\t" else _JOIN
    )
    for number, line, cells in _records(lines, header, used, skipped):
        if not (
            header.fits(cells)
            and (header.is_time(cells[used[0]]) or (not timed and _is_sample(cells, used)))
        ):
            others[number] = cells
            continue
        line = _JOIN.join(cells) if delimiter == _JOIN else line
        text.write(line.replace("\0", "\ufffd").encode() + b"\n")  # A NUL would end its cell.
        numbers.append(number)
        labels = labels[1], cells[0]
    units = _require_notes(others, numbers, header, used)
    for number, cells in others.items() if numbers and not timed else ():
        blank = not "".join(cells).strip() and (len(cells) > 1 or header.width == 1)
        if blank and numbers[0] < number < numbers[-1]:
            raise InputError(
                f"line {number}: without times, an empty row could be a lost sample or nothing; "
                "delete it, or write NaN in it."
            )
    if 0 not in used and _TOTAL.fullmatch(labels[1]) and labels[0] != labels[1]:
        numbers.pop()  # Its summed times would pass for one more sample.
    if not numbers:
        raise InputError(f"line {header.start + 1}: no numbers follow the header; add the rows.")
    return _Rows(text.getvalue(), delimiter, np.asarray(numbers), units)


def _is_sample(cells: list[str], used: list[int]) -> bool:
    """Whether a row whose first column has a gap still stands for one period."""
    gap = normalise(cells[used[0]])
    return gap in MISSING and bool(gap or any(map(NUMERIC.fullmatch, cells)))


def _cells(rows: _Rows, places: dict[str, int]) -> Iterator[pd.DataFrame]:
    """Yield the named columns as text, in blocks: a string takes far more memory than a number."""
    for block in pd.read_csv(
        io.BytesIO(rows.text),
        sep=rows.delimiter,
        header=None,
        usecols=[0, *places.values()],
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        quoting=csv.QUOTE_NONE if rows.delimiter == _JOIN else csv.QUOTE_MINIMAL,
        nrows=len(rows.lines),
        chunksize=_BLOCK,
    ):
        block.index = rows.lines[block.index]
        yield block[list(places.values())].set_axis(list(places), axis=1)


def _unit(header: Header, row: list[str], place: int) -> str:
    in_name = UNIT.search(header.names[place].strip())
    return in_name[0] if in_name else "".join(row[place : place + 1])


def _records(
    lines: list[str], header: Header, used: list[int], skipped: int
) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the line number, text and cells of each record that is no comment."""
    delimiter, stop = header.delimiter, header.stop
    while (start := stop) < len(lines):
        line, stop, number = lines[start], start + 1, start + 1 + skipped
        if mark := COMMENT.match(line):
            cells = line.split(None if delimiter == " " else delimiter)
            labelled = 0 not in used and cells[0][mark.end() : mark.end() + 1].strip()
            if labelled and header.fits(cells) and header.is_time(cells[used[0]]):
                raise InputError(
                    f"line {number}: {cells[0][:40]!r} could start a comment or a row; "
                    f"put a space after {mark[0].strip()} for a comment, or remove it for a row."
                )
            continue
        cells = split(line, delimiter)
        if is_open(cells):
            stop = record_end(lines, start, delimiter)
            # A stray quote must not swallow the rows below it.
            fit = [header.fits(each.split(delimiter)) for each in lines[start:stop]]
            if not stop or (fit[0] and any(fit[1:])):
                raise InputError(f"line {number}: a quote is left open; close it or remove it.")
            cells = split(line := " ".join(lines[start:stop]), delimiter)
        if " # " in lines[start]:
            bare = split(text := lines[start].partition(" # ")[0], delimiter)
            if header.fits(bare) and not is_open(bare):
                line, cells = text, bare
        yield number, line, cells


def _require_notes(
    others: dict[int, list[str]], rows: Sequence[int], header: Header, used: list[int]
) -> list[str]:
    """Refuse a line that may be a damaged row, and return the row of units if there is one."""
    units: list[str] = []
    first, last, blank = (rows[0], rows[-1], 0) if rows else (float("inf"), 0, 0)
    preamble, time = {tuple(filter(None, map(normalise, header.names)))}, used[0]
    for number, cells in others.items():
        words = tuple(filter(None, map(normalise, cells)))
        if all(word in MISSING or not any(map(str.isalnum, word)) for word in words):
            blank = number
            continue
        stamp, fits = "".join(cells[time : time + 1]).strip(), header.fits(cells)
        timed, prose = header.is_time(stamp), _PROSE.match(words[0]) and words[0] not in MISSING
        values = any(NUMERIC.fullmatch(cells[i]) for i in used if i < len(cells))
        if number < first and (
            _TIME_UNIT.fullmatch(normalise(stamp)) or (header.axis and stamp.lower() == "sequence")
        ):
            units = cells
        if units is cells or (number < first and prose and not values):
            preamble.add(words)
        text = prose and (len(words) == 1 or not (fits or values)) and (time == 0 or not timed)
        footer = not timed and (
            _SUMMARY.match(words[0]) or (prose and (not values or blank > last))
        )
        spaced_text = prose and header.delimiter == " " and time == 0 and not fits
        # A footer above more data is a damaged row.
        harmless = number > last if footer and number > first else spaced_text
        if words in preamble or text or harmless:
            continue
        if not fits:
            raise InputError(
                f"line {number}: {len(cells)} cells under a header of {len(header.names)}; name "
                "every column, quote decimal commas, write NaN in gaps, and start notes with #."
            )
        kind = "a time in the form expected" if header.is_stamp else "a number"
        cause = f"{stamp[:40]!r} is not {kind}" if stamp else "no time"
        raise InputError(
            f"line {number}: {cause} in column {header.names[time].strip()!r}; give the elapsed "
            "time, set time_format to the form of a date, or start a note with #."
        )
    return units
