"""Prints tables on the terminal."""

import shutil
import sys
from collections.abc import Iterable, Sequence

from dynlearn.tuning.tabular import as_text


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], whole: int = 0) -> None:
    """Print a table at the terminal's width. Its first `whole` columns are never wrapped."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 200
    print(as_text(headings, rows, whole, width))
