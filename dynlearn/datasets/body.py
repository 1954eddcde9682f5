"""The text under a table's header: the one call of pandas, and single lines for a closer look."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dynlearn.datasets.cells import MISSING
from dynlearn.datasets.records import require_short, split

# Rows that pandas parses together. A note among them leaves only their block as text.
_BLOCK = 20_000
_SEPARATOR = "\x1f"  # in place of a delimiter that pandas would split at otherwise than we do
_GAPS = [*MISSING, "NaN", "NAN", "NA", "N/A", "#N/A", "NULL", "None"]
# Without this, older versions of pandas can be wrong in a number's last bit.
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


class Body:
    """Lines that each hold one record. They stay one array of bytes, as a list would be slow.

    Args:
        text: The lines.
        first: The number of the first of them in the file.
        delimiter: The character between cells. A space stands for any run of whitespace.
    """

    def __init__(self, text: str, first: int, delimiter: str) -> None:
        # Between spaces, we keep a bracket with the word before it, and know Unicode's spaces.
        odd_words = delimiter == " " and (not text.isascii() or any(c in text for c in '(["'))
        if odd_words or not delimiter.isascii():
            text = "\n".join(_SEPARATOR.join(split(line, delimiter)) for line in text.split("\n"))
            delimiter = _SEPARATOR
        self.first, self.delimiter = first, delimiter
        self.data = text.replace("\0", "\ufffd").encode() + b"\n"  # a NUL would end its cell
        codes = np.frombuffer(self.data, np.uint8)
        self._starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
        require_short(np.diff(self._starts).max())
        if delimiter == " ":
            in_word = codes > ord(" ")
            marks = np.flatnonzero(in_word[:-1] > in_word[1:])
        else:
            marks = np.flatnonzero(codes == ord(delimiter))
        # For each line. It is too high where a delimiter stands in quotes.
        self.cell_counts = np.diff(marks.searchsorted(self._starts)) + (delimiter != " ")
        self.lines = range(first, first + len(self.cell_counts))

    def cells(self, number: int) -> list[str]:
        """The cells of the line with this number."""
        k = number - self.first
        line = self.data[self._starts[k] : self._starts[k + 1] - 1].decode()
        if self.delimiter == _SEPARATOR:
            return line.split(_SEPARATOR)
        return split(line, self.delimiter)

    def blocks(
        self, width: int, places: list[int], as_text: list[int], decimal: str
    ) -> Iterator[pd.DataFrame]:
        """Yield the columns at these places, with a row for each line, indexed by its number."""
        # This header tells pandas how many cells a row has, also if a note stands at the top.
        header = self.delimiter.join("x" * width).encode() + b"\n"
        for block in pd.read_csv(
            io.BytesIO(header + self.data),
            sep=r"\s+" if self.delimiter == " " else self.delimiter,
            decimal="." if decimal == self.delimiter else decimal,
            quoting=csv.QUOTE_NONE if self.delimiter == _SEPARATOR else csv.QUOTE_MINIMAL,
            header=0,
            names=range(width),
            index_col=False,
            usecols=sorted({*places, *as_text}),
            # With commas for both marks, every fraction is in quotes, and pandas leaves it as text.
            dtype=object if decimal == self.delimiter else dict.fromkeys(as_text, object),
            na_values=_GAPS,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=_BLOCK,
            **_EXACT,
        ):
            block.index += self.first
            yield block
