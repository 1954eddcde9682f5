"""Supervisors side by side, each at its own best learning rate.

This is the method of `compare`, whether its jobs are configs or Python objects.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import InputError
from dynlearn.runs import comparison
from dynlearn.runs.comparison import Comparison

PLAIN = "null"  # the optimizer of plain SGD, as a config and a row name it
_SEARCH_SEED = 1_000_000  # or the next that is not among those reported
_SGD_FACTORS = (0.03, 0.3, 1.0, 3.0)
_ADAM_RATES = (0.001, 0.01)
_ADAM_FACTORS = (0.1, 0.3, 1.0, 3.0)

Runner = Callable[[list[Any]], list[list[Row]]]  # gives each job's rows


class Entry(Protocol):
    """One task under one supervisor."""

    supervisor: str

    def searches(self, share: float, seed: int) -> Sequence[tuple[str, Any]]:
        """Jobs that run this share of the updates and score on validation, by their optimizer."""

    def final(self, best: Row) -> Any:
        """The job that trains every seed with this row's optimizer and rate."""

    def verdict(self, rows: list[Row]) -> Verdict: ...


def require_share(share: float, name: str) -> None:
    if not 0 < share <= 1:
        raise InputError(f"{name} is {share}; give a share above 0, up to 1.")


def rates_around(lr: float, optimizer: str) -> dict[str, tuple[float, ...]]:
    """By optimizer. Beside plain SGD, Adam is tried too."""
    factors = _SGD_FACTORS if optimizer == PLAIN else _ADAM_FACTORS
    rates = {optimizer: tuple(float(f"{lr * factor:.3g}") for factor in factors)}
    return rates | ({"Adam": _ADAM_RATES} if optimizer == PLAIN else {})


def search_rates(
    entries: Sequence[Entry], run: Runner, share: float, seeds: Sequence[int]
) -> list[list[Row]]:
    """For each entry, a row for each rate that was tried, on a seed that is not reported."""
    seed = next(seed for seed in itertools.count(_SEARCH_SEED) if seed not in seeds)
    jobs = [(k, *each) for k, entry in enumerate(entries) for each in entry.searches(share, seed)]
    tried: list[list[Row]] = [[] for _ in entries]
    for (k, optimizer, _), rows in zip(jobs, run([job for *_, job in jobs]), strict=True):
        tried[k] += [{**row, "optimizer": optimizer} for row in rows]
    return tried


def train_at_best(entries: Sequence[Entry], run: Runner, tried: list[list[Row]]) -> Comparison:
    best = [min(rows, key=_rank) for rows in tried]
    results = run([entry.final(row) for entry, row in zip(entries, best, strict=True)])
    verdicts = [entry.verdict(rows) for entry, rows in zip(entries, results, strict=True)]
    lines = map(comparison.line, verdicts, [entry.supervisor for entry in entries], best)
    found = Comparison(zip(lines, best, results, strict=True))
    found.has_bar = any(each.bar for each in verdicts)
    return found


def _rank(row: Row) -> tuple[bool, float, float, float]:
    """First to the goal; then the lowest validation cost; if all diverge, the lowest rate."""
    metrics = row["metrics"]
    if metrics and not {"cost", "error"} & metrics.keys():
        raise InputError("The search ranks rates by a metric named cost or error; score one.")
    cost = metrics.get("cost", metrics.get("error"))
    broken = row["status"] not in ("finished", "diverged")
    return broken, row["goal_step"] or math.inf, math.inf if cost is None else cost, row["lr"]
