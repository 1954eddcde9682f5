"""A text file as lines, in whatever encoding it was saved."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import pandas as pd
from charset_normalizer import from_bytes

from dynlearn.datasets.columns import Request
from dynlearn.datasets.delimited import read_columns
from dynlearn.errors import InputError, TooLargeError

MAX_LINE_LENGTH = 1_000_000
_HEAD = 2**16  # bytes
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_text(data: bytes, request: Request) -> tuple[pd.DataFrame, dict[str, str]]:
    encoding = request.encoding or _guess_encoding(data)
    doubtful = encoding not in (request.encoding, "ascii", "utf_8")
    hint = f" The file was read as {encoding}; set encoding if that is wrong." if doubtful else ""
    try:
        table, units = read_columns(_read_lines(data, encoding), request)
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    for name in request.optional:
        if doubtful and name not in table and not name.isascii():
            warnings.warn(f"A table has no column {name!r}.{hint}", stacklevel=4)
    return table, units


def _guess_encoding(data: bytes) -> str:
    # A table is no prose: the high threshold drops no reading for looking unlike a language.
    return from_bytes(
        data, chunk_size=32, threshold=99, cp_isolation=ENCODINGS, preemptive_behaviour=False
    )[0].encoding


def lines_of(file: Path, encoding: str | None) -> Iterator[str]:
    """One line at a time. Unless the encoding is given, the file's beginning tells it."""
    with file.open("rb") as stream:
        head = stream.read(_HEAD)
        while head[-1:] >= b"\x80":  # it may end within a character
            head = head[:-4]
        encoding = encoding or _guess_encoding(head)
        stream.seek(0)
        yield from _decoded(stream, "utf_8" if encoding == "ascii" else encoding)


def _read_lines(data: bytes, encoding: str) -> list[str]:
    if not any(map(str.strip, lines := list(_decoded(io.BytesIO(data), encoding)))):
        raise InputError("the file is empty; save the recording again.")
    return lines


def _decoded(stream: BinaryIO, encoding: str) -> Iterator[str]:
    try:
        for line in io.TextIOWrapper(stream, encoding):
            if len(line := line.rstrip("\n\x1a").lstrip("\ufeff")) > MAX_LINE_LENGTH:
                raise TooLargeError(
                    f"a line has over {MAX_LINE_LENGTH:,} characters; write one row a line."
                )
            yield line
    except (UnicodeError, LookupError):
        raise InputError(f'cannot be read as {encoding}; set encoding, as to "cp1252".') from None
