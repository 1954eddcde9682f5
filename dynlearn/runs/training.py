"""Trains and scores the run that a config describes."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lightning.pytorch import Trainer

from dynlearn._files import new_version, write_text
from dynlearn.errors import (
    DivergenceError,
    InputError,
    TooLargeError,
    require_choice,
    require_positive,
)
from dynlearn.runs.building import Setup
from dynlearn.runs.config import Config
from dynlearn.tasks.task import Scores
from dynlearn.training.board import Board
from dynlearn.training.conditions import Condition
from dynlearn.training.hparams import Columns
from dynlearn.training.metrics import begin_boards
from dynlearn.training.trainer import quiet, run_training, saver_of


class Result(NamedTuple):
    """The outcome of a run, with each member's `scores` unless a `signal` ended it."""

    setup: Setup
    scores: list[Scores]
    checkpoint: Path | None
    signal: int | None = None


def fit(config: Config, *, pictures: bool = True) -> Result:
    """Train in a new folder, as `dynlearn fit` does.

    Args:
        config: The run.
        pictures: Also draw `output.png`, and log the histograms.

    Returns:
        A result with the path of the `checkpoint`, each member's `scores` at the last validation,
        and the `signal` that stopped the training, if any. After a signal there are no scores.
    """
    return train(Setup(config), pictures)


def evaluate(config: Config, split: str = "test") -> Result:
    """Score the config's checkpoint, or without one the untrained system.

    Args:
        config: The run.
        split: "val" or "test".

    Returns:
        The same kind of result as `fit`, with each member's `scores` on that split.
    """
    require_choice("split", split, commands := {"val": "validate", "test": "test"})
    setup = Setup(config, commands[split])
    score = getattr(scoring_trainer(setup), setup.command)
    with quiet():
        score(setup.learner, datamodule=setup.data, ckpt_path=setup.ckpt_path, verbose=False)
    return Result(setup, setup.learner.scores, setup.ckpt_path)


def train(setup: Setup, pictures: bool = False, columns: Columns | None = None) -> Result:
    """Train in a new folder. `columns` join the run's row in TensorBoard's HParams tab."""
    return train_with(fitting_trainer(setup, pictures, columns), setup)


def fitting_trainer(setup: Setup, pictures: bool, columns: Columns | None = None) -> Trainer:
    """Make a new folder with the config in it, and build the Trainer that writes there."""
    for task in setup.learner.tasks:
        task.trial(0)  # missing data is better found before a folder is made
    if setup.experiment.bar:
        Condition(setup.experiment.bar)  # and a bar that cannot be read, before hours are spent
    seconds = setup.values["checkpoint_seconds"]
    require_positive("checkpoint_seconds", seconds, or_zero=True)
    if setup.trainer_args.fast_dev_run:
        return setup.instantiate_trainer()
    parent = Path(setup.trainer_args.default_root_dir or "runs", setup.experiment.name)
    folder = parent / "unwritten"
    if _is_first_process():
        folder = new_version(parent)
        write_text(folder / "config.yaml", setup.text)
    with _removed_if_refused(folder, setup):
        return setup.instantiate_trainer(
            folder=folder, pictures=pictures, checkpoint_seconds=seconds, columns=columns
        )


def train_with(trainer: Trainer, setup: Setup) -> Result:
    """Run the Trainer that `fitting_trainer` has built."""
    learner, saver = setup.learner, None if setup.trainer_args.fast_dev_run else saver_of(trainer)
    try:
        with _removed_if_refused(saver.folder if saver else None, setup):
            signal = run_training(trainer, learner, setup.data, setup.ckpt_path)
    except DivergenceError as error:
        if saver is None or not saver.last_good.exists():
            raise
        where = f"The last good parameters are in {saver.last_good}."
        raise DivergenceError(f"{error} {where}") from error
    begin_boards(learner)  # a run with no steps left never starts, but can be scored
    scores = learner.validation() if signal is None and _is_first_process() else []
    return Result(setup, scores, saver.last if saver else None, signal)


def scoring_trainer(setup: Setup) -> Trainer:
    """Build a Trainer that adds its scores to the curves of the checkpoint's own run."""
    folder = setup.ckpt_path and setup.ckpt_path.parent
    is_a_runs = folder and (folder / "config.yaml").exists() and os.access(folder, os.W_OK)
    if folder and is_a_runs and setup.trainer_args.logger in (None, True):
        board = Board(folder, step=setup.checkpoint.get("global_step"))
        return setup.instantiate_trainer(logger=board)
    return setup.instantiate_trainer()


@contextlib.contextmanager
def _removed_if_refused(folder: Path | None, setup: Setup) -> Iterator[None]:
    """Remove the folder of a run that never began, lest `--ckpt_path` take it for the newest."""
    try:
        yield
    except (InputError, TooLargeError):
        began = setup.learner.global_step > setup.checkpoint.get("global_step", 0)
        if folder and not began and _is_first_process():
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _is_first_process() -> bool:
    """Tell whether this is the one process that writes under DDP, before there is a Trainer."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))
