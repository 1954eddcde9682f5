"""The lines under a table's header that are no rows: comments, units, titles and footers."""

import math
import re
from collections.abc import Mapping, Sequence

from dynlearn.datasets.cells import MISSING
from dynlearn.datasets.columns import normalise
from dynlearn.datasets.header import Header
from dynlearn.datasets.records import COMMENT, NUMERIC, is_open, record_end, require_short, split
from dynlearn.errors import InputError

_BLOCK = 10_000  # lines that are searched at once for a comment or a quote
_PROSE = re.compile(r"[\W_]*(?:\d+ +)?(?!inf(?:inity)?$)[^\W\d_]")
_TIME_UNIT = re.compile(r"\W*(?:[mu\u03bcnpf]?s|(?:milli|micro)?sec(?:ond)?s?|min|h)\W*")
_TOTAL = re.compile(r"\W*(?:(?:grand )?totals?|sum)\W*", re.IGNORECASE)
_SUMMARY = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum|mean|average|avg|std|min|max|count)\b")


def without_comments(text: str, first: int, header: Header, used: list[int]) -> str:
    """Rewrite a text that starts at line `first`, so that each line holds one record.

    A comment becomes "#", as do the further lines of a quoted cell. So every line keeps its number.
    """
    if _is_plain(text, header.delimiter):
        return text
    lines = text.split("\n")
    for start in range(0, len(lines), _BLOCK):
        if _is_plain("\n".join(block := lines[start : start + _BLOCK]), header.delimiter):
            continue
        require_short(max(map(len, block)))
        for k in range(start, start + len(block)):
            if mark := COMMENT.match(line := lines[k]):
                _require_comment(line, mark, first + k, header, used)
                lines[k] = "#"
                continue
            if " # " in line:
                cells = split(bare := line.partition(" # ")[0], header.delimiter)
                lines[k] = line = bare if header.fits(cells) and not is_open(cells) else line
            if '"' in line and not _quotes_close(line, header.delimiter):
                _join_record(lines, k, first + k, header)
    return "\n".join(lines)


def _is_plain(text: str, delimiter: str) -> bool:
    """Whether a text surely has no comment, and no quoted cell that spans lines."""
    if any(mark in text for mark in "#%!") or ("/" in text and "//" in text):
        return False
    return '"' not in text or _quotes_close(text, delimiter)


def _quotes_close(text: str, delimiter: str) -> bool:
    """Whether every quote is one of a pair around a whole cell, within one line."""
    end = re.escape(delimiter) + r"\n"
    return bool(re.fullmatch(rf'(?:[^"]*+(?<![^{end}])"[^"\n]*+"(?![^{end}]))*+[^"]*+', text))


def _require_comment(
    line: str, mark: re.Match[str], number: int, header: Header, used: list[int]
) -> None:
    """Refuse a comment that could be a row with a label such as #2."""
    cells = line.split(None if header.delimiter == " " else header.delimiter)
    labelled = 0 not in used and cells[0][mark.end() : mark.end() + 1].strip()
    if labelled and header.fits(cells) and header.is_time(cells[used[0]]):
        raise InputError(
            f"line {number}: {cells[0][:40]!r} could start a comment or a row; "
            f"put a space after {mark[0].strip()} for a comment, or remove it for a row."
        )


def _join_record(lines: list[str], start: int, number: int, header: Header) -> None:
    if not is_open(split(lines[start], header.delimiter)):
        return
    stop = record_end(lines, start, header.delimiter)
    # A stray quote must not swallow the rows below it.
    fit = [header.fits(line.split(header.delimiter)) for line in lines[start:stop]]
    if not stop or (fit[0] and any(fit[1:])):
        raise InputError(f"line {number}: a quote is left open; close it or remove it.")
    lines[start:stop] = [" ".join(lines[start:stop]), *["#"] * (stop - start - 1)]


def is_total(labels: Sequence[str]) -> bool:
    """Whether the last of the rows' labels marks a total, whose times would pass for a sample."""
    return bool(_TOTAL.fullmatch(labels[-1])) and labels[-1] not in labels[:-1]


def require_notes(
    notes: Mapping[int, list[str]],
    rows: Sequence[int],
    header: Header,
    used: list[int],
    timed: bool,
) -> list[str]:
    """Refuse a line that may be a damaged row, and return the row of units if there is one.

    Args:
        notes: The cells of the lines that are no rows, by the number of the line.
        rows: The numbers of the lines that are rows.
        header: The table's header.
        used: The places of the wanted columns, with the time's first.
        timed: Whether the rows have times. If not, a lost row would shift all later samples.
    """
    first, last = (rows[0], rows[-1]) if len(rows) else (math.inf, math.inf)
    units, above, last_blank = list[str](), {_words(header.names)}, 0
    for number, cells in notes.items():
        words, time = _words(cells), "".join(cells[used[0] : used[0] + 1]).strip()
        could_be_sample = not timed and first < number < last and header.fits(cells or [""])
        if all(word in MISSING or not any(map(str.isalnum, word)) for word in words):
            if could_be_sample:
                raise InputError(
                    f"line {number}: without times, an empty row could be a lost sample or "
                    "nothing; delete it, or write NaN in it."
                )
            last_blank = number
            continue
        if words in above:  # the header again, as where files were joined
            continue
        is_prose = bool(_PROSE.match(words[0])) and words[0] not in MISSING
        is_prose &= used[0] == 0 or not header.is_time(time)
        has_values = any(NUMERIC.fullmatch(cells[i]) for i in used if i < len(cells))
        # A title may stand anywhere. It has a single cell, or does not line up with the columns.
        spaced = header.delimiter == " " and used[0] == 0
        unaligned = not header.fits(cells) and (spaced or not has_values)
        is_note = is_prose and (unaligned or len(words) == 1) and not could_be_sample
        if number < first:
            if _TIME_UNIT.fullmatch(normalise(time)) or (header.axis and number == header.stop + 1):
                units, is_note = cells, True
            replaced_by_names = header.stop == 0 and len(time) > 1 and time[:2].isalpha()
            is_note |= is_prose and (not has_values or replaced_by_names)
            above.add(words)
        elif number > last and not header.is_time(time):
            is_note |= bool(_SUMMARY.match(words[0]))
            is_note |= is_prose and (not has_values or last_blank > last)
        if not is_note:
            raise _damaged(number, cells, time, header, used[0], timed)
    return units


def _words(cells: Sequence[str]) -> tuple[str, ...]:
    return tuple(filter(None, map(normalise, cells)))


def _damaged(
    number: int, cells: list[str], time: str, header: Header, place: int, timed: bool
) -> InputError:
    if not header.fits(cells):
        return InputError(
            f"line {number}: {len(cells)} cells under a header of {len(header.names)}; name "
            "every column, quote decimal commas, write NaN in gaps, and start notes with #."
        )
    kind = "a time in the form expected" if header.is_stamp else "a number"
    cause = f"{time[:40]!r} is not {kind}" if time else "no time"
    remedy = "give the elapsed time, set time_format to the form of a date"
    return InputError(
        f"line {number}: {cause} in column {header.names[place].strip()!r}; "
        f"{remedy if timed else 'write NaN for a gap'}, or start a note with #."
    )
