"""The optimizers and rates from which a search starts, where the user has stated no rate."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dynlearn.learning.supervisor import Supervisor
from dynlearn.training.hparams import supervisor_name
from dynlearn.tuning.arguments import Settings
from dynlearn.tuning.problem import Problem, silenced
from dynlearn.tuning.snapshot import unchanged

_SHARES = (0.003, 0.01, 0.03, 0.1, 0.3)  # of a parameter's size, by which an update moves it
_SGD_SHARES = (0.003, 0.03, 0.3)
# These divide an update by its own running size, so their rate is a distance.
_NORMALISING = {"Adam", "AdamW", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad"}


def starting_settings(problem: Problem, rule: Supervisor) -> list[Settings]:
    """List a Learner's settings for each rate to try under this rule, or for the stated rate.

    The optimizer is Adam unless one is stated. The paper's rule also tries plain SGD, as the paper
    does.
    """
    system, given = problem.system, problem.given
    base = problem.settings(rule)
    if "lr" in given:
        return [base]
    with unchanged(system, rule), silenced():
        found = rule(system, problem.task.trial(0), problem.solver).update
    update = {system.stored_as(name)[0]: w.cpu() for name, w in found.items()}
    if not problem.is_stream and "scheduler" not in given:
        base["anneal"] = 0.5
    optimizer = given.get("optimizer", "Adam")
    normalises = not _NORMALISING.isdisjoint(c.__name__ for c in _class_of(optimizer).__mro__)
    tried = _for_normalising_optimizer(optimizer, update, problem.sizes) if normalises else []
    if not normalises or (supervisor_name(rule) == "forward" and "optimizer" not in given):
        tried += _for_plain_sgd(update, problem.sizes)
    return [base | each | given | _merged(each, given) for each in tried]


def _for_normalising_optimizer(
    optimizer: Any, update: Mapping[str, Tensor], sizes: Mapping[str, Tensor]
) -> list[Settings]:
    """List rates that are shares of each parameter's size, with an `eps` far below the update."""
    least = min((float(w.abs().max()) for w in update.values() if w.any()), default=1e-12)
    wanted = {"eps": float(f"{1e-6 * least:.0e}"), "betas": [0.9, 0.99]}
    takes = inspect.signature(_class_of(optimizer)).parameters.keys()
    left_open = takes - getattr(optimizer, "keywords", {}).keys()  # by a partial
    own = {
        "optimizer": optimizer,
        "optimizer_args": {name: value for name, value in wanted.items() if name in left_open},
        "scales": {name: size.tolist() for name, size in sizes.items()},
    }
    return [own | {"lr": share} for share in _SHARES]


def _for_plain_sgd(update: Mapping[str, Tensor], sizes: Mapping[str, Tensor]) -> list[Settings]:
    """List the rates at which the first update moves some parameter by a share of its size."""
    shares = (w / sizes[name] for name, w in update.items() if name in sizes)
    largest = max((float(each.abs().max()) for each in shares if each.numel()), default=0)
    return [{"lr": float(f"{share / (largest or 1):.2g}")} for share in _SGD_SHARES]


def _class_of(optimizer: Any) -> type:
    """Find the class behind a name, a class path or a partial. Any other function counts as SGD."""
    if isinstance(optimizer, str):
        path = optimizer if "." in optimizer else f"torch.optim.{optimizer}"
        optimizer = pkgutil.resolve_name(path)
    kind = getattr(optimizer, "func", optimizer)
    return kind if isinstance(kind, type) else torch.optim.Optimizer


def _merged(chosen: Settings, given: Settings) -> Settings:
    """Merge the settings that are dicts. The user's entries replace the chosen ones."""
    both = (name for name in ("optimizer_args", "scales") if chosen.get(name) and given.get(name))
    return {name: chosen[name] | given[name] for name in both}
