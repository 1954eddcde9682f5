"""Supervisors side by side: a table and a figure."""

import math
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from dynlearn._files import atomic_write
from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.plot.comparison import comparison_image
from dynlearn.tuning.tabular import Tabular

HEADINGS = ["experiment", "supervisor", "rate", "passed", "final score", "updates to goal"]
HEADINGS += ["alignment", "output edges", "hidden edges"]


class Line(NamedTuple):
    """Scores and updates are medians over the seeds; alignments are also means over training."""

    experiment: str
    supervisor: str
    optimizer: str
    lr: float
    passed: int
    seeds: int
    metric: str
    median: float
    reached_goal: int
    updates_to_goal: float
    alignment: float
    alignment_output: float
    alignment_hidden: float


class Comparison(Tabular, list[tuple[Line, Row, list[Row]]]):
    """What `compare` found. It prints as a table, with a line for each supervisor.

    It is also a list, with a triple for each line: the line's values as a named tuple, the best row
    of the search for a learning rate, and a row for each seed. A row is a dict with the keys of
    `results.json`, such as `seed`, `status` and `metrics`.
    """

    has_bar = True  # without one, every run that finishes passes

    def _table(self) -> tuple[list[str], list[list[str]]]:
        headings = [h if self.has_bar or h != "passed" else "finished" for h in HEADINGS]
        return headings, [texts(each) for each, *_ in self]

    def _notes(
        self, explain: Callable[[str, Row], str] = lambda who, row: f"{who}: {row['reason']}"
    ) -> list[str]:
        notes = []
        for each, best, rows in self:
            who = f"{each.experiment}, {each.supervisor}"
            if best["status"] == "diverged":
                lowest = "so the lowest ran; lower the learning rate or dt."
                notes.append(f"{who}: every rate of the search diverged, {lowest}")
            if diverged := sum(row["status"] == "diverged" for row in rows):
                notes.append(f"{who}: {diverged} of {len(rows)} seeds diverged.")
            notes += [explain(who, row) for row in rows if row["status"] in ("skipped", "error")]
        return [*dict.fromkeys(notes)]


def line(verdict: Verdict, supervisor: str, choice: Row) -> Line:
    rows, metric = verdict.rows, (verdict.headline or [""])[0]
    reached = [row["goal_step"] for row in rows if row.get("goal_step")]

    def aligned(group: str) -> float:
        pairs = (pair for row in rows for pair in row.get("alignment", {}).items())
        return _median([value for name, value in pairs if name.split("/")[-1] == group])

    optimizer = "SGD" if choice["optimizer"] == "null" else choice["optimizer"]
    rate = choice["lr"]
    if choice["status"] in ("error", "skipped"):  # no search took place
        optimizer, rate = "", math.nan
    score = verdict.medians.get(metric, math.nan)
    return Line(
        *(verdict.name, supervisor, optimizer, rate, verdict.passes, len(rows), metric),
        *(
            score,
            len(reached),
            _median(reached),
            aligned("all"),
            aligned("output"),
            aligned("hidden"),
        ),
    )


def cells(line: Line) -> dict[str, Any]:
    named = line._asdict().items()
    return {name: None if isinstance(v, float) and math.isnan(v) else v for name, v in named}


def texts(line: Line) -> list[str]:
    """For a reader, under HEADINGS."""
    reached = f"{line.updates_to_goal:.0f} ({line.reached_goal}/{line.seeds})"
    return [
        line.experiment,
        line.supervisor,
        f"{line.optimizer} {line.lr:g}" if line.optimizer else "-",
        f"{line.passed}/{line.seeds}" if line.optimizer else "-",
        "-" if math.isnan(line.median) else f"{line.metric} {line.median:.3g}",
        reached if line.reached_goal else "-",
        *("-" if math.isnan(value) else f"{value:+.2f}" for value in line[-3:]),
    ]


def draw(lines: list[Line], path: Path) -> None:
    with atomic_write(path) as file:
        file.write(comparison_image(lines))


def _median(values: list[Any]) -> float:
    known = [value for value in values if value is not None and math.isfinite(value)]
    return statistics.median(known) if known else math.nan
