"""From the rows of many runs to what is said of an experiment."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dynlearn.training.conditions import Condition

Row = dict[str, Any]


@dataclass
class Verdict:
    """An experiment over its seeds. `status` is "pass", "FAIL", "skipped" or, with no bar, "ran".

    With a `share`, that share of the seeds must meet the bar; without, their median must.
    """

    name: str
    rows: list[Row]
    bar: str | None = None
    share: float | None = None
    question: str = ""
    paper: str = ""

    def __post_init__(self) -> None:
        self.condition = Condition(self.bar) if self.bar else None
        for row in self.rows:
            row["passed"] = row["status"] == "finished" and self._meets(row["metrics"])
        self.passes = sum(row["passed"] for row in self.rows)
        names = dict.fromkeys(name for row in self.rows for name in row["metrics"])
        self.medians = {name: median(self.rows, name, self.condition) for name in names}
        self.headline = self.condition.metrics if self.condition else list(names)[:1]

    @property
    def status(self) -> str:
        if all(row["status"] == "skipped" for row in self.rows):
            return "skipped"
        if self.condition is None:
            return "ran" if self.passes else "FAIL"
        if self.share is None:
            return "pass" if self._meets(self.medians) else "FAIL"
        return "pass" if self.passes >= self.share * len(self.rows) - 1e-9 else "FAIL"

    @property
    def rule(self) -> str:
        if self.bar is None:
            return "none"
        return f"{self.bar}, " + (
            "in the median" if self.share is None else f"on {self.share:.0%} of seeds"
        )

    def summary(self) -> str:
        """The medians of the metrics that the bar names."""
        shown = (name for name in self.headline if name in self.medians)
        return ", ".join(f"{name} {self.medians[name]:.3g}" for name in shown)

    def _meets(self, metrics: dict[str, float]) -> bool:
        return bool(metrics) and (self.condition is None or self.condition.holds(metrics))


def median(rows: Sequence[Row], metric: str, bar: Condition | None = None) -> float:
    """Return a metric's median. A run without a value counts as the worst.

    The bar says which way is worse, or else the task; if neither does, less is better.
    """
    worst = bar.worst.get(metric) if bar else None
    if worst in (None, -math.inf):
        stated = (row["worst"][metric] for row in rows if metric in row.get("worst", ()))
        worst = next(stated, worst or math.inf)
    values = [row["metrics"].get(metric) for row in rows]
    return statistics.median(worst if v is None or math.isnan(v) else v for v in values)
