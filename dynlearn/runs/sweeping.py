"""Trains a grid of config values and seeds, and writes one table."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dynlearn._files import PathLike
from dynlearn._limits import MAX_MEMBERS, require_at_most
from dynlearn.analysis.verdicts import Row
from dynlearn.errors import InputError, require_choice
from dynlearn.runs.config import Config
from dynlearn.runs.jobs import Job
from dynlearn.runs.scheduling import run_all
from dynlearn.runs.tables import add_rows, number_or_text
from dynlearn.runs.workers import Workers


def sweep(
    config: Config,
    grid: Mapping[str, Sequence[Any]],
    seeds: Sequence[int] = (0,),
    out: PathLike = "results/sweep",
    *,
    split: str = "val",
    workers: int | None = None,
    rerun: bool = False,
    scheduler: str | None = None,
) -> list[tuple[Row, list[Row]]]:
    """Train a config at each point of a grid of settings, and write table.csv.

    Args:
        config: The run.
        grid: For each key, the list of its values.
        seeds: The seeds to train each point on.
        out: The folder to write.
        split: Where the runs are scored: "val" or "test".
        workers: How many processes train; by default one for each core.
        rerun: Train again what was finished already.
        scheduler: The address of a Dask scheduler, to train on a cluster.

    Returns:
        Each point of the grid, with a row for each seed.
    """
    require_choice("split", split, ("val", "test"))
    for key in (*grid, *dict(config.settings)):
        if key.startswith(("seed_everything", "ensemble.")):
            raise InputError(f"A sweep makes its own runs; use --seeds and --grid, not {key}.")
    count = len(seeds) * math.prod(map(len, grid.values()))
    require_at_most("runs", count, MAX_MEMBERS, "make the grid smaller")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    jobs = []
    for point in points:
        own = Config((), {k: point[k] for k in grid if k != "supervisor"}, point.get("supervisor"))
        jobs.append(Job(config.updated(own), tuple(seeds), Path(out).absolute(), split))
    with Workers(workers, scheduler) as pool:
        results = list(zip(points, run_all(jobs, pool, rerun, together=1), strict=True))
    fields = ("seed", "status", "steps", "goal_step")
    metrics = dict.fromkeys(name for _, rows in results for row in rows for name in row["metrics"])
    groups = dict.fromkeys(
        g for _, rows in results for row in rows for g in row.get("alignment", ())
    )
    table = []
    for point, rows in results:
        for row in rows:
            cells = {key: number_or_text(value) for key, value in point.items()}
            cells |= {k: row[k] for k in fields} | {k: row["metrics"].get(k) for k in metrics}
            cells |= {f"alignment/{k}": row.get("alignment", {}).get(k) for k in groups}
            cells |= {k: row[k] for k in ("reason", "experiment", "options")}
            table.append({**cells, "split": split})
    add_rows(Path(out, "table.csv"), table)
    return results
