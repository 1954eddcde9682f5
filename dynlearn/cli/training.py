"""fit, validate and test."""

import argparse
import math
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table

from dynlearn._files import write_json
from dynlearn.cli.messages import quiet
from dynlearn.cli.session import Session
from dynlearn.errors import DivergenceError
from dynlearn.tasks.task import Scores
from dynlearn.training import Pictures, Saver
from dynlearn.training.conditions import Condition
from dynlearn.training.history import by_name


def fit(arguments: Sequence[str]) -> int:
    session = Session("fit", arguments)
    saver = train(session, pictures=True)
    learner, trainer = session.model, session.trainer
    if not trainer.is_global_zero:
        return 0
    last = shlex.quote(str(saver.last))
    if saver.signal is not None:
        print(
            f"Stopped at step {trainer.global_step}. Resume with: dynlearn fit --ckpt_path {last}"
        )
        return 128 + saver.signal
    reached = sum(step is not None for step in learner.history.goal_step)
    title = f"Validation after {trainer.global_step:,} updates"
    scores = learner.score("val", [k for k in range(len(learner.tasks)) if k not in learner.failed])
    _show(title, session, scores)
    if learner.goal is not None:
        print(f"Goal ({learner.goal.text}): reached by {reached} of {len(scores)}.")
    print(f"Picture:     {saver.folder / 'output.png'}")
    print(f"Curves:      tensorboard --logdir {shlex.quote(str(saver.folder.parent))}")
    print(f"Score it:    dynlearn test --ckpt_path {last}")
    return 0


def train(session: Session, pictures: bool = False) -> Saver:
    """Train in a new folder. `reproduce`, `compare` and `sweep` come through here too."""
    for task in session.model.tasks:
        task.trial(0)  # missing data is better found before a folder is made
    folder = session.new_folder()
    saver = Saver(folder, session.config["checkpoint_seconds"])
    with quiet():
        session.trainer = session.make_trainer(folder, [saver, Pictures(folder)][: 1 + pictures])
        try:
            session.trainer.fit(session.model, session.datamodule, ckpt_path=session.ckpt_path)
        except DivergenceError as error:
            where = folder / "last_good.ckpt"
            raise DivergenceError(f"{error} The last good parameters are in {where}.") from error
    return saver


def validate(arguments: Sequence[str]) -> None:
    _evaluate("validate", arguments)


def test(arguments: Sequence[str]) -> None:
    _evaluate("test", arguments)


def _evaluate(command: str, arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--output", type=Path)
    own, rest = parser.parse_known_args(arguments)
    session = Session(command, rest)
    # The scores join the curves of the run that they belong to.
    folder = session.ckpt_path and session.ckpt_path.parent
    joins = folder and (folder / "config.yaml").exists() and os.access(folder, os.W_OK)
    with quiet():
        run = getattr(session.make_trainer(folder if joins else None), command)
        run(
            session.model, datamodule=session.datamodule, ckpt_path=session.ckpt_path, verbose=False
        )
    scores = session.model.scores
    state = "" if session.ckpt_path else ", untrained (no --ckpt_path)"
    _show(f"{command.capitalize()}: {session.experiment.name}{state}", session, scores)
    if command == "test" and session.experiment.bar and any(scores):
        bar = Condition(session.experiment.bar)
        if set(bar.metrics) <= by_name(scores).keys():
            passed = [k not in session.model.failed and bar.holds(s) for k, s in enumerate(scores)]
            print(f"Bar ({bar.text}): met by {sum(passed)} of {len(scores)}.")
    if own.output:
        rows: list[dict[str, Any]] = [
            {**member, "metrics": metrics, "reason": session.model.failed.get(k)}
            for k, (member, metrics) in enumerate(zip(session.members, scores, strict=True))
        ]
        write_json(own.output, rows)


def _show(title: str, session: Session, scores: list[Scores]) -> None:
    many = len(scores) > 1
    table = Table("metric", *(("median", "10%", "90%") if many else ("value",)), box=None)
    for name, row in by_name(scores).items():
        known = [value for value in row if math.isfinite(value)] or [math.nan]
        shown = np.quantile(known, [0.5, 0.1, 0.9] if many else [0.5])
        table.add_row(name, *(f"{value:.4g}" for value in shown))
    print(title)
    Console(markup=False, highlight=False).print(table)
    for index, reason in session.model.failed.items():
        print(f"Member {index} {session.members[index]} failed. {reason}.")
