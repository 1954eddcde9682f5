"""Tables on the terminal."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Column, Table


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], whole: int = 0) -> None:
    """The first `whole` columns are never wrapped."""
    table = Table(*(Column(h, no_wrap=k < whole) for k, h in enumerate(headings)), box=None)
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)
