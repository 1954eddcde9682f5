"""Finding the header and the data cells in a text table, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from dynlearn.errors import InputError, TooLargeError, require_choice

MAX_HEADER_LINE = 1000
MAX_LINE_LENGTH = 1_000_000
MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing", "\\n"]
) | frozenset(["?", ".", "-", "--", "---", "\u2013", "\u2014", "\u2212"])

# A space stands for any run of whitespace. It comes last as it also splits names and notes.
_DELIMITERS = ",;\t| "
_BLOCK_CELLS = 200_000
_COMMENT = re.compile(r'\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%]*|"#\s')
_NUMERIC = re.compile(r"""[\s'="]*[-+\u2212\u2013]?[.,]?\d[-+\u2212\u2013\d\s.,'\u2019"eEdD]*""")
_PROSE = re.compile(r"[\W_]*(?:\d+ +)?[^\W\d_]")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: (?:\([^()]*\)|\[[^][]*\]))?)')
_UNIT = re.compile(r"\s*(?:\((?!\d+\))[^()]*\)|\[(?!\d+\])[^][]*\]| / \S+)$")
_TIME_UNIT = re.compile(r"\W*(?:[mu\u03bcnpf]?s|(?:milli|micro)?sec(?:ond)?s?|min|h)\W*")
_TOTAL = re.compile(r"\W*(?:(?:grand )?totals?|sum)\W*", re.IGNORECASE)
_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average|avg|std|min|max|count)\b")


class Cells(NamedTuple):
    """Each column's text in blocks of one cell a line: far smaller than a string per cell."""

    blocks: dict[str, list[str]]
    lines: Sequence[int]
    delimiter: str


class _Header(NamedTuple):
    start: int
    stop: int
    delimiter: str
    names: list[str]
    commented: bool

    @property
    def width(self) -> int:
        return max((i + 1 for i, name in enumerate(self.names) if name.strip()), default=0)

    def fits(self, cells: list[str]) -> bool:
        width = self.width
        spare = "".join(cells[width:]).strip()
        return len(cells) == len(self.names) or (len(cells) >= width and not spare)


