"""Training and scoring a run with Lightning's Trainer."""

import os
import shutil
from pathlib import Path
from typing import NamedTuple

from dynlearn import errors
from dynlearn._files import new_version, write_text
from dynlearn.errors import DivergenceError, InputError, TooLargeError
from dynlearn.runs.building import Setup
from dynlearn.runs.config import Config
from dynlearn.tasks.task import Scores
from dynlearn.training import Saver
from dynlearn.training.board import Board
from dynlearn.training.conditions import Condition
from dynlearn.training.hparams import Columns
from dynlearn.training.journal import begin_boards
from dynlearn.training.trainer import build_trainer, quiet, run_training, saver_of


class Result(NamedTuple):
    """Each member's `scores`; none if a `signal` ended the training."""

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
    saver = train(setup := Setup(config), pictures)
    scored = saver.signal is None and _is_first_process()
    last = None if setup.trainer_args.fast_dev_run else saver.last
    return Result(setup, setup.learner.validation() if scored else [], last, saver.signal)


def evaluate(config: Config, split: str = "test") -> Result:
    """Score the config's checkpoint, or without one the untrained system.

    Args:
        config: The run.
        split: "val" or "test".

    Returns:
        The same kind of result as `fit`, with each member's `scores` on that split.
    """
    errors.require_choice("split", split, commands := {"val": "validate", "test": "test"})
    setup = Setup(config, commands[split])
    # The scores join the curves of the run that they belong to.
    folder = setup.ckpt_path and setup.ckpt_path.parent
    joins = folder and (folder / "config.yaml").exists() and os.access(folder, os.W_OK)
    board = Board(folder, step=setup.checkpoint.get("global_step")) if folder and joins else None
    settings = dict(vars(setup.trainer_args))
    if settings["logger"] in (None, True):
        settings["logger"] = board
    with quiet():
        score = getattr(build_trainer(**settings), commands[split])
        score(setup.learner, datamodule=setup.data, ckpt_path=setup.ckpt_path, verbose=False)
    return Result(setup, setup.learner.scores, setup.ckpt_path)


def train(setup: Setup, pictures: bool = False, columns: Columns | None = None) -> Saver:
    """Train in a new folder. `columns` join the run's row in TensorBoard's HParams tab."""
    for task in setup.learner.tasks:
        task.trial(0)  # missing data is better found before a folder is made
    if setup.experiment.bar:
        Condition(setup.experiment.bar)  # and a bar that cannot be read, before hours are spent
    errors.require_positive("checkpoint_seconds", setup.values["checkpoint_seconds"], or_zero=True)
    folder = _new_folder(setup, dry := setup.trainer_args.fast_dev_run)
    saver = Saver(folder, seconds := setup.values["checkpoint_seconds"])
    try:
        own = {"pictures": pictures, "checkpoint_seconds": seconds, "columns": columns}
        trainer = build_trainer(None if dry else folder, **own, **vars(setup.trainer_args))
        saver = saver if dry else saver_of(trainer)
        saver.signal = run_training(trainer, setup.learner, setup.data, setup.ckpt_path)
        begin_boards(setup.learner)  # a run with no steps left never starts, but can be scored
    except DivergenceError as error:
        if not (kept := saver.last_good).exists():
            raise
        raise DivergenceError(f"{error} The last good parameters are in {kept}.") from error
    except (InputError, TooLargeError):
        # Or `--ckpt_path FOLDER` would take a run that never began for the newest.
        began = setup.learner.global_step > setup.checkpoint.get("global_step", 0)
        if not began and _is_first_process():
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return saver


def _new_folder(setup: Setup, dry: bool) -> Path:
    """A folder that no other run has, with this run's config in it."""
    parent = Path(setup.values["trainer.default_root_dir"] or "runs", setup.experiment.name)
    if dry or not _is_first_process():
        return parent / "unwritten"
    folder = new_version(parent)
    write_text(folder / "config.yaml", setup.text)
    return folder


def _is_first_process() -> bool:
    """Under DDP only the first process writes. This is known before there is a trainer."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))
