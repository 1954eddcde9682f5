"""Refusals that several tasks share."""

from pathlib import Path

from dynlearn.datasets.tables import Table
from dynlearn.errors import InputError, require_positive


def require_settled(settle: float, duration: float) -> None:
    require_positive("duration", duration)
    require_positive("settle", settle, or_zero=True)
    if settle >= duration:
        raise InputError(
            f"settle is {settle:g} and duration is {duration:g}, so nothing is scored; "
            "lower settle."
        )


def require_span(path: Path, table: Table) -> None:
    if len(table.times) < 2:
        raise InputError(f"{path} has one row; a run needs two or more times.")
