"""`dynlearn sweep`: a grid of config values and seeds, as one table."""

import itertools
import math
from collections.abc import Sequence

from rich.console import Console
from rich.table import Table

from dynlearn._files import write_csv
from dynlearn._limits import MAX_MEMBERS, require_at_most
from dynlearn.analysis.verdicts import median
from dynlearn.errors import InputError
from dynlearn.runs import experiments, selection, workers
from dynlearn.runs.jobs import Job
from dynlearn.runs.messages import Parser


def sweep(arguments: Sequence[str]) -> int:
    parser = Parser(
        "dynlearn sweep",
        description="Train every combination of some config values and seeds, and write table.csv. "
        "Runs that are finished with the same settings are not run again.",
        epilog="Options of fit, such as --trainer.max_steps 100, apply to every run.",
    )
    parser.add_argument("--config", required=True, help="a config's path, or an experiment's name")
    parser.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="a key of the config, or supervisor, and its values; may be repeated",
    )
    workers.add_options(parser, seeds="0", out="results/sweep")
    parser.add_argument("--supervisor", help="one for every run, by name or class path")
    parser.add_argument("--scheduler", help="a Dask scheduler's address, as in tcp://HOST:8786")
    parser.add_argument(
        "--split",
        choices=("val", "test"),
        default="val",
        help="choose settings on val (the default)",
    )
    mine, overrides = selection.split(list(arguments))
    own = parser.parse_intermixed_args(mine)
    config, grid = str(experiments.resolve(own.config)), dict(map(_axis, own.grid))
    if len(grid) < len(own.grid):
        raise InputError("A key comes twice in --grid; give all its values at once, as KEY=A,B.")
    for key in (*grid, *(word[2:] for word in overrides if word.startswith("--"))):
        if key.startswith(("seed_everything", "ensemble.")):
            raise InputError(f"A sweep makes its own runs; use --seeds and --grid, not {key}.")
    overrides = [*(["--supervisor", own.supervisor] if own.supervisor else []), *overrides]
    seeds, out = workers.parse_seeds(own.seeds), own.out.absolute()
    count = len(seeds) * math.prod(map(len, grid.values()))
    require_at_most("runs", count, MAX_MEMBERS, "make the grid smaller")
    points = list(itertools.product(*grid.values()))
    jobs = []
    for point in points:
        options = [
            part for key, value in zip(grid, point, strict=True) for part in (f"--{key}", value)
        ]
        jobs.append(Job(config, (*overrides, *options), seeds, out, own.split))
    with workers.Workers(own.workers, own.scheduler) as pool:
        results = pool.rows(jobs)
    metrics = list(
        dict.fromkeys(name for rows in results for row in rows for name in row["metrics"])
    )
    fields = ("seed", "status", "steps", "goal_step")
    write_csv(
        out / "table.csv",
        [*grid, *fields, *metrics, "reason"],
        (
            [
                *map(_cell, point),
                *map(row.get, fields),
                *map(row["metrics"].get, metrics),
                row["reason"],
            ]
            for point, rows in zip(points, results, strict=True)
            for row in rows
        ),
    )
    table = Table(
        *grid, "finished", "reached goal", *(f"median {name}" for name in metrics), box=None
    )
    for point, rows in zip(points, results, strict=True):
        done = [row for row in rows if row["status"] == "finished"]
        medians = (median(rows, n) for n in metrics)
        counts = (f"{n}/{len(rows)}" for n in (len(done), sum(bool(r["goal_step"]) for r in done)))
        table.add_row(*point, *counts, *(f"{value:.3g}" for value in medians))
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)
    faults = {r["reason"] for rows in results for r in rows if r["status"] in ("error", "skipped")}
    print(*sorted(faults), f"Wrote {own.out / 'table.csv'}", sep="\n")
    return int(bool(faults))


def _axis(text: str) -> tuple[str, list[str]]:
    """KEY=A,B as the key and its values; commas within brackets belong to a value."""
    key, _, rest = text.partition("=")
    values, depth = [""], 0
    for character in rest:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            values.append("")
        else:
            values[-1] += character
    if not key or not all(value.strip() for value in values):
        raise InputError(f"Cannot read --grid {text}; write it like model.lr=0.01,0.1.")
    return key.strip().removeprefix("--"), list(dict.fromkeys(value.strip() for value in values))


def _cell(value: str) -> str | float:
    try:
        return int(value) if value.lstrip("-").isdigit() else float(value)
    except ValueError:
        return value
