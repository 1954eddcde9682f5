"""Experiments over many seeds, judged against their bars, with a report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dynlearn._files import PathLike, atomic_write, write_json
from dynlearn.analysis.theory import alignment_theory
from dynlearn.analysis.verdicts import Verdict
from dynlearn.paper import pictures, report
from dynlearn.paper.figures import progress
from dynlearn.paper.pictures import Drawn, failure
from dynlearn.paper.report import OVERVIEW, THEORY
from dynlearn.runs.config import Config
from dynlearn.runs.loading import load
from dynlearn.runs.scheduling import experiment_jobs, run_all, verdict
from dynlearn.runs.sources import fingerprint
from dynlearn.runs.store import Store
from dynlearn.runs.tables import add_rows
from dynlearn.runs.workers import Workers

_DRAWING = ("paper/**/*.py", "plot/*.py", "analysis/*.py")  # the code of the figures
Call = tuple[Any, ...]  # a function, the stem of its figures' names, and further arguments


def reproduce(
    configs: Sequence[Config],
    seeds: Sequence[int] = (0,),
    out: PathLike = "results",
    *,
    workers: int | None = None,
    rerun: bool = False,
    figures: bool = True,
    theory: bool = False,
    command: str = "dynlearn.runs.reproduce",
) -> list[Verdict]:
    """Train and score experiments, and write results.json and report.html.

    Args:
        configs: The experiments.
        seeds: The seeds to train each on.
        out: The folder to write.
        workers: How many processes train; by default one for each core.
        rerun: Train again what was finished already.
        figures: Draw the report's figures.
        theory: Add the report's section on the theory of alignment.
        command: The command that the report quotes.

    Returns:
        A verdict for each config, with its `status`, the `medians` of its metrics, and its `rows`,
        which are those of results.json.
    """
    jobs, out = experiment_jobs(configs, seeds, out), Path(out).absolute()
    with Workers(workers) as pool:
        verdicts = list(map(verdict, configs, run_all(jobs, pool, rerun)))
        add_rows(out / "results.json", [row for each in verdicts for row in each.rows])
        write_report(out, verdicts, command, pool if figures else None, theory)
    return verdicts


def write_report(
    out: Path, verdicts: list[Verdict], command: str, pool: Workers | None, theory: bool
) -> None:
    """Write `out`/report.html; with a pool, also the figures, to `out`/figures and TensorBoard."""
    drawn: dict[str, Drawn] = {}
    if pool is not None:
        calls: list[Call] = [(pictures.draw_theory, THEORY)] if theory else []
        for each, stem in zip(verdicts, report.stems(verdicts), strict=True):
            if row := report.drawn_row(each):
                controls = {n: path and out / path for n, path in row.get("controls", {}).items()}
                run = out / row["checkpoint"], row["member"], row["steps"], controls
                calls += [(_draw_run, stem, *run)]
        drawn = _draw_all(calls, out, pool)
        if curves := {n: drawn[n][1] for n in progress.OVERVIEW if n in drawn and drawn[n][1]}:
            drawn |= _draw_all([(pictures.draw_overview, OVERVIEW, curves)], out, pool)
    elif theory:
        drawn[THEORY] = [], alignment_theory().metrics
    if metrics := drawn[THEORY][1] if theory else None:
        write_json(out / f"{THEORY}.json", metrics)
    shown = {stem: each for stem, (each, _) in drawn.items()}
    with atomic_write(out / "report.html") as file:
        # A command line can hold bytes that are not UTF-8.
        file.write(report.page(verdicts, command, shown, metrics).encode(errors="replace"))


def _draw_all(calls: list[Call], out: Path, pool: Workers) -> dict[str, Drawn]:
    """Draw the figures by stem, reusing those whose checkpoint and code have not changed."""
    store, board = Store(out), out / "runs" / "report.figures"
    package = Path(__file__).parents[1]
    code = [fingerprint(str(package / files)) for files in _DRAWING]
    keys, drawn = {}, {}
    for _, stem, *rest in calls:
        keys[stem] = code, repr([fingerprint(str(a)) if isinstance(a, Path) else a for a in rest])
        if (stored := store.get(stem)) and stored[0] == keys[stem]:
            drawn[stem] = stored[1]
    logged = set(drawn) if board.exists() else set()
    for (_, stem, *_), result in pool.each(_draw, [call for call in calls if call[1] not in drawn]):
        drawn[stem] = failure(stem, result) if isinstance(result, BaseException) else result
        if all(picture.image for picture in drawn[stem][0]):  # a failure may go better next time
            store.put(stem, (keys[stem], drawn[stem]))
    for stem, (own, _) in drawn.items():
        pictures.save(out / "figures", stem, own)
    pictures.log(board, [each for stem in drawn.keys() - logged for each in drawn[stem][0]])
    return drawn


def _draw(call: Call) -> Drawn:
    try:
        return call[0](*call[1:])
    except Exception as error:  # here, as not every exception survives the trip between processes
        return failure(call[1], error)


def _draw_run(
    stem: str, checkpoint: Path, member: int, steps: int, controls: dict[str, Path | None]
) -> Drawn:
    # Trusted: this command wrote the checkpoints, from a config that the user named.
    others = {n: load(path, member, trust=True) if path else None for n, path in controls.items()}
    return pictures.draw_network(stem, load(checkpoint, member, trust=True), steps, others)
