"""Opening a run without training it."""

import os
from collections.abc import Iterator, Sequence

from lightning.pytorch.utilities.seed import isolate_rng

from dynlearn._files import PathLike
from dynlearn.analysis.checks import Finding, checks
from dynlearn.errors import InputError
from dynlearn.runs.building import Setup
from dynlearn.runs.config import Config
from dynlearn.training.trained import Trained


def load(
    path: PathLike, member: int = 0, *, trust: bool = False, options: Sequence[str] = ()
) -> Trained:
    """The trained system of a checkpoint that `dynlearn fit` wrote, with its task and history.

    `member` picks one of an ensemble. `trust` lets the checkpoint's config import classes outside
    dynlearn. `options` are as on the command line, such as `["--data.root", "elsewhere"]`.
    """
    seeds = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:  # building the system seeds everything, and the caller's randomness is their own
        with isolate_rng(include_cuda=False):
            config = Config(checkpoint=path, trust=trust).updated(Config.parse(options))
            return trained(config, member, "load")
    finally:
        for name, value in seeds.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def trained(config: Config, member: int, command: str) -> Trained:
    setup = Setup(config, command)
    if not setup.checkpoint:
        raise InputError(f"{command} needs a trained system; give --ckpt_path FILE.")
    setup.learner.restore(setup.checkpoint)
    if not 0 <= member < len(setup.members):
        raise InputError(f"There is no member {member}; choose 0 to {len(setup.members) - 1}.")
    return Trained(setup.learner, member)


def check(config: Config) -> Iterator[Finding]:
    """The answers to the questions to ask of a set-up before a long run, as they are found."""
    setup = Setup(config, "check")
    if setup.checkpoint:
        setup.learner.restore(setup.checkpoint)
    return checks(setup.learner, setup.values["trainer.max_steps"])
