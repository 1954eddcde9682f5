"""An Excel workbook, each of whose sheets is read as its CSV would be."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import openpyxl
import pandas as pd

from dynlearn.datasets.columns import Columns, Request, locate
from dynlearn.datasets.delimited import read_rows
from dynlearn.datasets.header import completed, find_header
from dynlearn.errors import DynlearnError, InputError


def read_workbook(data: bytes, request: Request, check_size: Callable[[int], None]) -> Columns:
    """Read the one sheet that has the columns."""
    sheets = _read_sheets(data, request.decimal, check_size)
    request = request._replace(delimiter=",")
    found = []
    for title, text in sheets.items():
        with contextlib.suppress(InputError):
            own = completed(text, request)
            locate(find_header(text, own).names, own.wanted, own.optional)
            found.append(title)
    if len(found) > 1:
        raise InputError(
            f"sheets {found[0]!r} and {found[1]!r} both have the columns; "
            "save each trial in a file of its own."
        )
    title = found[0] if found else max(sheets, key=lambda title: len(sheets[title]))
    try:
        request = completed(sheets[title], request)
        return read_rows(sheets[title], find_header(sheets[title], request), request)
    except InputError as error:
        raise InputError(f"sheet {title!r}, {error}") from None


def _read_sheets(
    data: bytes, decimal: str | None, check_size: Callable[[int], None]
) -> dict[str, str]:
    """pandas.read_excel would turn #DIV/0! into a gap, so openpyxl gives the cells."""
    sheets = {}
    try:
        check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it drops
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state them wrongly.
                rows = [[_text(cell, decimal or ".") for cell in row] for row in sheet.values]
                width = max(map(len, rows), default=0)
                check_size(8 * len(rows) * width)
                rows = [row + [None] * (width - len(row)) for row in rows]
                if not (cells := pd.DataFrame(rows, dtype=object).dropna(axis=1, how="all")).empty:
                    sheets[sheet.title] = cells.to_csv(
                        header=False, index=False, lineterminator="\n"
                    )
    except DynlearnError:
        raise
    except Exception as error:  # A damaged part can fail in almost any way.
        raise InputError(f"a damaged workbook ({error!r:.80}); save it again, or as CSV.") from None
    if not sheets:
        raise InputError("the workbook is empty; save the recording again.")
    return sheets


def _text(cell: Any, decimal: str) -> str | None:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return None if cell is None else " ".join(str(cell).splitlines())
