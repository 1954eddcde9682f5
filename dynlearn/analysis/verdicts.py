"""From the rows of many runs to what is said of an experiment."""

import math
import re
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
        rising = re.findall(r"(\w+)\s*>", self.bar or "")
        self.medians = {name: median(self.rows, name, name in rising) for name in names}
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


def median(rows: Sequence[Row], metric: str, rising: bool = False) -> float:
    """A run without a value counts as the worst, so that failures never flatter a median.

    `rising` says that more is better, as it is for the shipped tasks' shares.
    """
    worst = -math.inf if rising else math.inf
    if any(word in metric for word in ("accuracy", "order", "basin_after")):
        worst = 0.0
    values = [row["metrics"].get(metric) for row in rows]
    return statistics.median(worst if v is None or math.isnan(v) else v for v in values)
