"""`dynlearn compare`: one task under several supervisors, each at its own best learning rate."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

from dynlearn._files import write_csv, write_json
from dynlearn.analysis import comparison
from dynlearn.analysis.verdicts import Row
from dynlearn.errors import InputError
from dynlearn.runs import experiments, selection, workers
from dynlearn.runs.jobs import Job
from dynlearn.runs.messages import Parser

_SEARCH_SEED = 1_000_000  # or the next that is not among those reported
_SGD_FACTORS = (0.03, 0.3, 1.0, 3.0)
_ADAM_RATES = (0.001, 0.01)
_ADAM_FACTORS = (0.1, 0.3, 1.0, 3.0)


def compare(arguments: Sequence[str]) -> int:
    parser = Parser(
        "dynlearn compare",
        description="Train under several supervisors, and write comparison.csv and a figure. Each "
        "gets the same search for a learning rate, on validation data and on a seed of its own.",
        epilog="Options of fit, such as --trainer.max_steps 100, apply to every run.",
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
    own = parser.parse_intermixed_args(mine)
    if not 0 < own.search <= 1:
        raise InputError(f"--search is {own.search}; give a share above 0, up to 1.")
    seeds, out = workers.parse_seeds(own.seeds), own.out.absolute()
    common, later = selection.parted(overrides)
    if {"--model.supervisor", "--model.supervisor.class_path"} & {w.split("=")[0] for w in later}:
        raise InputError("compare chooses the supervisor; name it in --supervisors.")
    search_seed = next(seed for seed in itertools.count(_SEARCH_SEED) if seed not in seeds)
    # Without the config's own settings for each supervisor: the search is the same for all.
    entrants = {
        (config, name): Job(
            config,
            (*selection.audio_options(config, own), *common),
            seeds,
            out,
            recipe=(*experiments.supervisor_options(name), *later),
        )
        for config in selection.expand(own.names + own.config, experiments.names())
        for name in map(str.strip, own.supervisors.split(","))
    }
    searches = [
        (key, optimizer, search)
        for key, job in entrants.items()
        for optimizer, search in _search(job, own.search, search_seed).items()
    ]
    with workers.Workers(own.workers) as pool:
        tried: dict[tuple[str, str], list[Row]] = {key: [] for key in entrants}
        found = pool.rows([search for *_, search in searches])
        for (key, optimizer, _), rows in zip(searches, found, strict=True):
            tried[key] += [{**row, "optimizer": optimizer} for row in rows]
        write_json(out / "search.json", [row for rows in tried.values() for row in rows])
        best = {key: min(rows, key=_rank) for key, rows in tried.items()}
        finals = [_final(entrants[key], row) for key, row in best.items()]
        results = pool.rows(finals, workers.TOGETHER)
    lines = [
        comparison.line(selection.verdict(config, rows), name, best[config, name])
        for (config, name), rows in zip(entrants, results, strict=True)
    ]
    write_json(out / "results.json", [row for rows in results for row in rows])
    write_csv(out / "comparison.csv", comparison.Line._fields, map(comparison.cells, lines))
    comparison.show(lines)
    comparison.draw(lines, out / "comparison.png")
    notes = [
        note
        for (key, choice), line, rows in zip(best.items(), lines, results, strict=True)
        for note in _notes(key[0], line, choice, rows)
    ]
    print(*dict.fromkeys(notes), f"Wrote comparison.csv and comparison.png in {own.out}", sep="\n")
    nothing = all(row["status"] == "skipped" for rows in results for row in rows)
    return int(nothing or any(map(selection.broken, (config for config, _ in entrants), results)))


def _search(job: Job, share: float, seed: int) -> dict[str, Job]:
    """By optimizer: rates around the config's own; beside plain SGD, Adam is tried too."""
    settings, options = experiments.read(experiments.resolve(job.config)), job.options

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
    if steps <= 0:
        raise InputError("The search runs a share of trainer.max_steps; set that above zero.")
    optimizer = setting("model", "optimizer", "null")
    factors = _SGD_FACTORS if optimizer == "null" else _ADAM_FACTORS
    candidates = {optimizer: tuple(float(f"{lr * factor:.3g}") for factor in factors)}
    if optimizer == "null":
        candidates["Adam"] = _ADAM_RATES
    short = ("--trainer.max_steps", str(math.ceil(share * steps)), "--model.align_every", "0")
    return {
        name: dataclasses.replace(
            job,
            recipe=(*job.recipe, *short, "--model.optimizer", name),
            seeds=(seed,),
            split="val",
            rates=rates,
        )
        for name, rates in candidates.items()
    }


def _rank(row: Row) -> tuple[bool, float, float, float]:
    """First to the goal; then the lowest validation cost; if all diverge, the lowest rate."""
    metrics = row["metrics"]
    if metrics and not {"cost", "error"} & metrics.keys():
        raise InputError("The search ranks rates by a metric named cost or error; score one.")
    cost = metrics.get("cost", metrics.get("error"))
    broken = row["status"] not in ("finished", "diverged")
    return broken, row["goal_step"] or math.inf, math.inf if cost is None else cost, row["lr"]


def _final(job: Job, choice: Row) -> Job:
    about = experiments.describe(job.config)
    chosen = ("--model.optimizer", choice["optimizer"], "--model.lr", str(choice["lr"]))
    return dataclasses.replace(
        job,
        recipe=(*job.recipe, *chosen, "--ensemble.lr", "null"),
        controls=any(f"{prefix}_" in (about.bar or "") for prefix in about.controls),
    )


def _notes(config: str, line: comparison.Line, choice: Row, rows: list[Row]) -> Iterator[str]:
    who = f"{line.experiment}, {line.supervisor}"
    if choice["status"] == "diverged":
        yield f"{who}: every rate of the search diverged, so the lowest ran; lower model.lr or dt."
    if diverged := sum(row["status"] == "diverged" for row in rows):
        yield f"{who}: {diverged} of {len(rows)} seeds diverged."
    for row in rows:
        if row["status"] == "skipped":
            yield selection.skipping(config, row)
        elif row["status"] == "error":
            yield f"{who}: {row['reason']}"
