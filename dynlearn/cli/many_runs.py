"""The commands that make many runs: `dynlearn reproduce`, `compare` and `sweep`."""

import math
import shlex
import time
from collections.abc import Sequence

from dynlearn.analysis.verdicts import Row, median
from dynlearn.cli import options
from dynlearn.cli.printing import print_table
from dynlearn.errors import InputError
from dynlearn.paper import reproducing
from dynlearn.paper.report import THEORY
from dynlearn.runs import Config, comparing, experiments, sweeping
from dynlearn.runs.comparison import median_alignment
from dynlearn.supervisors import NAMED

_CHOICES = f"{', '.join(NAMED)}, or a class path"
_ON_TRIALS, _ON_STREAMS = "forward,trace,gradient", "forward,trace,relay"
_GROUPS = {"all": "alignment", "output": "output edges", "hidden": "hidden edges"}


def reproduce(arguments: Sequence[str]) -> int:
    about = "Train and score experiments, and write results.json and report.html."
    add = (parser := options.make_parser("reproduce", about, "0", "results")).add_argument
    add(
        "names",
        nargs="*",
        help=f'experiments, configs, "paper" or {THEORY}; default: all but the long',
    )
    add("--supervisor", help=_CHOICES)
    add("--no-figures", action="store_true", help="write the report without them")
    add("--strict", action="store_true", help="exit with 1 if a bar is missed")
    (own, common), began = options.parse(parser, arguments), time.perf_counter()
    names = own.names or [*experiments.quick(), THEORY]
    configs = options.configs([name for name in names if name != THEORY], own, common)
    verdicts = reproducing.reproduce(
        *(configs, own.seeds, own.out),
        workers=own.workers,
        rerun=own.rerun,
        figures=not own.no_figures,
        theory=bool({THEORY, "paper"} & set(names)),
        command=shlex.join(["dynlearn", "reproduce", *arguments]),
    )
    table, notes = [], []
    for config, each in zip(configs, verdicts, strict=True):
        seeds = "" if each.status == "skipped" else f"{each.passes}/{len(each.rows)}"
        table.append([each.name, each.status, seeds, each.summary(), each.rule])
        failed = (row for row in each.rows if row["reason"])
        notes += [_note(config, f"{each.name}, seed {row['seed']}", row) for row in failed]
    if table:
        print_table(["experiment", "result", "seeds", "median", "bar"], table, whole=3)
    for name in () if own.names else sorted({*experiments.names()} - {*names}):
        notes.append(f"{name} takes minutes, and was left out; run: dynlearn reproduce {name}")
    notes += [f"Report:   {own.out / 'report.html'}  (took {time.perf_counter() - began:.0f} s)"]
    notes += [] if own.no_figures else [f"Pictures: {own.out / 'figures'}"]
    notes += [f"Curves:   tensorboard --logdir {shlex.quote(str(own.out / 'runs'))}"]
    print(*dict.fromkeys(notes), sep="\n")
    broken = any(map(_broken, configs, (each.rows for each in verdicts)))
    return int(broken or (own.strict and any(each.status == "FAIL" for each in verdicts)))


