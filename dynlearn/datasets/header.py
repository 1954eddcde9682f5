"""Finding the line of a text table that names its columns, and the delimiter between them."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from dynlearn.datasets.columns import (
    EXCEL_DATES,
    PLAIN_NUMBERS,
    Request,
    locate,
    match_columns,
    normalise,
)
from dynlearn.datasets.records import COMMENT, NUMERIC, record_end, require_short, split
from dynlearn.datasets.timestamps import STAMP, has_format
from dynlearn.errors import InputError

MAX_HEADER_LINE = 1000
_ROWS_SAMPLED = 100
_REMARKS = ("comment", "comments", "note", "notes")


class Header(NamedTuple):
    """`names` stand in `lines[start:stop]`. A space as the delimiter is any run of whitespace."""

    start: int
    stop: int
    delimiter: str
    names: list[str]
    # What tells a row's time from a note, if that is a date or a clock time.
    is_stamp: Callable[[str], object] | None = None
    # How many of the last names a row may leave without a cell.
    omitted: int = 0
    # The first time and the step, if the time column only counts samples.
    axis: tuple[str, str] | None = None

    @property
    def width(self) -> int:
        return max((i + 1 for i, name in enumerate(self.names) if name.strip()), default=0)

    def is_time(self, cell: str) -> bool:
        return bool((self.is_stamp or NUMERIC.fullmatch)(cell))

    def fits(self, cells: list[str]) -> bool:
        """Whether a row lines up, give or take empty cells at the end of it or of the header."""
        if len(cells) == len(self.names):
            return True
        width = self.width
        return len(cells) >= width - self.omitted and not "".join(cells[width:]).strip()


def find_header(text: str, request: Request) -> Header:
    """Take the last line above the data that names the time and lines up with the rows."""
    end, count = MAX_HEADER_LINE, MAX_HEADER_LINE + _ROWS_SAMPLED
    top = text.split("\n", count)[:count]
    require_short(max(map(len, top)))
    wanted, optional = request.wanted, request.optional
    declared = re.match(r'"?sep=(.)', top[0], re.IGNORECASE)
    # Whitespace comes last, as it also splits names and notes.
    delimiters = request.delimiter or (declared[1] if declared else ",;\t| ")
    fitting: list[Header] = []
    complete: list[tuple[Header, dict[str, list[int]]]] = []
    others: list[Header] = []
    for start, line in enumerate(top):
        named = normalise(wanted[0]) in normalise(line) or line.count('"') % 2
        if not named or not (fitting[-1].stop if fitting else 0) <= start < end:
            continue
        for header in _candidates(top, start, delimiters):
            if not match_columns(header.names, wanted)[wanted[0]]:
                continue
            header = _adapt(top, header, request)
            matches = match_columns(header.names, wanted)
            if first := _first_row(top, header, matches[wanted[0]][0]):
                fitting.append(header)
                if all(places or name in optional for name, places in matches.items()):
                    complete.append((header, matches))
                    end = min(end, first)
                break
            others.append(header)
    if request.names and not complete:
        return _named_by_user(top, request, delimiters)
    # A header with another number of columns stays: its table is of another kind, such as inputs.
    if request.names and len(request.names) in (complete[-1][0].width, len(complete[-1][0].names)):
        renamed = complete[-1][0]._replace(names=list(request.names), is_stamp=None)
        time = locate(renamed.names, wanted, optional)[wanted[0]]
        return _with_stamps(top, renamed, time, request)
    if complete and COMMENT.match(top[fitting[-1].start]):
        # A comment such as `# x against time` can pass for a header.
        (header, matches), last = complete[0], fitting[-1]
        if matches != complete[-1][1] or (
            COMMENT.match(top[header.start]) and complete[-1][0] != last
        ):
            raise InputError(
                f"line {last.start + 1}: this line or line {header.start + 1} could be "
                "the header; delete the one that is not."
            )
        return header
    return fitting[-1] if fitting else _closest(top, wanted, delimiters, others)


def completed(text: str, request: Request) -> Request:
    """Name the `rest` of the columns: those of the line that stands above a row with a number."""
    if not request.rest:
        return request
    top = text.split("\n", MAX_HEADER_LINE)[:MAX_HEADER_LINE]
    require_short(max(map(len, top)))
    named: list[Header] = []
    for start in range(len(top)):
        for header in _candidates(top, start, request.delimiter or ",;\t| "):
            names = header.names
            if header.width < 2 * bool(request.wanted) or not all(
                match_columns(names, request.wanted).values()
            ):
                continue
            if not request.wanted and any(map(NUMERIC.fullmatch, names)):
                continue
            named.append(header)
            taken = {*chain(*match_columns(names, request.wanted).values())}
            for place in (k for k, name in enumerate(names) if k not in taken and name.strip()):
                row = _first_row(top[: header.stop + _ROWS_SAMPLED], header, place)
                if row is not None and row <= header.stop + 3:
                    return request.among(names, place)
    closest = (
        named[0] if named else _closest(top, request.wanted, request.delimiter or ",;\t| ", [])
    )
    return request.among(closest.names)


def _closest(top: list[str], wanted: Sequence[str], delimiters: str, timed: list[Header]) -> Header:
    """No line passes for the header. The closest lets a later message say what is wrong."""
    if not timed and "\0" in "".join(top):
        raise InputError(
            "binary data, or UTF-16 without a byte-order mark; save the table as CSV, XLSX or NPZ, "
            "or set encoding."
        )
    end = next((i for i, line in enumerate(top) if re.match(r'[\s"|]*[-+]?\.?\d', line)), 1)
    above = [h for i in range(max(end - 5, 0), end) for h in _candidates(top, i, delimiters)]
    # Some instruments write their settings in the columns beside the first samples.
    numbered = any(sum(map(bool, map(NUMERIC.fullmatch, h.names))) > 1 for h in above)
    if not timed and (end >= MAX_HEADER_LINE or not above or (end == 1 and numbered)):
        raise InputError(
            f"line {end + 1}: no header above the numbers in the first {MAX_HEADER_LINE} lines; "
            f"name the columns ({', '.join(wanted)}) in a line above them, or in order in `names`."
        )

    def rank(header: Header) -> tuple[int, int]:
        known = sum(map(bool, match_columns(header.names, wanted).values()))
        return known, header.start if timed else len(header.names)

    return max(timed or above, key=rank)


def _candidates(top: list[str], start: int, delimiters: str) -> Iterator[Header]:
    """Yield every way to read one line as a header, the likeliest first."""
    line = top[start]
    mark = COMMENT.match(line)
    # A leading `#` is either numpy.savetxt's or the name of an index column.
    bare = [line[mark.end() :].lstrip(" "), line.lstrip("#").lstrip()] if mark else []
    for text in filter(str.strip, [*bare, line]):
        for delimiter in delimiters:
            if n := record_end(lines := [text, *top[start + 1 : start + 19]], 0, delimiter):
                yield Header(start, start + n, delimiter, split(" ".join(lines[:n]), delimiter))
        if " " in delimiters:
            yield Header(start, start + 1, " ", re.split(r"\s{2,}", text.strip()))


def _named_by_user(top: list[str], request: Request, delimiters: str) -> Header:
    """Take the delimiter that gives the most rows. A comma comes late, as it may be a decimal's."""
    names = list(request.names or ())
    time = locate(names, request.wanted, request.optional)[request.wanted[0]]

    def rows(header: Header) -> tuple[int, int]:
        timed = [cells for _, cells in _rows(top, header, time) if len(cells) > (len(names) > 1)]
        return sum(map(header.fits, timed)), len(timed)

    order = sorted(delimiters, key=lambda delimiter: delimiter in ", ")
    return max((_with_stamps(top, Header(0, 0, d, names), time, request) for d in order), key=rows)


