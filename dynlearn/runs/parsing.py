"""Turns a `Config` into the words that LightningCLI parses, and the result into a description."""

import argparse
import contextlib
import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

import dynlearn
from dynlearn import tasks
from dynlearn.errors import InputError
from dynlearn.runs import experiments
from dynlearn.runs.config import Config, Setting, supervisor_settings
from dynlearn.runs.messages import parser_error
from dynlearn.systems.draws import DISTRIBUTIONS
from dynlearn.training import Learner, trust
from dynlearn.training.checkpoints import earlier_defaults
from dynlearn.training.description import Description
from dynlearn.training.trainer import DEFAULTS


def in_order(config: Config, folders: Sequence[Path]) -> list[Setting]:
    """List a config's files and options so that each overrides those before it."""
    described = [experiments.describe(file) for file in config.files]
    settings: list[Setting] = []
    for file in config.files:
        values = experiments.read(file)
        saved = values.keys() >= {"seed_everything", "ensemble", "checkpoint_seconds"}  # by a run
        unsaid = earlier_defaults(values.get("data")) if saved else {}
        settings += [("config", file), *((f"data.{k}", str(v).lower()) for k, v in unsaid.items())]
    settings += [("experiment.name", each.name) for each in described[:1]]
    # With its folder, a config that is printed or saved elsewhere still finds the user's files.
    settings += [("experiment.folder", str(folder)) for folder in folders[:1]]
    if config.supervisor:
        settings += supervisor_settings(config.supervisor, described).settings
    return [*settings, *config.settings]


def as_words(settings: Sequence[Setting]) -> list[str]:
    each = (part for setting in settings for part in _by_key(*setting))
    return [f"--{key}" if value is None else f"--{key}={value}" for key, value in each]


def _by_key(key: str, value: str | None) -> list[Setting]:
    """Spell a distribution key by key. Given whole, the parser would mix it with another kind."""
    if key.startswith("model.system.") and value and value.lstrip().startswith("{"):
        with contextlib.suppress(yaml.YAMLError):
            given = yaml.safe_load(value)
            if given and any(given.keys() <= vars(kind()).keys() for kind in DISTRIBUTIONS):
                return [(f"{key}.{name}", str(number)) for name, number in given.items()]
    return [(key, value)]


def as_config(saved: Description, config: Config, training: bool) -> dict[str, Any]:
    """Spell a checkpoint's description as a config, to lie under `config`.

    Unless the checkpoint is trusted, it may name only the code that `config` names.
    """
    values = saved.as_dict()
    sections = ["seed_everything", "model", "data", "ensemble"]
    kept = {key: values[key] for key in sections + ["trainer", "lr_scheduler"] * training}
    if not config.trust:
        named = trust.texts([*map(experiments.read, config.files), config.supervisor])
        trust.require_safe(kept, Learner, {*named, *(str(value) for _, value in config.settings)})
    kept.get("trainer", {}).pop("fast_dev_run", None)  # a resumed run is a real one
    data = kept["data"]
    if isinstance(data, dict) and "download" in (arguments := data.get("init_args") or {}):
        arguments["download"] = False  # opening a checkpoint is no reason to fetch anything
    kept["experiment"] = {key: values[key] and str(values[key]) for key in ("name", "bar")}
    return {key: section for key, section in kept.items() if section is not None}


def description_of(text: str) -> Description:
    """Read the YAML of a whole config, as the parser prints it."""
    values = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    experiment, trainer = values["experiment"], values["trainer"]
    defaults = {name: each.default for name, each in inspect.signature(Trainer).parameters.items()}
    defaults |= DEFAULTS | {"default_root_dir": trainer["default_root_dir"]}
    values["trainer"] = {key: value for key, value in trainer.items() if value != defaults[key]}
    values |= {"name": experiment["name"], "bar": experiment["bar"]}
    # A checkpoint is passed around, so it says where it was made only if it must.
    values["folder"] = experiment["folder"] if trust.outsiders(values) else None
    return Description.from_dict(values)


@contextlib.contextmanager
def clear_errors(parser: LightningArgumentParser) -> Iterator[None]:
    """Turn the parser's failures into one line that names the nearest known key or class."""
    try:
        yield
    except (argparse.ArgumentError, TypeError, ValueError, KeyError, AttributeError) as error:
        raise parser_error(error, _vocabulary(parser)) from error


@contextlib.contextmanager
def any_device() -> Iterator[None]:
    """Let the parser take any class with a Device's methods for a Device.

    It would otherwise ask that the class repeat every annotation of the protocol to the letter.
    """
    methods: list[Any] = [dynlearn.Device.set_parameters, dynlearn.Device.run]
    annotations = [method.__annotations__ for method in methods]
    try:
        for method in methods:
            method.__annotations__ = {}
        yield
    finally:
        for method, own in zip(methods, annotations, strict=True):
            method.__annotations__ = own


def require_seeds(values: Namespace) -> None:
    for seed in (values["seed_everything"], *(values["ensemble.seeds"] or ())):
        if not 0 <= seed < 2**32:
            raise InputError(f"The seed is {seed}; give a whole number from 0 to 2^32 - 1.")


def _vocabulary(parser: LightningArgumentParser) -> list[str]:
    """List every key and class name that a config of ours might hold."""
    words = [action.dest for action in parser._actions] + ["class_path", "init_args"]
    words += ["ckpt_path", "supervisor", "trust"]
    for module in (dynlearn, tasks, torch.optim, torch.optim.lr_scheduler):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                with contextlib.suppress(ValueError):
                    words += [name, *inspect.signature(kind).parameters]
    return words