def compare(arguments: Sequence[str]) -> int:
    about = (
        "Train under several supervisors, and write comparison.csv and a figure. Each gets the "
        "same search for a learning rate, on validation data and on a seed of its own."
    )
    add = (parser := options.make_parser("compare", about, "0-4", "results/compare")).add_argument
    add("names", nargs="*", help='experiments, configs or "paper"')
    add("--config", action="append", default=[], help="the same as a name")
    add("--supervisors", help=f"{_CHOICES} ({_ON_TRIALS}; for streams, {_ON_STREAMS})")
    add("--search", type=float, default=0.25, help="the share of the updates that the search runs")
    own, common = options.parse(parser, arguments)
    # Not every supervisor can learn from a stream.
    usual = [
        n for n in experiments.quick() if not experiments.is_stream(str(experiments.resolve(n)))
    ]
    configs = options.configs(own.names + own.config or usual, own, common)
    streams = any(experiments.is_stream(config.files[0]) for config in configs)
    named = own.supervisors or (_ON_STREAMS if streams else _ON_TRIALS)
    supervisors = [name.strip() for name in named.split(",")]
    more = {key: getattr(own, key) for key in ("search", "workers", "rerun")}
    results = comparing.compare(configs, supervisors, own.seeds, own.out, **more)
    print_table(*results._table())
    by_name = {config.experiment.name: config for config in configs}
    notes = results._notes(lambda who, row: _note(by_name[row["experiment"]], who, row))
    print(*notes, f"Wrote comparison.csv and comparison.png in {own.out}", sep="\n")
    broken = any(_broken(by_name[line.experiment], rows) for line, _, rows in results)
    return int(broken or all(row["status"] == "skipped" for *_, rows in results for row in rows))


def sweep(arguments: Sequence[str]) -> int:
    about = "Train every combination of some config values and seeds, and write table.csv."
    add = (parser := options.make_parser("sweep", about, "0", "results/sweep")).add_argument
    add("--config", required=True, help="a config's path, or an experiment's name")
    add("--grid", action="append", metavar="KEY=A,B", help="a key, or supervisor; may be repeated")
    add("--supervisor", help=f"one for every run: {_CHOICES}")
    add("--scheduler", help="a Dask scheduler's address, as in tcp://HOST:8786")
    add("--split", choices=("val", "test"), default="val", help="choose settings on val (default)")
    own, common = options.parse(parser, arguments)
    grid = dict(map(options.parse_axis, own.grid or ()))
    if len(grid) < len(own.grid or ()):
        raise InputError("A key comes twice in --grid; give all its values at once, as KEY=A,B.")
    more = {key: getattr(own, key) for key in ("split", "workers", "rerun", "scheduler")}
    results = sweeping.sweep(Config(own.config).updated(common), grid, own.seeds, own.out, **more)
    every = [row for _, rows in results for row in rows]
    metrics, table = dict.fromkeys(name for row in every for name in row["metrics"]), []
    groups = [group for group in _GROUPS if not math.isnan(median_alignment(every, group))]
    for point, rows in results:
        done = [row for row in rows if row["status"] == "finished"]
        counts = (f"{n}/{len(rows)}" for n in (len(done), sum(bool(r["goal_step"]) for r in done)))
        scores = [f"{median(rows, name):.3g}" for name in metrics]
        cosines = [f"{median_alignment(rows, group):+.2f}" for group in groups]
        table.append([*point.values(), *counts, *scores, *cosines])
    headings = [f"median {name}" for name in metrics] + [_GROUPS[group] for group in groups]
    print_table([*grid, "finished", "reached goal", *headings], table)
    faults = {row["reason"] for row in every if row["status"] in ("error", "skipped")}
    print(*sorted(faults), f"Wrote {own.out / 'table.csv'}", sep="\n")
    return int(bool(faults))


def _note(config: Config, who: str, row: Row) -> str:
    """Say why a run gave no result and, if it lacks public data, how to give that."""
    if row["status"] != "skipped":
        return f"{who}: {row['reason']}"
    remedy = ""
    if experiments.needs_recordings(config.files[0]):
        remedy = "\n  Here: --audio DIR with --speaker N, or --download for one speaker's files."
    elif experiments.needs_data(config.files[0]):
        remedy = "\n  Here: --data-root DIR, or --download."
    return f"{row['experiment']} was skipped. {row['reason']}{remedy}"


def _broken(config: Config, rows: list[Row]) -> bool:
    """Tell whether the user has something to fix. Only public data may be missing."""
    public = experiments.needs_recordings(file := config.files[0]) or experiments.needs_data(file)
    faults = {"error"} if public else {"error", "skipped"}
    return any(row["status"] in faults for row in rows)
