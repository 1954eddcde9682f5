"""The configs that `compare` is given: their runs go to workers, and the results to files."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dynlearn._files import PathLike
from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import InputError
from dynlearn.runs import comparison, experiments
from dynlearn.runs.comparison import PLAIN, Comparison, compare_rules, require_share
from dynlearn.runs.config import Config, supervisor_settings
from dynlearn.runs.jobs import Job
from dynlearn.runs.scheduling import experiment_jobs, run_all, verdict
from dynlearn.runs.tables import add_rows
from dynlearn.runs.workers import Workers
from dynlearn.tuning.search import Candidate, rates_around


def compare(
    configs: Sequence[Config],
    supervisors: Sequence[str] = ("forward", "trace", "gradient"),
    seeds: Sequence[int] = (0, 1, 2, 3, 4),
    out: PathLike = "results/compare",
    *,
    search: float = 0.25,
    workers: int | None = None,
    rerun: bool = False,
) -> Comparison:
    """Train each config under each supervisor, as `dynlearn compare` does.

    Args:
        configs: The runs to compare on.
        supervisors: Their names, or class paths.
        seeds: The seeds that are reported.
        out: The folder for the tables, the figure and the runs.
        search: The share of the updates for which each candidate rate runs.
        workers: How many processes train; by default one for each core.
        rerun: Train again what was finished already.
    """
    require_share("--search", search)
    chosen = {"model.supervisor", "model.supervisor.class_path"}
    if any(config.supervisor or chosen & dict(config.settings).keys() for config in configs):
        raise InputError("compare chooses the supervisor; name it in --supervisors.")
    # Without the config's own settings for each supervisor: the search is the same for all.
    jobs = {
        dataclasses.replace(job, rule=supervisor_settings(name).updated(job.rule)): name
        for job in experiment_jobs(configs, seeds, out)
        for name in supervisors
    }
    with Workers(workers) as pool:
        found = compare_rules(_Configs(jobs, seeds, pool, rerun), search)
    table = []
    for job, (line, _, rows) in zip(jobs, found, strict=True):
        # The rows are named without the rate, so that they give way to those of a later search.
        rows[:] = [{**row, "options": job.options} for row in rows]
        table += [comparison.cells(line) | {"options": job.options, "seed": str(list(seeds))}]
    add_rows(Path(out, "search.json"), list(found.searched))
    add_rows(Path(out, "results.json"), [row for *_, rows in found for row in rows])
    add_rows(Path(out, "comparison.csv"), table)
    comparison.draw([line for line, *_ in found], Path(out, "comparison.png"))
    return found


@dataclasses.dataclass
class _Configs:
    """The `Setups` of some configs. `jobs` gives the name of each job's supervisor."""

    jobs: dict[Job, str]
    seeds: Sequence[int]
    pool: Workers
    rerun: bool
    rate_is_stated: bool = True

    def candidates(self, seed: int) -> list[Candidate]:
        return [
            Candidate(name, settings, setup=job)
            for job, name in self.jobs.items()
            for settings in rates_around(_stated(job.config))
        ]

    def trial_runs(self, candidates: Sequence[Candidate], seed: int) -> list[Row]:
        """Make the trial runs. The rates of one optimizer train together, as an ensemble."""
        families = [list(f) for _, f in itertools.groupby(candidates, lambda each: each.family)]
        jobs = []
        for first, *others in families:
            steps = math.ceil(first.length * first.settings["steps"])
            short = {"trainer.max_steps": steps, "model.align_every": 0}
            short["model.optimizer"] = first.settings["optimizer"] or PLAIN
            job, rates = first.setup, tuple(each.lr for each in (first, *others))
            jobs += [Job(job.config, (seed,), job.out, "val", rates, rule=job.rule.updated(short))]
        return [row for rows in run_all(jobs, self.pool, self.rerun) for row in rows]

    def train(self, best: Sequence[Candidate]) -> list[Verdict]:
        jobs = []
        for each in best:
            job, about = each.setup, each.setup.config.experiment
            chosen = {"model.optimizer": each.settings["optimizer"] or PLAIN, "model.lr": each.lr}
            rule = job.rule.updated(chosen | {"ensemble.lr": None})
            controls = any(f"{prefix}_" in (about.bar or "") for prefix in about.controls)
            jobs.append(dataclasses.replace(job, rule=rule, controls=controls))
        results = zip(jobs, run_all(jobs, self.pool, self.rerun), strict=True)
        return [verdict(job.config, rows) for job, rows in results]


def _stated(config: Config) -> dict[str, Any]:
    """Read a config's `optimizer`, `lr` and `steps`, without building its system or task."""
    files, given = list(map(experiments.read, config.files)), dict(config.settings)
    options = (key.partition(".")[0] for key in given)
    if "optimizer" in options or any(file.get("optimizer") for file in files):
        raise InputError(
            "compare searches around model.lr; state the optimizer as model.optimizer and "
            "model.optimizer_args, in place of the key optimizer."
        )

    def setting(section: str, key: str, default: object) -> str:
        written = ((file.get(section) or {}).get(key) for file in reversed(files))
        return str(given.get(f"{section}.{key}", next(filter(None, written), default)))

    try:
        lr, steps = float(setting("model", "lr", 0.1)), int(setting("trainer", "max_steps", 1000))
    except ValueError as error:
        raise InputError(f"model.lr and trainer.max_steps must be numbers ({error}).") from error
    if steps <= 0:
        raise InputError("The search runs a share of trainer.max_steps; set that above zero.")
    optimizer = setting("model", "optimizer", PLAIN)
    return {"optimizer": None if optimizer == PLAIN else optimizer, "lr": lr, "steps": steps}
