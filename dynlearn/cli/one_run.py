"""fit, validate, test, predict, export and check."""

import functools
import itertools
import math
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn._files import write_json
from dynlearn.analysis import outputs
from dynlearn.cli.printing import print_table
from dynlearn.errors import InputError
from dynlearn.runs import Config, loading, training, trust
from dynlearn.runs.messages import Parser
from dynlearn.training.conditions import Condition
from dynlearn.training.history import by_name
from dynlearn.training.trained import Trained


def fit(arguments: Sequence[str]) -> int:
    result = training.fit(Config.parse(arguments))
    learner, step = result.setup.learner, result.setup.learner.global_step
    if not learner.trainer.is_global_zero:
        return 0
    last = shlex.quote(str(result.checkpoint)) + " --trust" * bool(trust.outsiders(learner.config))
    if result.signal is not None:
        print(f"Stopped at step {step}. Resume with: dynlearn fit --ckpt_path {last}")
        return 128 + result.signal
    _show(f"Validation after {step:,} updates", result)
    if learner.goal is not None:
        reached = [each is not None for each in learner.history.goal_step]
        print(f"Goal ({learner.goal.text}): reached by {_share(reached)}.")
    if result.checkpoint is None:
        print("A fast_dev_run saves nothing.")
        return 0
    if learner.stream and learner.stream.run.ended:
        print(f"The stream has ended, at t = {learner.stream.run.time:g}.")
    elif learner.stream and learner.stream.unfinished and step == learner.trainer.max_steps:
        print(f"The stream goes on after t = {learner.stream.run.time:g}; raise trainer.max_steps.")
    elif result.setup.checkpoint.get("global_step") == step:
        print("That run was over already. To go on, set --trainer.max_steps or --model.goal.")
    if (picture := result.checkpoint.with_name("output.png")).exists():
        print(f"Picture:     {picture}")
    print(f"Curves:      tensorboard --logdir {shlex.quote(str(result.checkpoint.parents[1]))}")
    print(f"Score it:    dynlearn test --ckpt_path {last}")
    return 0


def _evaluate(title: str, split: str, arguments: Sequence[str]) -> None:
    parser = Parser(add_help=False)
    parser.add_argument("--output", type=Path)
    own, rest = parser.parse_known_args(arguments)
    if own.output and own.output.suffix == ".ckpt":
        raise InputError(f"The scores would take the place of {own.output}; name a new file.")
    result = training.evaluate(Config.parse(rest), split)
    setup, scores, failed = result.setup, result.scores, result.setup.learner.failed
    if not setup.learner.trainer.is_global_zero:
        return
    state = "" if result.checkpoint else ", untrained (no --ckpt_path)"
    _show(f"{title}: {setup.experiment.name}{state}", result)
    bar = split == "test" and setup.experiment.bar and Condition(setup.experiment.bar)
    if bar and set(bar.metrics) <= by_name(scores).keys():
        passed = [k not in failed and bar.holds(each) for k, each in enumerate(scores)]
        print(f"Bar ({bar.text}): met by {_share(passed)}.")
    if own.output:
        rows = enumerate(zip(setup.members, scores, strict=True))
        write_json(own.output, [{**m, "metrics": s, "reason": failed.get(k)} for k, (m, s) in rows])


validate = functools.partial(_evaluate, "Validate", "val")
test = functools.partial(_evaluate, "Test", "test")


def check(arguments: Sequence[str]) -> int:
    """Exits with 1 if something fails; warnings alone leave it at 0."""
    failed = False
    for finding in loading.check(Config.parse(arguments)):
        print(finding)
        failed |= finding.level == "FAIL"
    return int(failed)


def predict(arguments: Sequence[str]) -> None:
    parser = Parser(description="Run a checkpoint, and write its outputs over time as CSV.")
    parser.add_argument("--input", nargs="+", help="tables or recordings; default: the test trials")
    parser.add_argument("--output", help="by default a new predictions.csv here")
    own, network = _open("predict", parser, arguments)
    names = (f"predictions{f'_{k}' if k else ''}.csv" for k in itertools.count())
    path = own.output or next(name for name in names if not Path(name).exists())
    for name, decisions in outputs.predict(network, path, own.input or ()).items():
        if own.input and decisions:
            print(f"{name}:", ", ".join(f"{key} {each[0]}" for key, each in decisions.items()))
    print(f"Wrote {path}")


def export(arguments: Sequence[str]) -> None:
    parser = Parser(description="Write the parameters to .npz, or the couplings to .csv as edges.")
    parser.add_argument("--output", required=True, help="a .npz or .csv file")
    own, network = _open("export", parser, arguments)
    outputs.export(network, own.output)
    print(f"Wrote {own.output}")


def _open(command: str, parser: Parser, arguments: Sequence[str]) -> tuple[Any, Trained]:
    parser.usage = f"dynlearn {command} --ckpt_path FILE [options]"
    parser.epilog = "It also takes --trust, --config, and every option of dynlearn fit."
    parser.add_argument("--member", type=int, default=0, help="which member of an ensemble")
    own, rest = parser.parse_known_args(arguments)
    network = loading.trained(Config.parse(rest), own.member, command)
    if reason := network.learner.failed.get(own.member):
        warnings.warn(f"Member {own.member} stopped early. {reason}.", stacklevel=2)
    return own, network


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}" + (f" ({np.mean(flags):.0%})" if len(flags) > 1 else "")


def _show(title: str, result: training.Result) -> None:
    columns = {"median": 0.5, "10%": 0.1, "90%": 0.9} if len(result.scores) > 1 else {"value": 0.5}
    rows = []
    for name, row in by_name(result.scores).items():
        known = [value for value in row if math.isfinite(value)] or [math.nan]
        rows.append([name, *(f"{np.quantile(known, q):.4g}" for q in columns.values())])
    print(title)
    print_table(["metric", *columns], rows)
    for index, reason in result.setup.learner.failed.items():
        print(f"Member {index} {result.setup.members[index]} failed. {reason}.")
