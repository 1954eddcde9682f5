"""`dynlearn reproduce`: the experiments over many seeds, a table, and a report."""

import shlex
import time
from collections.abc import Sequence

from rich.console import Console
from rich.table import Table

from dynlearn._files import write_json
from dynlearn.analysis.report import THEORY
from dynlearn.analysis.verdicts import Verdict
from dynlearn.runs import experiments, selection, workers
from dynlearn.runs.jobs import Job
from dynlearn.runs.messages import Parser
from dynlearn.runs.reporting import write_report


def reproduce(arguments: Sequence[str]) -> int:
    parser = Parser(
        "dynlearn reproduce",
        description="Train and score experiments, and write results.json and report.html. "
        "Runs that are finished with the same settings are not run again.",
        epilog="Options of fit, such as --trainer.max_steps 100, apply to every run.",
    )
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f'experiments, configs, "paper" or {THEORY}; default: all',
    )
    workers.add_options(parser, seeds="0", out="results")
    selection.add_options(parser)
    parser.add_argument(
        "--supervisor", help=f"{', '.join(experiments.SUPERVISORS)} or a class path"
    )
    parser.add_argument("--no-figures", action="store_true", help="write the report without them")
    parser.add_argument("--strict", action="store_true", help="exit with 1 if a bar is missed")
    mine, overrides = selection.split(list(arguments))
    own, began = parser.parse_intermixed_args(mine), time.perf_counter()
    theory = not own.names or bool({THEORY, "paper"} & set(own.names))
    names = [name for name in own.names if name != THEORY]
    configs = selection.expand(names, experiments.names()) if names or not own.names else []
    seeds, out = workers.parse_seeds(own.seeds), own.out.absolute()
    common, recipe = selection.parted(overrides)
    if own.supervisor:
        experiments.supervisor_options(own.supervisor)
        recipe = ["--supervisor", own.supervisor, *recipe]
    jobs = [
        Job(
            config,
            (*selection.audio_options(config, own), *common),
            seeds,
            out,
            controls=True,
            recipe=tuple(recipe),
        )
        for config in configs
    ]
    out.mkdir(parents=True, exist_ok=True)
    with workers.Workers(own.workers) as pool:
        verdicts = list(map(selection.verdict, configs, pool.rows(jobs, workers.TOGETHER)))
        write_json(out / "results.json", [row for verdict in verdicts for row in verdict.rows])
        if verdicts:
            _print(configs, verdicts)
        command = shlex.join(["dynlearn", "reproduce", *arguments])
        write_report(out, verdicts, command, None if own.no_figures else pool, theory)
    print(f"Report:   {own.out / 'report.html'}  (took {time.perf_counter() - began:.0f} s)")
    if not own.no_figures:
        print(f"Pictures: {own.out / 'figures'}")
    print(f"Curves:   tensorboard --logdir {shlex.quote(str(own.out / 'runs'))}")
    broken = any(map(selection.broken, configs, (verdict.rows for verdict in verdicts)))
    return int(broken or (own.strict and any(verdict.status == "FAIL" for verdict in verdicts)))


def _print(configs: list[str], verdicts: list[Verdict]) -> None:
    table = Table(box=None)
    for column in ("experiment", "result", "seeds"):
        table.add_column(column, no_wrap=True)
    table.add_column("median")
    table.add_column("bar")
    for each in verdicts:
        seeds = "" if each.status == "skipped" else f"{each.passes}/{len(each.rows)}"
        table.add_row(each.name, each.status, seeds, each.summary(), each.rule)
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)
    for config, each in zip(configs, verdicts, strict=True):
        if each.status == "skipped":
            print(selection.skipping(config, each.rows[0]))
        else:
            for row in (row for row in each.rows if row["reason"]):
                print(f"{each.name}, seed {row['seed']}: {row['reason']}")
