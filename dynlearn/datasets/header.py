"""Finding the line of a text table that names its columns, and the delimiter between them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dynlearn.datasets.columns import match_columns, normalise
from dynlearn.errors import InputError

MAX_HEADER_LINE = 1000
COMMENT = re.compile(r'\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%]*|"#\s')
NUMERIC = re.compile(r"""[\s'="]*[-+\u2212\u2013]?[.,]?\d[-+\u2212\u2013\d\s.,'\u2019"eEdD]*""")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: (?:\([^()]*\)|\[[^][]*\]))?)')


class Header(NamedTuple):
    """`names` stand in `lines[start:stop]`. A space as the delimiter is any run of whitespace."""

    start: int
    stop: int
    delimiter: str
    names: list[str]

    def fits(self, cells: list[str]) -> bool:
        """Whether a row lines up, give or take empty cells at the end of it or of the header."""
        if len(cells) == len(self.names):
            return True
        width = max((i + 1 for i, name in enumerate(self.names) if name.strip()), default=0)
        return len(cells) >= width and not "".join(cells[width:]).strip()


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line. The last ends in a newline if its quote is left open."""
    if delimiter == " " and ('"' in line or "(" in line or "[" in line):
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    cell = r'{0}(?: *"([^"]*(?:""[^"]*)*)"?)?([^{0}\n]*)'.format(re.escape(delimiter))
    return [a.replace('""', '"') + b for a, b in re.findall(cell, f"{delimiter}{line}\n")]


def is_open(cells: list[str]) -> bool:
    return bool(cells) and cells[-1].endswith("\n")


def record_end(lines: list[str], start: int, delimiter: str) -> int:
    """The index after the line that closes the quotes opened at `start`, or 0 if none does."""
    if '"' not in lines[start]:
        return start + 1
    ends = (i + 1 for i in range(start, len(lines)) if '"' in lines[i])
    return next((i for i in ends if not is_open(split(" ".join(lines[start:i]), delimiter))), 0)


def find_header(
    lines: list[str], wanted: Sequence[str], optional: Sequence[str], delimiter: str | None
) -> Header:
    """Take the last line above the data that names the time and lines up with the rows."""
    top, end = lines[: MAX_HEADER_LINE + 100], MAX_HEADER_LINE
    declared = re.match(r'"?sep=(.)', top[0], re.IGNORECASE)
    # Whitespace comes last, as it also splits names and notes.
    delimiters = delimiter or (declared[1] if declared else ",;\t| ")
    fitting: list[Header] = []
    complete: list[tuple[Header, dict[str, list[int]]]] = []
    others: list[Header] = []
    for start, line in enumerate(top):
        named = normalise(wanted[0]) in normalise(line) or line.count('"') % 2
        if not named or not (fitting[-1].stop if fitting else 0) <= start < end:
            continue
        for header in _candidates(top, start, delimiters):
            matches = match_columns(header.names, wanted)
            if (time := matches[wanted[0]]) and (first := _first_row(top, header, time[0])):
                fitting.append(header)
                if all(places or name in optional for name, places in matches.items()):
                    complete.append((header, matches))
                    end = min(end, first)
                break
            others += [header] if time else []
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


def _closest(top: list[str], wanted: Sequence[str], delimiters: str, timed: list[Header]) -> Header:
    """No line passes for the header. The closest lets a later message say what is wrong."""
    if not timed and "\0" in "".join(top):
        raise InputError("binary data, not text; save the table as CSV or NPZ.")
    end = next((i for i, line in enumerate(top) if re.match(r'[\s"|]*[-+]?\.?\d', line)), 1)
    above = [h for i in range(max(end - 5, 0), end) for h in _candidates(top, i, delimiters)]
    if not timed and (end >= MAX_HEADER_LINE or not above):
        raise InputError(
            f"line {end + 1}: no header above the numbers in the first {MAX_HEADER_LINE} lines; "
            f"add a line that names the columns ({', '.join(wanted)})."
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


def _first_row(top: list[str], header: Header, time: int) -> int | None:
    """Find the first line under a would-be header that has a time, if its cells line up."""
    for i in range(header.stop, len(top)):
        cells = split(" ".join(top[i : record_end(top, i, header.delimiter)]), header.delimiter)
        if not COMMENT.match(top[i]) and NUMERIC.fullmatch("".join(cells[time : time + 1])):
            return i if header.fits(cells) else None
    return None