def _adapt(top: list[str], header: Header, request: Request) -> Header:
    """Allow for the programs whose rows do not line up with their header."""
    matches = match_columns(header.names, request.wanted)
    time, last = matches[request.wanted[0]][0], max(chain(*matches.values()))
    names = [normalise(name) for name in header.names[: header.width]]
    below = [split(line, header.delimiter) for line in top[header.stop :][:1]]
    # Rigol oscilloscopes count samples, and give the time axis in the line under the header.
    if names[-2:] == ["start", "increment"] and last < len(names) - 2 and below:
        units, axis = below[0], below[0][len(names) - 2 : len(names)]
        if len(axis) == 2 and normalise(units[time]) == "sequence":
            return header._replace(omitted=2, axis=(axis[0], axis[1]))
    # R starts each row with its name in quotes, and gives that column no name.
    shifted = _with_stamps(top, header._replace(names=["", *header.names]), time + 1, request)
    sample = islice(_rows(top, shifted, time + 1), _ROWS_SAMPLED)
    rows = [(i, row) for i, row in sample if " # " not in top[i]]
    if (
        top[header.start].startswith('"')
        and header.names[-1].strip()
        and all(top[i].startswith('"') and len(row) == len(names) + 1 for i, row in rows)
        and any(row[-1].strip() and top[i].count('"') < 2 * len(row) for i, row in rows)
    ):
        return shifted
    # LabVIEW ends its header with a column of comments, which most rows lack.
    header = _with_stamps(top, header, time, request)
    if names[-1] in _REMARKS and last < len(names) - 1 and header.delimiter != " ":
        lengths = {len(row) for _, row in islice(_rows(top, header, time), _ROWS_SAMPLED)}
        if "x value" in names or lengths == {len(names) - 1}:
            return header._replace(omitted=1)
    return header


def _with_stamps(top: list[str], header: Header, time: int, request: Request) -> Header:
    """Look for dates or clock times, unless a row has a plain number as its time."""
    if request.time_format in (EXCEL_DATES, PLAIN_NUMBERS):
        return header
    if request.time_format:
        return header._replace(is_stamp=partial(has_format, time_format=request.time_format))
    stamped = header._replace(is_stamp=STAMP.match)
    plain = any(not STAMP.match(row[time]) for _, row in _rows(top, header, time))
    return stamped if not plain and any(_rows(top, stamped, time)) else header


def _first_row(top: list[str], header: Header, time: int) -> int | None:
    """Find the first line under a would-be header that has a time, if its cells line up."""
    return next((i if header.fits(row) else None for i, row in _rows(top, header, time)), None)


def _rows(top: list[str], header: Header, time: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the index and the cells of each line under a header that has a time."""
    for i in range(header.stop, len(top)):
        cells = split(" ".join(top[i : record_end(top, i, header.delimiter)]), header.delimiter)
        if not COMMENT.match(top[i]) and time < len(cells) and header.is_time(cells[time]):
            yield i, cells
