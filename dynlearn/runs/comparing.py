"""One task under several supervisors, each at its own best learning rate."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from dynlearn._files import PathLike
from dynlearn.analysis import comparison
from dynlearn.analysis.verdicts import Row
from dynlearn.errors import InputError
from dynlearn.runs import experiments
from dynlearn.runs.config import Config, supervisor_settings
from dynlearn.runs.jobs import Job
from dynlearn.runs.scheduling import experiment_jobs, run_all, verdict
from dynlearn.runs.tables import add_rows
from dynlearn.runs.workers import Workers

_SEARCH_SEED = 1_000_000  # or the next that is not among those reported
_SGD_FACTORS = (0.03, 0.3, 1.0, 3.0)
_ADAM_RATES = (0.001, 0.01)
_ADAM_FACTORS = (0.1, 0.3, 1.0, 3.0)


def compare(
    configs: Sequence[Config],
    supervisors: Sequence[str] = ("forward", "trace", "gradient"),
    seeds: Sequence[int] = (0, 1, 2, 3, 4),
    out: PathLike = "results/compare",
    *,
    search: float = 0.25,
    workers: int | None = None,
    rerun: bool = False,
) -> list[tuple[comparison.Line, Row, list[Row]]]:
    """Write the tables and the figure. Returns each line, its search's best row, and its rows."""
    if not 0 < search <= 1:
        raise InputError(f"--search is {search}; give a share above 0, up to 1.")
    chosen = {"model.supervisor", "model.supervisor.class_path"}
    if any(config.supervisor or chosen & dict(config.settings).keys() for config in configs):
        raise InputError("compare chooses the supervisor; name it in --supervisors.")
    # Without the config's own settings for each supervisor: the search is the same for all.
    entries = [
        (name, dataclasses.replace(job, rule=supervisor_settings(name).updated(job.rule)))
        for job in experiment_jobs(configs, seeds, out)
        for name in dict.fromkeys(supervisors)
    ]
    seed = next(seed for seed in itertools.count(_SEARCH_SEED) if seed not in seeds)
    searches = [(k, s) for k, (_, job) in enumerate(entries) for s in _searches(job, search, seed)]
    tried: list[list[Row]] = [[] for _ in entries]
    with Workers(workers) as pool:
        found = run_all([job for _, job in searches], pool, rerun)
        for (k, job), rows in zip(searches, found, strict=True):
            optimizer = dict(job.rule.settings)["model.optimizer"]
            tried[k] += [{**row, "optimizer": optimizer} for row in rows]
        add_rows(Path(out, "search.json"), list(itertools.chain(*tried)))
        best = [min(rows, key=_rank) for rows in tried]
        results = run_all([_final(job, best[k]) for k, (_, job) in enumerate(entries)], pool, rerun)
    # Named without the rate, so that they give way to those of a later search.
    options = [job.options for _, job in entries]
    results = [[{**row, "options": options[k]} for row in rows] for k, rows in enumerate(results)]
    names, verdicts = [n for n, _ in entries], map(verdict, [j.config for _, j in entries], results)
    lines = list(map(comparison.line, verdicts, names, best))
    add_rows(Path(out, "results.json"), list(itertools.chain(*results)))
    table = [comparison.cells(line) | {"options": options[k]} for k, line in enumerate(lines)]
    add_rows(Path(out, "comparison.csv"), [{**row, "seed": str(list(seeds))} for row in table])
    comparison.draw(lines, Path(out, "comparison.png"))
    return list(zip(lines, best, results, strict=True))


def _searches(job: Job, share: float, seed: int) -> list[Job]:
    """Rates around the config's own; beside plain SGD, Adam is tried too."""
    files, given = list(map(experiments.read, job.config.files)), dict(job.config.settings)

    def setting(section: str, key: str, default: object) -> str:
        written = ((file.get(section) or {}).get(key) for file in reversed(files))
        return str(given.get(f"{section}.{key}", next(filter(None, written), default)))

    try:
        lr, steps = float(setting("model", "lr", 0.1)), int(setting("trainer", "max_steps", 1000))
    except ValueError as error:
        raise InputError(f"model.lr and trainer.max_steps must be numbers ({error}).") from error
    if steps <= 0:
        raise InputError("The search runs a share of trainer.max_steps; set that above zero.")
    optimizer = setting("model", "optimizer", "null")
    factors = _SGD_FACTORS if optimizer == "null" else _ADAM_FACTORS
    candidates = {optimizer: tuple(float(f"{lr * factor:.3g}") for factor in factors)}
    candidates |= {"Adam": _ADAM_RATES} if optimizer == "null" else {}
    rule = job.rule.updated({"trainer.max_steps": math.ceil(share * steps), "model.align_every": 0})
    rules = {rule.updated({"model.optimizer": name}): rates for name, rates in candidates.items()}
    return [Job(job.config, (seed,), job.out, "val", lr, rule=own) for own, lr in rules.items()]


def _rank(row: Row) -> tuple[bool, float, float, float]:
    """First to the goal; then the lowest validation cost; if all diverge, the lowest rate."""
    metrics = row["metrics"]
    if metrics and not {"cost", "error"} & metrics.keys():
        raise InputError("The search ranks rates by a metric named cost or error; score one.")
    cost = metrics.get("cost", metrics.get("error"))
    broken = row["status"] not in ("finished", "diverged")
    return broken, row["goal_step"] or math.inf, math.inf if cost is None else cost, row["lr"]


def _final(job: Job, best: Row) -> Job:
    about = job.config.experiment
    chosen = {"model.optimizer": best["optimizer"], "model.lr": best["lr"], "ensemble.lr": None}
    controls = any(f"{prefix}_" in (about.bar or "") for prefix in about.controls)
    return dataclasses.replace(job, rule=job.rule.updated(chosen), controls=controls)
