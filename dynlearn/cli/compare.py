"""`dynlearn compare`: one task under several supervisors, each at its own best learning rate."""

import argparse
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from dynlearn._files import write_csv, write_json
from dynlearn.analysis import comparison
from dynlearn.analysis.verdicts import Row
from dynlearn.cli import experiments, selection, workers
from dynlearn.cli.jobs import Job
from dynlearn.errors import InputError

_SEARCH_SEED = 1_000_000  # none of those that are reported
_SGD_FACTORS = (0.03, 0.3, 1.0, 3.0)
_ADAM_RATES = (0.001, 0.01)
_ADAM_FACTORS = (0.1, 0.3, 1.0, 3.0)


def compare(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        "dynlearn compare",
        description="Train under several supervisors, and write comparison.csv and a figure. Each "
        "gets the same search for a learning rate, on validation data and on a seed of its own.",
        epilog="Options of fit, such as --trainer.max_steps 100, may come last.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help='experiments, configs or "paper"')
    parser.add_argument("--config", action="append", default=[], help="the same as a NAME")
    parser.add_argument(
        "--supervisors",
        default="forward,trace,gradient",
        help=f"any of {', '.join(experiments.SUPERVISORS)}, or class paths (default: %(default)s)",
    )
    parser.add_argument(
        "--search", type=float, default=0.25, help="the share of the updates that the search runs"
    )
    workers.add_options(parser, seeds="0-4", out="results/compare")
    selection.add_options(parser)
    mine, overrides = selection.split(list(arguments))
    own = parser.parse_args(mine)
    if not 0 < own.search <= 1:
        raise InputError(f"--search is {own.search}; give a share above 0, up to 1.")
    seeds, out = workers.parse_seeds(own.seeds), own.out.absolute()
    base: dict[tuple[str, str], tuple[str, ...]] = {}
    for config in selection.expand(own.names + own.config, experiments.names()):
        for name in map(str.strip, own.supervisors.split(",")):
            # Without the config's own settings for this supervisor: the search is the same for all.
            chosen = experiments.supervisor_options(name)
            base[config, name] = (*selection.audio_options(config, own), *chosen, *overrides)
    with workers.Workers(own.workers) as pool:
        searches = [
            (key, job) for key in base for job in _search(key[0], base[key], own.search, out)
        ]
        trials: dict[tuple[str, str], list[Row]] = {key: [] for key in base}
        for (key, job), rows in zip(searches, pool.rows([job for _, job in searches]), strict=True):
            trials[key] += [{**row, "optimizer": job.options[-1]} for row in rows]
        best = {key: min(rows, key=_rank) for key, rows in trials.items()}
        jobs = [
            Job(
                key[0],
                (*base[key], "--model.optimizer", row["optimizer"], "--model.lr", str(row["lr"])),
                seeds,
                out,
                controls=_needs_controls(key[0]),
            )
            for key, row in best.items()
        ]
        results = pool.rows(jobs, together=25)
    lines = [
        comparison.line(selection.verdict(config, rows), name, best[config, name])
        for (config, name), rows in zip(base, results, strict=True)
    ]
    write_json(out / "results.json", [row for rows in results for row in rows])
    write_json(out / "search.json", [row for rows in trials.values() for row in rows])
    write_csv(out / "comparison.csv", comparison.COLUMNS, map(comparison.cells, lines))
    comparison.show(lines)
    comparison.draw(lines, out / "comparison.png")
    faults = {r["reason"] for rows in results for r in rows if r["status"] in ("error", "skipped")}
    print(*sorted(faults), f"Wrote comparison.csv and comparison.png in {own.out}", sep="\n")
    return int(any(row["status"] == "error" for rows in results for row in rows))


def _search(config: str, options: tuple[str, ...], share: float, out: Path) -> list[Job]:
    """Around the config's own rate and optimizer; beside plain SGD, Adam is tried too."""
    settings = experiments.read(experiments.resolve(config))

    def setting(section: str, key: str, default: object) -> str:
        given = dict(itertools.pairwise(options))
        given |= dict(option.split("=", 1) for option in options if "=" in option)
        return str(
            given.get(f"--{section}.{key}", (settings.get(section) or {}).get(key) or default)
        )

    try:
        lr, steps = float(setting("model", "lr", 0.1)), int(setting("trainer", "max_steps", 1000))
    except ValueError as error:
        raise InputError(f"model.lr and trainer.max_steps must be numbers ({error}).") from error
    optimizer = setting("model", "optimizer", "null")
    factors = _SGD_FACTORS if optimizer == "null" else _ADAM_FACTORS
    candidates = {optimizer: tuple(float(f"{lr * factor:.3g}") for factor in factors)}
    if optimizer == "null":
        candidates["Adam"] = _ADAM_RATES
    short = ("--trainer.max_steps", str(math.ceil(share * steps)), "--model.align_every", "0")
    return [
        Job(
            config,
            (*options, *short, "--model.optimizer", name),
            (_SEARCH_SEED,),
            out,
            "val",
            rates,
        )
        for name, rates in candidates.items()
    ]


def _rank(row: Row) -> tuple[float, float]:
    """First to the goal; failing that, the lowest validation cost."""
    cost = row["metrics"].get("cost", row["metrics"].get("error"))
    return row.get("goal_step") or math.inf, math.inf if cost is None else cost


def _needs_controls(config: str) -> bool:
    about = experiments.describe(config)
    return any(f"{prefix}_" in (about.bar or "") for prefix in about.controls)
