"""Drawing the figures of finished runs, and writing the report."""

from pathlib import Path

from dynlearn.analysis.verdicts import Verdict
from dynlearn.cli.workers import Workers


def write_report(
    out: Path, verdicts: list[Verdict], command: str, pool: Workers | None, theory: bool
) -> None:
    pass
