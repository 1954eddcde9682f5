"""The rows of a text table, without the comments, units and footers around them."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from dynlearn.datasets.cells import MISSING, decimal_mark, to_numbers
from dynlearn.datasets.columns import locate, normalise
from dynlearn.datasets.header import (
    COMMENT,
    NUMERIC,
    Header,
    find_header,
    is_open,
    record_end,
    split,
)
from dynlearn.errors import InputError, TooLargeError

MAX_LINE_LENGTH = 1_000_000
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]

_BLOCK = 50_000
_PROSE = re.compile(r"[\W_]*(?:\d+ +)?[^\W\d_]")
_TIME_UNIT = re.compile(r"\W*(?:[mu\u03bcnpf]?s|(?:milli|micro)?sec(?:ond)?s?|min|h)\W*")
_TOTAL = re.compile(r"\W*(?:(?:grand )?totals?|sum)\W*", re.IGNORECASE)
_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average|avg|std|min|max|count)\b")


def guess_encoding(data: bytes) -> str:
    # A table is no prose: the high threshold drops no reading for looking unlike a language.
    return from_bytes(
        data, chunk_size=32, threshold=99, cp_isolation=ENCODINGS, preemptive_behaviour=False
    )[0].encoding


def read_lines(data: bytes, encoding: str) -> list[str]:
    try:
        stream = io.TextIOWrapper(io.BytesIO(data), encoding)
        lines = [line.rstrip("\n\x1a").lstrip("\ufeff") for line in stream]
    except (UnicodeError, LookupError):
        raise InputError(f'cannot be read as {encoding}; set encoding, as to "cp1252".') from None
    if not any(map(str.strip, lines)):
        raise InputError("the file is empty; save the recording again.")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise TooLargeError(
            f"a line has over {MAX_LINE_LENGTH:,} characters; write one row a line."
        )
    return lines


def read_columns(
    lines: list[str], wanted: list[str], optional: list[str], decimal: str | None, given: str | None
) -> pd.DataFrame:
    """The wanted columns, of which the first is the time, indexed by the number of the line."""
    header = find_header(lines, wanted, optional, given)
    try:
        places = locate(header.names, wanted, optional)
    except InputError as error:
        raise InputError(f"line {header.start + 1}: {error}") from None
    used, delimiter = list(places.values()), header.delimiter
    # pandas pads a short row and counts no lines, so it is given only the lines that are rows.
    rows, numbers, others, labels = io.BytesIO(), array("q"), {}, ("", "")
    native = delimiter != " " and delimiter.isascii()
    for number, line, cells in _records(lines, header, used):
        if not (header.fits(cells) and NUMERIC.fullmatch(cells[used[0]])):
            others[number] = cells
            continue
        line = (line if native else "\x1f".join(cells)).replace("\0", "\ufffd")  # NUL ends a cell
        rows.write(f"{line}\n".encode())
        numbers.append(number)
        labels = labels[1], cells[0]
    _require_notes(others, numbers, header, used)
    if 0 not in used and _TOTAL.fullmatch(labels[1]) and labels[0] != labels[1]:
        numbers.pop()  # Its summed times would pass for one more sample.
    if not numbers:
        raise InputError(f"line {header.start + 1}: no numbers follow the header; add the rows.")

    def blocks() -> Iterator[pd.DataFrame]:
        rows.seek(0)
        form: dict[str, Any] = (
            {"sep": delimiter} if native else {"sep": "\x1f", "quoting": csv.QUOTE_NONE}
        )
        form |= {"skipinitialspace": True, "header": None, "dtype": object, "na_filter": False}
        form["skip_blank_lines"] = False
        for block in pd.read_csv(rows, usecols=used, nrows=len(numbers), chunksize=_BLOCK, **form):
            yield (
                block[used]
                .set_axis(list(places), axis=1)
                .set_axis(np.asarray(numbers)[block.index])
            )

    decimal = decimal or decimal_mark(blocks(), delimiter)
    return pd.concat(to_numbers(block, decimal) for block in blocks())


def _records(
    lines: list[str], header: Header, used: list[int]
) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the line number, text and cells of each record that is no comment."""
    delimiter, stop = header.delimiter, header.stop
    while (start := stop) < len(lines):
        line, stop = lines[start], start + 1
        if mark := COMMENT.match(line):
            cells = line.split(None if delimiter == " " else delimiter)
            labelled = 0 not in used and cells[0][mark.end() : mark.end() + 1].strip()
            if labelled and header.fits(cells) and NUMERIC.fullmatch(cells[used[0]]):
                raise InputError(
                    f"line {stop}: {cells[0][:40]!r} could start a comment or a row; "
                    f"put a space after {mark[0].strip()} for a comment, or remove it for a row."
                )
            continue
        cells = split(line, delimiter)
        if is_open(cells):
            stop = record_end(lines, start, delimiter)
            # A stray quote must not swallow the rows below it.
            fit = [header.fits(each.split(delimiter)) for each in lines[start:stop]]
            if not stop or (fit[0] and any(fit[1:])):
                raise InputError(f"line {start + 1}: a quote is left open; close it or remove it.")
            cells = split(line := " ".join(lines[start:stop]), delimiter)
        if " # " in lines[start]:
            bare = split(text := lines[start].partition(" # ")[0], delimiter)
            if header.fits(bare) and not is_open(bare):
                line, cells = text, bare
        yield start + 1, line, cells


def _require_notes(
    others: dict[int, list[str]], rows: Sequence[int], header: Header, used: list[int]
) -> None:
    """Pass the lines that are plainly no data, and refuse one that may be a damaged row."""
    first, last, blank = (rows[0], rows[-1], 0) if rows else (float("inf"), 0, 0)
    preamble, time = {tuple(filter(None, map(normalise, header.names)))}, used[0]
    for number, cells in others.items():
        words = tuple(filter(None, map(normalise, cells)))
        if all(word in MISSING or not any(map(str.isalnum, word)) for word in words):
            blank = number
            continue
        stamp, fits = "".join(cells[time : time + 1]).strip(), header.fits(cells)
        timed, prose = NUMERIC.fullmatch(stamp), _PROSE.match(words[0]) and words[0] not in MISSING
        values = any(NUMERIC.fullmatch(cells[i]) for i in used if i < len(cells))
        if number < first and (_TIME_UNIT.fullmatch(normalise(stamp)) or (prose and not values)):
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
        cause = f"{stamp[:40]!r} is not a number" if stamp else "no time"
        raise InputError(
            f"line {number}: {cause} in column {header.names[time].strip()!r}; give the "
            "elapsed time as a plain number, or start the line with # if it is a note."
        )
