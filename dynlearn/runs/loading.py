"""A checkpoint, opened in Python."""

import os
from collections.abc import Sequence

from lightning.pytorch.utilities.seed import isolate_rng

from dynlearn.errors import InputError
from dynlearn.runs.session import Session
from dynlearn.training.trained import Trained


def load(
    path: str | os.PathLike[str],
    member: int = 0,
    *,
    trust: bool = False,
    options: Sequence[str] = (),
) -> Trained:
    """The trained system of a checkpoint that `dynlearn fit` wrote, with its task and history.

    `member` picks one of an ensemble. `trust` lets the checkpoint's config import classes outside
    dynlearn. `options` are as on the command line, such as `["--data.root", "elsewhere"]`.
    """
    seeds = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:  # building the system seeds everything, and the caller's randomness is their own
        with isolate_rng(include_cuda=False):
            session = Session(
                "load", [f"--ckpt_path={os.fspath(path)}", *["--trust"] * trust, *options]
            )
    finally:
        for name, value in seeds.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
    return trained(session, member)


def trained(session: Session, member: int) -> Trained:
    session.restore()
    if not 0 <= member < len(session.members):
        raise InputError(f"There is no member {member}; choose 0 to {len(session.members) - 1}.")
    return Trained(session.model, member)
