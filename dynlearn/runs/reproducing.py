"""Experiments over many seeds, judged against their bars, with a report."""

from collections.abc import Sequence
from pathlib import Path

from dynlearn._files import write_json
from dynlearn.analysis.verdicts import Verdict
from dynlearn.runs.config import Config, PathLike
from dynlearn.runs.reporting import write_report
from dynlearn.runs.scheduling import experiment_jobs, run_all, verdict
from dynlearn.runs.workers import Workers


def reproduce(
    configs: Sequence[Config],
    seeds: Sequence[int] = (0,),
    out: PathLike = "results",
    *,
    workers: int | None = None,
    figures: bool = True,
    theory: bool = False,
    command: str = "dynlearn.runs.reproduce",
) -> list[Verdict]:
    """Write results.json, and report.html, which quotes `command`. `theory` adds its section."""
    jobs, out = experiment_jobs(configs, seeds, out), Path(out).absolute()
    with Workers(workers) as pool:
        verdicts = list(map(verdict, configs, run_all(jobs, pool)))
        write_json(out / "results.json", [row for each in verdicts for row in each.rows])
        write_report(out, verdicts, command, pool if figures else None, theory)
    return verdicts
