"""`compare` on configs: its jobs go to worker processes, and its results to files."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from dynlearn._files import PathLike
from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import InputError
from dynlearn.runs import comparison, experiments
from dynlearn.runs.best_rates import PLAIN, rates_around, require_share, search_rates, train_at_best
from dynlearn.runs.comparison import Comparison
from dynlearn.runs.config import Config, supervisor_settings
from dynlearn.runs.jobs import Job
from dynlearn.runs.scheduling import experiment_jobs, run_all, verdict
from dynlearn.runs.tables import add_rows
from dynlearn.runs.workers import Workers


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
    require_share(search, "--search")
    chosen = {"model.supervisor", "model.supervisor.class_path"}
    if any(config.supervisor or chosen & dict(config.settings).keys() for config in configs):
        raise InputError("compare chooses the supervisor; name it in --supervisors.")
    # Without the config's own settings for each supervisor: the search is the same for all.
    entries = [
        _Configured(
            name, dataclasses.replace(job, rule=supervisor_settings(name).updated(job.rule))
        )
        for job in experiment_jobs(configs, seeds, out)
        for name in dict.fromkeys(supervisors)
    ]
    with Workers(workers) as pool:
        run = functools.partial(run_all, pool=pool, rerun=rerun)
        tried = search_rates(entries, run, search, seeds)
        add_rows(Path(out, "search.json"), list(itertools.chain(*tried)))
        results = train_at_best(entries, run, tried)
    # Named without the rate, so that they give way to those of a later search.
    table = []
    for entry, (line, _, rows) in zip(entries, results, strict=True):
        rows[:] = [{**row, "options": entry.job.options} for row in rows]
        table += [comparison.cells(line) | {"options": entry.job.options, "seed": str(list(seeds))}]
    add_rows(Path(out, "results.json"), [row for *_, rows in results for row in rows])
    add_rows(Path(out, "comparison.csv"), table)
    comparison.draw([line for line, *_ in results], Path(out, "comparison.png"))
    return results


@dataclasses.dataclass
class _Configured:
    """An `Entry` whose jobs are configs."""

    supervisor: str
    job: Job

    def searches(self, share: float, seed: int) -> list[tuple[str, Job]]:
        job = self.job
        files, given = list(map(experiments.read, job.config.files)), dict(job.config.settings)

        def setting(section: str, key: str, default: object) -> str:
            written = ((file.get(section) or {}).get(key) for file in reversed(files))
            return str(given.get(f"{section}.{key}", next(filter(None, written), default)))

        try:
            lr = float(setting("model", "lr", 0.1))
            steps = int(setting("trainer", "max_steps", 1000))
        except ValueError as error:
            message = f"model.lr and trainer.max_steps must be numbers ({error})."
            raise InputError(message) from error
        if steps <= 0:
            raise InputError("The search runs a share of trainer.max_steps; set that above zero.")
        short = {"trainer.max_steps": math.ceil(share * steps), "model.align_every": 0}
        jobs: list[tuple[str, Job]] = []
        for name, rates in rates_around(lr, setting("model", "optimizer", PLAIN)).items():
            rule = job.rule.updated(short).updated({"model.optimizer": name})
            jobs.append((name, Job(job.config, (seed,), job.out, "val", rates, rule=rule)))
        return jobs

    def final(self, best: Row) -> Job:
        job, about = self.job, self.job.config.experiment
        chosen = {"model.optimizer": best["optimizer"], "model.lr": best["lr"], "ensemble.lr": None}
        controls = any(f"{prefix}_" in (about.bar or "") for prefix in about.controls)
        return dataclasses.replace(job, rule=job.rule.updated(chosen), controls=controls)

    def verdict(self, rows: list[Row]) -> Verdict:
        return verdict(self.job.config, rows)
