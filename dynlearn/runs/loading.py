"""Opening a run without training it."""

import os
from collections.abc import Callable, Iterator, Sequence

from lightning.pytorch.utilities.seed import isolate_rng

from dynlearn._files import PathLike
from dynlearn.errors import InputError
from dynlearn.runs.building import Setup
from dynlearn.runs.config import Config
from dynlearn.runs.restoring import restored
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks.given import Data
from dynlearn.training.trained import Trained
from dynlearn.tuning.checks import checks
from dynlearn.tuning.findings import Finding


def load(
    path: PathLike,
    member: int = 0,
    *,
    trust: bool = False,
    options: Sequence[str] = (),
    system: System | Callable[[], System] | None = None,
    data: Data | None = None,
    solver: Solver | None = None,
    strict: bool = True,
) -> Trained:
    """Open a checkpoint: one from `Trained.save`, or one that `dynlearn fit` wrote.

    A checkpoint of `dynlearn fit` has a config, from which its system and its task are built. One
    that was saved from Python holds no code, so build the system again and give it as `system`.

    Args:
        path: The checkpoint. A folder means the newest `last.ckpt` under it.
        member: Which member of an ensemble.
        trust: Let the checkpoint's config import classes outside dynlearn, and so run their code.
        options: Changes to that config, as on the command line: `["--data.root", "elsewhere"]`.
        system: A system that is built as the saved one was; its initial values do not matter. It is
            changed in place: it gets the saved parameters, buffers and constraints.
        data: With `system`: a trial, a list of trials or a task, for `.task` and `.score()`.
        solver: With `system`: a solver in place of the saved one. A `Scheme` of your own is code,
            and has to be given again.
        strict: With `system`: refuse it if, with the saved parameters, its dx/dt is not the saved
            system's. That happens when its `forward`, or a constant that it reads, has changed.
    """
    if system is not None:
        if options:
            raise InputError("options change a config, which system=... replaces; give only one.")
        return restored(path, member, system, data, solver, strict)
    if data is not None or solver is not None:
        raise InputError("data and solver go with system=...; for a config, use options.")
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
    """Look a config over, as `dynlearn check` does, and yield each finding as it is made.

    A finding has a `level` ("ok", "note", "warning" or "FAIL"), a `topic` and a `text`.
    """
    setup = Setup(config, "check")
    if setup.checkpoint:
        setup.learner.restore(setup.checkpoint)
    return checks(setup.learner, setup.values["trainer.max_steps"])
