"""`dynlearn fit`, `validate`, `test` and `predict`: the subcommands of a LightningCLI."""

import argparse
import itertools
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.cli import LightningCLI

from dynlearn._files import write_json
from dynlearn.analysis import outputs
from dynlearn.cli.inspecting import member_of
from dynlearn.cli.printing import print_table
from dynlearn.errors import InputError
from dynlearn.runs import Config, training
from dynlearn.runs.building import Setup
from dynlearn.runs.messages import Parser
from dynlearn.tasks.task import Scores
from dynlearn.training import trust
from dynlearn.training.conditions import Condition
from dynlearn.training.history import by_name


class DynlearnCLI(Setup):
    """Runs one of the Trainer's four methods on a config, and prints the outcome.

    Args:
        command: "fit", "validate", "test" or "predict".
        arguments: The words after it on the command line.

    Attributes:
        status: The command's exit status.
    """

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        self.options, rest = _own_options(command).parse_known_args(arguments)
        self.status = 0
        super().__init__(Config.parse(rest), command, run=True)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Offer only the subcommand that is asked for, since each takes a while to set up."""
        # `--ckpt_path` is read before the parser starts, because its config lies under the others.
        ours = {"ckpt_path", "weights_only", "verbose", "return_predictions"}
        return {self.command: LightningCLI.subcommands()[self.command] | ours}

    def before_fit(self) -> None:
        self.trainer = training.fitting_trainer(self, pictures=True)

    def fit(self, **_: Any) -> None:
        self.result = training.train_with(self.trainer, self)

    def after_fit(self) -> None:
        if not self.trainer.is_global_zero:
            return
        learner, step, checkpoint = self.learner, self.learner.global_step, self.result.checkpoint
        last = shlex.quote(str(checkpoint))
        last += " --trust" if trust.outsiders(self.description.as_dict()) else ""
        if self.result.signal is not None:
            print(f"Stopped at step {step}. Resume with: dynlearn fit --ckpt_path {last}")
            self.status = 128 + self.result.signal
            return
        self._print_scores(f"Validation after {step:,} updates", self.result.scores)
        if learner.goal is not None:
            reached = [each is not None for each in learner.history.goal_step]
            print(f"Goal ({learner.goal.text}): reached by {_share(reached)}.")
        if checkpoint is None:
            print("A fast_dev_run saves nothing.")
            return
        if learner.stream and learner.stream.run.ended:
            print(f"The stream has ended, at t = {learner.stream.run.time:g}.")
        elif learner.stream and learner.stream.unfinished and step == self.trainer.max_steps:
            time = learner.stream.run.time
            print(f"The stream goes on after t = {time:g}; raise trainer.max_steps.")
        elif self.checkpoint.get("global_step") == step:
            print("That run was over already. To go on, set --trainer.max_steps or --model.goal.")
        if (picture := checkpoint.with_name("output.png")).exists():
            print(f"Picture:     {picture}")
        print(f"Curves:      tensorboard --logdir {shlex.quote(str(checkpoint.parents[1]))}")
        print(f"Score it:    dynlearn test --ckpt_path {last}")

    def before_validate(self) -> None:
        if (output := self.options.output) and output.suffix == ".ckpt":
            raise InputError(f"The scores would take the place of {output}; name a new file.")
        self.trainer = training.scoring_trainer(self)

    def validate(self, **arguments: Any) -> None:
        self.trainer.validate(**arguments, ckpt_path=self.ckpt_path, verbose=False)

    def after_validate(self) -> None:
        self._report_scores("Validate", bar=None)

    before_test = before_validate

    def test(self, **arguments: Any) -> None:
        self.trainer.test(**arguments, ckpt_path=self.ckpt_path, verbose=False)

    def after_test(self) -> None:
        self._report_scores("Test", self.experiment.bar)

    def before_predict(self) -> None:
        self.trainer = self.instantiate_trainer()

    def predict(self, **_: Any) -> None:
        """Play the inputs on one member, and write its outputs over time as CSV."""
        options, trained = self.options, member_of(self, self.options.member)
        names = (f"predictions{f'_{k}' if k else ''}.csv" for k in itertools.count())
        path = options.output or next(name for name in names if not Path(name).exists())
        for name, decisions in outputs.predict(trained, path, options.input or ()).items():
            if options.input and decisions:
                print(f"{name}:", ", ".join(f"{key} {each[0]}" for key, each in decisions.items()))
        print(f"Wrote {path}")

    def _report_scores(self, title: str, bar: str | None) -> None:
        if not self.trainer.is_global_zero:
            return
        scores, failed = self.learner.scores, self.learner.failed
        state = "" if self.ckpt_path else ", untrained (no --ckpt_path)"
        self._print_scores(f"{title}: {self.experiment.name}{state}", scores)
        condition = Condition(bar) if bar else None
        if condition and set(condition.metrics) <= by_name(scores).keys():
            passed = [k not in failed and condition.holds(each) for k, each in enumerate(scores)]
            print(f"Bar ({bar}): met by {_share(passed)}.")
        if self.options.output:
            rows = [
                {**member, "metrics": scores[k], "reason": failed.get(k)}
                for k, member in enumerate(self.members)
            ]
            write_json(self.options.output, rows)

    def _print_scores(self, title: str, scores: list[Scores]) -> None:
        columns = {"median": 0.5, "10%": 0.1, "90%": 0.9} if len(scores) > 1 else {"value": 0.5}
        rows = []
        for name, row in by_name(scores).items():
            known = [value for value in row if math.isfinite(value)] or [math.nan]
            rows.append([name, *(f"{np.quantile(known, q):.4g}" for q in columns.values())])
        print(title)
        print_table(["metric", *columns], rows)
        for index, reason in self.learner.failed.items():
            print(f"Member {index} {self.members[index]} failed. {reason}.")


def _own_options(command: str) -> argparse.ArgumentParser:
    """Make the parser of the options that are no part of a run's config, such as `--output`."""
    parser = Parser(add_help=False)
    add = parser.add_argument
    if command in ("validate", "test"):
        add("--output", type=Path)
    elif command == "predict":
        add("--input", nargs="+")
        add("--output")
        add("--member", type=int, default=0)
    return parser


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}" + (f" ({np.mean(flags):.0%})" if len(flags) > 1 else "")
