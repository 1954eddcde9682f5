"""LightningCLI's own keys `optimizer` and `lr_scheduler`, as they apply to a Learner.

LightningCLI would put both in place of the model's `configure_optimizers`. But only the optimizer
that the Learner builds can make many updates in one call, so the Learner is told what to build.
"""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from dynlearn.errors import InputError
from dynlearn.runs import experiments
from dynlearn.runs.config import Config, Setting
from dynlearn.runs.parsing import as_words
from dynlearn.training import Learner
from dynlearn.training.description import Description, Section, as_plain


def with_optimizer_in_model(
    settings: Sequence[Setting],
    files: Sequence[str],
    parse: Callable[[Sequence[Setting]], Namespace],
) -> list[Setting]:
    """Rewrite what `optimizer` says as `model.optimizer`, `model.optimizer_args` and `model.lr`.

    An option for one of those three, such as `--model.lr`, wins.
    """
    options = [each for each in settings if each[0].partition(".")[0] == "optimizer"]
    others = [each for each in settings if each not in options]
    if not options and not any(experiments.read(file).get("optimizer") for file in files):
        return others
    values = parse([each for each in others if each[0] != "print_config"])
    model: dict[str, Any] = {"optimizer": None}
    if chosen := _chosen(values, options):
        kind = pkgutil.resolve_name(chosen["class_path"])
        arguments = as_plain(chosen.get("init_args", {}) | chosen.get("dict_kwargs", {}))
        defaults = {n: as_plain(p.default) for n, p in inspect.signature(kind).parameters.items()}
        stated = {key for key, _ in others}
        if (lr := arguments.pop("lr", None)) is not None and "model.lr" not in stated:
            model["model.lr"] = lr
        if "model.optimizer" not in stated:
            is_torchs = getattr(torch.optim, kind.__name__, None) is kind
            model["model.optimizer"] = kind.__name__ if is_torchs else chosen["class_path"]
            changed = {name: v for name, v in arguments.items() if v != defaults.get(name)}
            if "model.optimizer_args" in stated:
                changed |= values["model.optimizer_args"] or {}
            model["model.optimizer_args"] = changed or None
    return [*others, *Config(settings=model).settings]


def add_lr_scheduler(learner: Learner, description: Description) -> None:
    """Put the scheduler on the Learner's optimizer. As on any LightningCLI, it steps by epoch."""
    if description.model["scheduler"] or description.model["anneal"]:
        raise InputError(
            "lr_scheduler cannot be combined with model.scheduler or model.anneal; give one."
        )
    chosen = description.lr_scheduler or {}
    arguments = chosen.get("init_args", {}) | chosen.get("dict_kwargs", {})
    kind = pkgutil.resolve_name(chosen["class_path"])
    learner.optimisation.by_epoch = functools.partial(kind, **arguments)


def _chosen(values: Namespace, options: Sequence[Setting]) -> Section | None:
    """Return the class and arguments of `optimizer`: a file's, with the options over them."""
    start = values["optimizer"] and as_plain(values["optimizer"].as_dict())
    if options and not start and options[0][0] != "optimizer":
        # Without a class, as on resuming, the options change the optimizer that the model has.
        name = values["model.optimizer"] or "SGD"
        arguments = {"lr": values["model.lr"], **(values["model.optimizer_args"] or {})}
        start = {"class_path": name if "." in name else f"torch.optim.{name}"}
        start["init_args"] = arguments
    parser = LightningArgumentParser(exit_on_error=False, allow_abbrev=False)
    parser.add_optimizer_args((torch.optim.Optimizer,))
    first = Config(settings={"optimizer": start} if start else {}).settings
    chosen = parser.parse_args(as_words([*first, *options]))["optimizer"]
    return chosen and chosen.as_dict()
