"""The cells of a line of text, to tell a row of data from a header or a note."""

import re

from dynlearn.errors import TooLargeError

MAX_LINE_LENGTH = 1_000_000
COMMENT = re.compile(r'\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%]*|"#\s')
NUMERIC = re.compile(r"""[\s'="]*[-+\u2212\u2013]?[.,]?\d[-+\u2212\u2013\d\s.,'\u2019"eEdD]*""")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: (?:\([^()]*\)|\[[^][]*\]))?)')


def require_short(length: int) -> None:
    """Refuse a line of this length if it is too long to search."""
    if length > MAX_LINE_LENGTH:
        raise TooLargeError(
            f"a line has over {MAX_LINE_LENGTH:,} characters; write one row a line."
        )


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
