"""A text file, in UTF-8 or as Windows saves it."""

import io
from collections.abc import Iterator
from pathlib import Path

from bs4 import UnicodeDammit

from dynlearn.datasets.columns import Columns, Request
from dynlearn.datasets.delimited import read_rows
from dynlearn.datasets.header import completed, find_header
from dynlearn.errors import InputError

_HEAD = 2**16  # bytes
_EMPTY = "the file is empty; save the recording again."
_USUAL = ["utf-8", "cp1252", "latin-1"]


def read_text(data: bytes, request: Request) -> Columns:
    """Read the wanted columns from the content of a text file."""
    if not data:
        raise InputError(_EMPTY)
    encoding = request.encoding or _encoding_of(data)
    # Any bytes pass for Windows' text, so a name in another alphabet can be misread.
    assumed = not request.encoding and not encoding.startswith("utf")
    hint = f" The file was read as {encoding}; set encoding if that is wrong." * assumed
    try:
        text = _decoded(data, encoding)
        request = completed(text, request)
        found = read_rows(text, find_header(text, request), request)
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    for name in request.optional:
        if assumed and name not in found.values and not name.isascii():
            raise InputError(
                f"there is no column {name!r} if the file is in {encoding}; set encoding, to that "
                "or to the right one."
            )
    return found


def _encoding_of(data: bytes) -> str:
    """The encoding that a byte-order mark names, or else the first of the usual ones that fits."""
    return str(UnicodeDammit(data, user_encodings=_USUAL).original_encoding)


def _decoded(data: bytes, encoding: str) -> str:
    try:
        text = _without_marks(io.TextIOWrapper(io.BytesIO(data), encoding).read())
    except (UnicodeError, LookupError):
        raise _unreadable(encoding) from None
    if not text or text.isspace():
        raise InputError(_EMPTY)
    return text


def stream_lines(file: Path, encoding: str | None) -> Iterator[str]:
    """Yield one line at a time. Unless the encoding is given, the file's beginning tells it."""
    with file.open("rb") as stream:
        head = stream.read(_HEAD)
    while head[-1:] >= b"\x80":  # it may end within a character
        head = head[:-4]
    encoding = encoding or _encoding_of(head)
    try:
        with file.open(encoding=encoding) as text:
            for line in text:
                yield _without_marks(line).rstrip("\n")
    except (UnicodeError, LookupError):
        raise _unreadable(encoding) from None


def _without_marks(text: str) -> str:
    """Files that were joined have byte-order marks inside, and one from DOS ends in Ctrl-Z."""
    return text.replace("\ufeff", "").replace("\x1a", "")


def _unreadable(encoding: str) -> InputError:
    return InputError(f'cannot be read as {encoding}; set encoding, as to "cp1252".')
