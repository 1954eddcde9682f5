"""fit, validate and test."""

import math
import os
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from rich.console import Console
from rich.table import Table

from dynlearn._files import write_json
from dynlearn.errors import DivergenceError, InputError, TooLargeError, require_positive
from dynlearn.runs import trust
from dynlearn.runs.messages import Parser, quiet
from dynlearn.runs.session import Session, is_first_process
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
    last = shlex.quote(str(saver.last)) + (" --trust" if trust.outsiders(learner.config) else "")
    if saver.signal is not None:
        print(
            f"Stopped at step {trainer.global_step}. Resume with: dynlearn fit --ckpt_path {last}"
        )
        return 128 + saver.signal
    reached = sum(step is not None for step in learner.history.goal_step)
    title = f"Validation after {trainer.global_step:,} updates"
    scores = learner.validation()
    _show(title, session, scores)
    if learner.goal is not None:
        print(f"Goal ({learner.goal.text}): reached by {_share(reached, len(scores))}.")
    if session.checkpoint and session.checkpoint["global_step"] == trainer.global_step:
        print("That run was over already. To go on, set --trainer.max_steps or --model.goal.")
    if (picture := saver.folder / "output.png").exists():
        print(f"Picture:     {picture}")
    print(f"Curves:      tensorboard --logdir {shlex.quote(str(saver.folder.parent))}")
    print(f"Score it:    dynlearn test --ckpt_path {last}")
    return 0


def train(session: Session, pictures: bool = False) -> Saver:
    """Train in a new folder. `reproduce`, `compare` and `sweep` come through here too."""
    for task in session.model.tasks:
        task.trial(0)  # missing data is better found before a folder is made
    if session.experiment.bar:
        Condition(session.experiment.bar)  # and a bar that cannot be read, before hours are spent
    seconds = session.config["checkpoint_seconds"]
    require_positive("checkpoint_seconds", seconds, or_zero=True)
    folder = session.new_folder()
    saver = Saver(folder, seconds)
    try:
        with quiet():
            _fit(session, folder, [saver, Pictures(folder)] if pictures else [saver])
    except DivergenceError as error:
        if not saver.last_good.exists():
            raise
        where = saver.last_good
        raise DivergenceError(f"{error} The last good parameters are in {where}.") from error
    except (InputError, TooLargeError):
        # Or `--ckpt_path FOLDER` would take a run that never began for the newest.
        began = session.checkpoint["global_step"] if session.checkpoint else 0
        if session.model.global_step <= began and is_first_process():
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return saver


def _fit(session: Session, folder: Path, callbacks: list[Any]) -> None:
    trainer = session.trainer = session.make_trainer(folder, callbacks)
    try:
        trainer.fit(session.model, session.datamodule, ckpt_path=session.ckpt_path)
    except MisconfigurationException as error:
        raise InputError(f"The trainer's settings cannot be used: {error}") from error
    except SystemExit as error:  # how Lightning answers a second Ctrl-C
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def validate(arguments: Sequence[str]) -> None:
    _evaluate("validate", arguments)


def test(arguments: Sequence[str]) -> None:
    _evaluate("test", arguments)


def _evaluate(command: str, arguments: Sequence[str]) -> None:
    parser = Parser(add_help=False)
    parser.add_argument("--output", type=Path)
    own, rest = parser.parse_known_args(arguments)
    if own.output and own.output.suffix == ".ckpt":
        raise InputError(f"The scores would take the place of {own.output}; name a new file.")
    session = Session(command, rest)
    # The scores join the curves of the run that they belong to.
    folder = session.ckpt_path and session.ckpt_path.parent
    joins = folder and (folder / "config.yaml").exists() and os.access(folder, os.W_OK)
    with quiet():
        trainer = session.make_trainer(folder if joins else None)
        getattr(trainer, command)(
            session.model, datamodule=session.datamodule, ckpt_path=session.ckpt_path, verbose=False
        )
    if not trainer.is_global_zero:
        return
    scores = session.model.scores
    state = "" if session.ckpt_path else ", untrained (no --ckpt_path)"
    _show(f"{command.capitalize()}: {session.experiment.name}{state}", session, scores)
    if command == "test" and session.experiment.bar and any(scores):
        bar = Condition(session.experiment.bar)
        if set(bar.metrics) <= by_name(scores).keys():
            passed = [k not in session.model.failed and bar.holds(s) for k, s in enumerate(scores)]
            print(f"Bar ({bar.text}): met by {_share(sum(passed), len(scores))}.")
    if own.output:
        rows: list[dict[str, Any]] = [
            {**member, "metrics": metrics, "reason": session.model.failed.get(k)}
            for k, (member, metrics) in enumerate(zip(session.members, scores, strict=True))
        ]
        write_json(own.output, rows)


def _share(count: int, total: int) -> str:
    return f"{count} of {total}" + (f" ({count / total:.0%})" if total > 1 else "")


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
