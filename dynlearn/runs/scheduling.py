"""Shares jobs out among workers, leaving out the runs that are finished already."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path

from tqdm import tqdm

from dynlearn._files import PathLike
from dynlearn.analysis.verdicts import Row, Verdict
from dynlearn.errors import InputError, describe_error
from dynlearn.runs.config import Config
from dynlearn.runs.jobs import Job, run_job
from dynlearn.runs.sources import fingerprint
from dynlearn.runs.store import Store
from dynlearn.runs.workers import Workers


def run_all(jobs: Sequence[Job], pool: Workers, rerun: bool, together: int = 25) -> list[list[Row]]:
    """Return each job's rows. Up to `together` of a job's seeds train as one ensemble."""
    now = functools.cache(fingerprint)

    def stored(job: Job, seed: int) -> list[Row]:
        rows, sources, cwd = Store(job.out).get(job.key(seed)) or ([], {}, False)
        same = cwd in (False, Path.cwd()) and all(now(p) == then for p, then in sources.items())
        return rows if same else []

    found = {(job, seed): [] if rerun else stored(job, seed) for job in jobs for seed in job.seeds}
    pieces: dict[Job, Job] = {}
    for job in jobs:
        seeds = tuple(seed for seed in job.seeds if not found[job, seed])
        workers = math.ceil(pool.count / len(jobs))
        parts = max(math.ceil(len(seeds) / together), min(len(seeds), workers))
        pieces |= {dataclasses.replace(job, seeds=seeds[k::parts]): job for k in range(parts)}
    if done := sum(map(bool, found.values())):
        names = dict.fromkeys(rows[0]["experiment"] for rows in found.values() if rows)
        reused = f"Reusing those of {', '.join(names)}; --rerun trains them again."
        tqdm.write(f"{done} of {len(found)} runs were finished already. {reused}")
    count = {"total": len(found), "initial": done, "unit": " runs"}
    with tqdm(**count, dynamic_ncols=True, disable=not pieces) as bar:
        for piece, rows in pool.each(run_job, list(pieces)):
            if isinstance(rows, BaseException):
                rows = piece.failure("error", _lost(rows))
            for seed in piece.seeds:
                found[pieces[piece], seed] = [row for row in rows if row["seed"] == seed]
            bar.set_postfix_str(f"{rows[0]['experiment']} done", refresh=False)
            bar.update(len(piece.seeds))
    labels = [(job, {"options": job.options}) for job in jobs]
    return [[row | own for s in job.seeds for row in found[job, s]] for job, own in labels]


def experiment_jobs(configs: Sequence[Config], seeds: Sequence[int], out: PathLike) -> list[Job]:
    """Make a job, with controls, for each config.

    The supervisor's settings are kept apart, since a control's supervisor might refuse them.
    """
    # A bar that cannot be read is better found before the training.
    if len({verdict(config, []).name for config in configs}) < len(configs):
        raise InputError("Two configs have the same name; set experiment.name in one of them.")
    jobs = []
    for config in configs:
        own = [each for each in config.settings if each[0].startswith("model.supervisor")]
        common = tuple(each for each in config.settings if each not in own)
        base = dataclasses.replace(config, settings=common, supervisor=None)
        rule = Config((), own, config.supervisor)
        jobs.append(Job(base, tuple(seeds), Path(out).absolute(), controls=True, rule=rule))
    return jobs


def verdict(config: Config, rows: list[Row]) -> Verdict:
    about = config.experiment
    return Verdict(str(about.name), rows, about.bar, about.share, about.question, about.paper)


def _lost(error: BaseException) -> str:
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return "Its process died; it may have run out of memory."
    return f"Its worker failed ({describe_error(error)}); it needs dynlearn, and these folders."