def read_cells(
    data: bytes,
    wanted: Sequence[str],
    optional: Sequence[str],
    delimiter: str | None,
    encoding: str | None,
) -> Cells:
    """Collect the cells of the wanted columns, of which the first is the time."""
    lines = _lines(data, encoding)
    top = list(islice(lines, MAX_HEADER_LINE + 100))
    if not any(line.strip() for line in top):
        raise InputError("the file is empty; save the recording again.")
    if declared := re.match(r'"?sep=(.)', top[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
    header = _find_header(top, wanted, optional, delimiter or _DELIMITERS)
    try:
        places = locate(header.names, wanted, optional)
    except InputError as error:
        raise InputError(f"line {header.start + 1}: {error}") from None

    body = enumerate(chain(top[header.stop :], lines), header.stop + 1)
    found = Cells({name: [] for name in places}, numbers := array("q"), header.delimiter)
    rows = _data_rows(body, header, list(places.values()), numbers)
    if 0 not in places.values():
        rows = _without_total(rows, numbers)
    while block := list(islice(rows, _BLOCK_CELLS // len(header.names) + 1)):
        for name, place in places.items():
            found.blocks[name].append("\n".join([row[place] for row in block]))
    if not numbers:
        raise InputError(f"line {header.start + 1}: no numbers follow the header; add the rows.")
    return found


def locate(names: Sequence[str], wanted: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """Give the position of each wanted column, refusing one that is absent or there twice."""
    matches = _matches(names, wanted)
    for name, places in matches.items():
        if len(places) > 1:
            rivals = " and ".join(f"column {i + 1} ({names[i].strip()!r})" for i in places[:2])
            raise InputError(f"{name!r} could be {rivals}; rename one, or give the full name.")
        if not places and name not in optional:
            require_choice("column", name, [" ".join(n.split())[:60] for n in names if n.strip()])
            raise InputError(f"column {name!r} is asked for under two names; keep one.")
    return {name: places[0] for name, places in matches.items() if places}


def _fold(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(re.sub("[\u200b\ufeff]", "", plain).split()).strip("'\"")


def _matches(names: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Match the closest spellings first, so that `V` and `v` can be different columns."""
    matches: dict[str, list[int]] = {name: [] for name in wanted}
    folded = [_fold(name) for name in names]
    free = set(range(len(names)))
    for spellings, spell in (
        ([name.strip() for name in names], str.strip),
        (folded, _fold),
        ([_UNIT.sub("", name) for name in folded], _fold),
    ):
        index: dict[str, list[int]] = {}
        for i in sorted(free):
            index.setdefault(spellings[i], []).append(i)
        for name in wanted:
            matches[name] = matches[name] or index.pop(spell(name), [])
            free.difference_update(matches[name])
    return matches


def _lines(data: bytes, encoding: str | None) -> Iterator[str]:
    encoding = encoding or _guess_encoding(data)
    try:
        stream = io.TextIOWrapper(io.BytesIO(data), encoding)
        for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH + 1), ""), 1):
            if len(line) > MAX_LINE_LENGTH:
                raise TooLargeError(
                    f"line {number}: over {MAX_LINE_LENGTH:,} characters; write one sample a line."
                )
            yield line.rstrip("\n\x1a").lstrip("\ufeff")
    except (UnicodeError, LookupError):
        raise InputError(
            f'cannot be read as {encoding} text; give its encoding, such as encoding: "cp1252".'
        ) from None


def _guess_encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Digits in UTF-16 have a zero in every other byte, and which one gives the byte order.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def _split(line: str, delimiter: str, more: Iterable[str] = ()) -> list[str]:
    """Split one record, drawing on `more` lines only while a quoted cell stays open."""
    if delimiter == " ":
        if '"' in line or "(" in line or "[" in line:
            return [quoted or bare for quoted, bare in _WORD.findall(line)]
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader(chain([line], more), delimiter=delimiter, skipinitialspace=True))


def _readings(top: list[str], start: int, delimiters: str) -> Iterator[_Header]:
    """Yield every way to read one line as a header, the likeliest first."""
    line = top[start]
    mark = _COMMENT.match(line)
    # A leading `#` is either numpy.savetxt's or the name of an index column.
    for text in (
        [line[mark.end() :].lstrip(" "), line.lstrip("#").lstrip(), line] if mark else [line]
    ):
        for delimiter in delimiters:
            rest = top[start + 1 : start + 20]
            more = (f" {following}" for following in rest)
            try:
                names = _split(text, delimiter, more)
            except csv.Error:
                continue
            if left := sum(1 for _ in more):
                yield _Header(start, start + 1 + len(rest) - left, delimiter, names, bool(mark))
            elif text.count('"') % 2 == 0:
                yield _Header(start, start + 1, delimiter, names, bool(mark))
        if " " in delimiters:
            yield _Header(start, start + 1, " ", re.split(r"\s{2,}", text.strip()), bool(mark))


def _first_row(top: list[str], header: _Header, time: int) -> int | None:
    """Find the first line under a would-be header that has a time, if its cells line up."""
    for index in range(header.stop, len(top)):
        if _COMMENT.match(top[index]):
            continue
        try:
            cells = _split(top[index], header.delimiter, islice(top, index + 1, None))
        except csv.Error:
            continue
        if time < len(cells) and _NUMERIC.fullmatch(cells[time]):
            return index if header.fits(cells) else None
    return None


def _find_header(
    top: list[str], wanted: Sequence[str], optional: Sequence[str], delimiters: str
) -> _Header:
    """Take the last line above the data that names the time and lines up with the rows."""

    def known(header: _Header) -> int:
        return sum(map(bool, _matches(header.names, wanted).values()))

    fitting: list[_Header] = []
    complete: list[tuple[_Header, dict[str, list[int]]]] = []
    others: list[_Header] = []
    end = min(len(top), MAX_HEADER_LINE)
    for start, line in enumerate(top):
        if start >= end:
            break
        if fitting and start < fitting[-1].stop:
            continue
        if _fold(wanted[0]) not in _fold(line) and line.count('"') % 2 == 0:
            continue
        for header in _readings(top, start, delimiters):
            matches = _matches(header.names, wanted)
            if not matches[wanted[0]]:
                continue
            if (first := _first_row(top, header, matches[wanted[0]][0])) is None:
                others.append(header)
                continue
            fitting.append(header)
            if all(places or name in optional for name, places in matches.items()):
                complete.append((header, matches))
                end = min(end, first)
            break

    if complete and fitting[-1].commented:
        # A comment such as `# x against time` can pass for a header.
        header, matches = complete[0]
        if matches != complete[-1][1] or (header.commented and complete[-1][0] != fitting[-1]):
            raise InputError(
                f"line {fitting[-1].start + 1}: this line or line {header.start + 1} could be "
                "the header; delete the one that is not."
            )
        return header
    if fitting:
        return fitting[-1]
    if others:
        return max(others, key=lambda header: (known(header), header.start))

    if any("\0" in line for line in top):
        raise InputError("binary data, not text; save the table as CSV or NPZ.")
    # Nothing names the time. The likeliest header lets the caller list the names that are there.
    end = next((i for i, line in enumerate(top) if re.match(r'[\s"|]*[-+]?\.?\d', line)), 1)
    others = [h for i in range(max(end - 5, 0), end) for h in _readings(top, i, delimiters)]
    if end >= MAX_HEADER_LINE or not any(header.width for header in others):
        raise InputError(
            f"line {end + 1}: no header above the numbers in the first {MAX_HEADER_LINE} lines; "
            f"add a line that names the columns ({', '.join(wanted)})."
        )
    below = top[min(end, len(top) - 1)].replace('"', "")
    return max(others, key=lambda h: (known(h), h.fits(_split(below, h.delimiter)), h.width))


def _quoted(line: str, number: int, body: Iterator[tuple[int, str]], header: _Header) -> list[str]:
    """Split a record with quotes, without letting a stray one swallow the rows below."""
    refusal = f"line {number}: a quote is left open; close it or remove it."

    def more() -> Iterator[str]:
        for _, following in body:
            if all(header.fits(text.split(header.delimiter)) for text in (line, following)):
                break
            yield f" {following}"
        raise InputError(refusal)

    try:
        return _split(line, header.delimiter, more())
    except csv.Error:
        raise InputError(refusal) from None


def _without_total(rows: Iterator[list[str]], numbers: "array[int]") -> Iterator[list[str]]:
    """Drop a last row labelled `Total`, whose summed times would pass for one more sample."""
    label, last = "", None
    for row in rows:
        if last:
            label = last[0]
            yield last
        last = row
    if last and _TOTAL.fullmatch(last[0]) and last[0] != label:
        numbers.pop()
    elif last:
        yield last


def _data_rows(
    body: Iterator[tuple[int, str]], header: _Header, places: list[int], numbers: "array[int]"
) -> Iterator[list[str]]:
    """Yield the rows of data and append their line numbers, passing over the notes among them."""
    delimiter, width, time = header.delimiter, header.width, places[0]
    preamble = {tuple(filter(None, map(_fold, header.names)))}
    footer: InputError | None = None
    last_blank = 0
    for number, line in body:
        if mark := _COMMENT.match(line):
            cells = line.split(None if delimiter == " " else delimiter)
            labelled = 0 not in places and cells[0][mark.end() : mark.end() + 1].strip()
            if labelled and header.fits(cells) and _NUMERIC.fullmatch(cells[time]):
                raise InputError(
                    f"line {number}: {cells[0][:40]!r} could start a comment or a row; "
                    f"put a space after {mark[0].strip()} for a comment, or remove it for a row."
                )
            continue
        cells = _quoted(line, number, body, header) if '"' in line else _split(line, delimiter)
        if " # " in line and header.fits(bare := _split(line.partition(" # ")[0], delimiter)):
            cells = bare
        fits = len(cells) == width or header.fits(cells)
        timed = time < len(cells) and _NUMERIC.fullmatch(cells[time])
        if timed and fits:
            if footer:
                raise footer
            numbers.append(number)
            yield cells
            continue

        words = tuple(filter(None, map(_fold, cells)))
        if all(word in MISSING or not any(map(str.isalnum, word)) for word in words):
            last_blank = number
            continue
        if words in preamble:
            continue
        stamp = _fold(cells[time]) if time < len(cells) else ""
        if not fits:
            remedy = "quote decimal commas, " if delimiter == "," and len(cells) > width else ""
            problem = InputError(
                f"line {number}: {len(cells)} cells under a header of {width}; name every column, "
                f"{remedy}write NaN in gaps, and start notes with #."
            )
        else:
            cause = f"{cells[time].strip()[:40]!r} is not a number" if stamp else "no time"
            problem = InputError(
                f"line {number}: {cause} in column {header.names[time].strip()!r}; give the "
                "elapsed time as a plain number, or start the line with # if it is a note."
            )
        prose = _PROSE.match(words[0]) and words[0] not in MISSING
        values = any(_NUMERIC.fullmatch(cells[i]) for i in places if i < len(cells))
        summary = _SUMMARY.match(words[0]) and not timed
        # In turn: a units row, a line of text, a footer, and text split at its spaces.
        if not numbers and (_TIME_UNIT.fullmatch(stamp) or (prose and not values)):
            preamble.add(words)
        elif prose and (len(words) == 1 or not (fits or values)) and (time == 0 or not timed):
            continue
        elif numbers and (
            summary or (prose and not timed and (not values or last_blank > numbers[-1]))
        ):
            # Harmless at the end of the file; above more data it is a damaged row.
            footer = footer or problem
        elif not (prose and delimiter == " " and time == 0 and not fits):
            raise problem
