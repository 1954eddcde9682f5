"""Results that show as a table, in a terminal and in a notebook."""

import html
import io
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Column, Table

_WIDTH = 120


def as_text(
    headings: Sequence[str], rows: Iterable[Sequence[str]], whole: int = 0, width: int = _WIDTH
) -> str:
    """Lay out a table. The first `whole` columns are never wrapped, and no cell is cut short."""
    columns = (Column(h, no_wrap=k < whole, overflow="fold") for k, h in enumerate(headings))
    table = Table(*columns, box=None)
    for row in rows:
        table.add_row(*row)
    plain = {"markup": False, "highlight": False, "emoji": False, "force_jupyter": False}
    Console(file=(text := io.StringIO()), width=width, color_system=None, **plain).print(table)  # type: ignore[arg-type]
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


class Tabular:
    """A result that prints as a table. A subclass writes `_table`, and may add `_notes`."""

    _whole = 0

    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        raise NotImplementedError

    def _notes(self) -> Sequence[str]:
        return ()

    def __repr__(self) -> str:
        return "\n".join([as_text(*self._table(), self._whole), *self._notes()])

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            own = (f'<{tag} style="text-align: left">{html.escape(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(own)}</tr>"

        headings, rows = self._table()
        body = "".join(row(cells, "td") for cells in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        table = f"<table><thead>{row(headings, 'th')}</thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        """Keep IPython from printing a subclass of list as a list."""
        printer.text(repr(self))  # type: ignore[attr-defined]
