"""Supervisors side by side, each at its own best rate: the method of `compare`, and its result."""

import itertools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from dynlearn._files import atomic_write
from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import InputError
from dynlearn.plot.comparison import comparison_image
from dynlearn.tuning.search import Candidate, optimizer_name, search
from dynlearn.tuning.tabular import Tabular

HEADINGS = ["experiment", "supervisor", "rate", "passed", "final score", "updates to goal"]
HEADINGS += ["alignment", "output edges", "hidden edges"]
PLAIN = "null"  # the optimizer of plain SGD, as a config and a row name it
_SEARCH_SEED = 1_000_000  # or the next that is not among those reported


class Line(NamedTuple):
    """One line of the table: an experiment under one supervisor.

    Its score and its updates are medians over the seeds. An alignment is the median of each seed's
    mean over the training.
    """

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

    Attributes:
        device_runs: How many runs a device made, in the search and the trainings together.
        left_out: For each rule that could not run on the device, the reason.
    """

    has_bar = True  # without one, every run that finishes passes
    searched: Sequence[Row] = ()  # a row for each rate that was tried
    device_runs = 0
    left_out: Mapping[str, str] = {}

    def _table(self) -> tuple[list[str], list[list[str]]]:
        headings = [h if self.has_bar or h != "passed" else "finished" for h in HEADINGS]
        table = [_texts(each) for each, *_ in self]
        if not self.device_runs:
            return headings, table
        runs = (_median([row.get("device_runs") for row in rows]) for *_, rows in self)
        cells = ("-" if math.isnan(each) else f"{each:,.0f}" for each in runs)
        return [*headings, "device runs"], [[*a, b] for a, b in zip(table, cells, strict=True)]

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
        notes += [f"{rule} was left out. {why}" for rule, why in self.left_out.items()]
        if self.device_runs:
            notes.append(f"With the search, the device made {self.device_runs:,} runs.")
        return [*dict.fromkeys(notes)]


class Setups(Protocol):
    """What is compared: configs, or Python objects. They differ only in how a run is made."""

    seeds: Sequence[int]  # those that are reported
    rate_is_stated: bool

    def candidates(self, seed: int) -> list[Candidate]:
        """List the rates to start from, for each set-up and supervisor."""

    def trial_runs(self, candidates: Sequence[Candidate], seed: int) -> list[Row]:
        """Train each for its `length`, a share of the updates, and score it on validation data."""

    def train(self, best: Sequence[Candidate]) -> list[Verdict]:
        """Train every seed with each, and score them on the test data."""


def compare_rules(setups: Setups, share: float) -> Comparison:
    """Search a rate for each supervisor, on a seed that is not reported, and train with it."""
    seed = next(seed for seed in itertools.count(_SEARCH_SEED) if seed not in setups.seeds)
    rows: dict[Candidate, Row] = {}

    def trial_runs(candidates: Sequence[Candidate]) -> None:
        for each, row in zip(candidates, setups.trial_runs(candidates, seed), strict=True):
            _record_outcome(each, row)
            optimizer = each.settings.get("optimizer")
            rows[each] = row | {"optimizer": optimizer_name(optimizer) if optimizer else PLAIN}

    candidates = setups.candidates(seed)
    ranked = search(candidates, trial_runs, [share], widen=not setups.rate_is_stated)
    entries = dict.fromkeys((each.setup, each.rule) for each in candidates)
    best = [next(c for c in ranked if (c.setup, c.rule) == entry) for entry in entries]
    found = Comparison()
    found.searched, verdicts = list(rows.values()), setups.train(best)
    for each, verdict in zip(best, verdicts, strict=True):
        found.append((_line(verdict, each), rows[each], verdict.rows))
    found.has_bar = any(verdict.bar for verdict in verdicts)
    return found


def require_share(name: str, share: float) -> None:
    if not 0 < share <= 1:
        raise InputError(f"{name} is {share}; give a share above 0, up to 1.")


def _record_outcome(candidate: Candidate, row: Row) -> None:
    metrics = row["metrics"]
    if metrics and not {"cost", "error"} & metrics.keys():
        raise InputError("The search ranks rates by a metric named cost or error; score one.")
    cost = metrics.get("cost", metrics.get("error"))
    candidate.cost, candidate.goal_step = math.inf if cost is None else cost, row["goal_step"]
    candidate.refusal = None if row["status"] in ("finished", "diverged") else row["reason"]


def _line(verdict: Verdict, best: Candidate) -> Line:
    rows, metric = verdict.rows, (verdict.headline or [""])[0]
    reached = [row["goal_step"] for row in rows if row.get("goal_step")]
    searched = best.refusal is None

    return Line(
        experiment=verdict.name,
        supervisor=best.rule,
        optimizer=optimizer_name(best.settings.get("optimizer")) if searched else "",
        lr=best.lr if searched else math.nan,
        passed=verdict.passes,
        seeds=len(rows),
        metric=metric,
        median=verdict.medians.get(metric, math.nan),
        reached_goal=len(reached),
        updates_to_goal=_median(reached),
        alignment=median_alignment(rows, "all"),
        alignment_output=median_alignment(rows, "output"),
        alignment_hidden=median_alignment(rows, "hidden"),
    )


def median_alignment(rows: Sequence[Row], group: str) -> float:
    """Of the runs' mean cosines in a group: "all", or the "output" or "hidden" edges."""
    pairs = (pair for row in rows for pair in row.get("alignment", {}).items())
    return _median([value for name, value in pairs if name.split("/")[-1] == group])


def cells(line: Line) -> dict[str, Any]:
    """Spell a line as a row of comparison.csv."""
    named = line._asdict().items()
    return {name: None if isinstance(v, float) and math.isnan(v) else v for name, v in named}


def _texts(line: Line) -> list[str]:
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
