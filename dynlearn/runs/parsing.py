"""From a run's description to the value of every key, checked against the classes' signatures."""

import argparse
import contextlib
import inspect
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.cli import LightningArgumentParser

import dynlearn
from dynlearn import tasks
from dynlearn.errors import InputError
from dynlearn.runs import experiments
from dynlearn.runs.config import SUPERVISORS, Config, supervisor_settings
from dynlearn.runs.messages import parser_error
from dynlearn.training import Learner
from dynlearn.training.trainer import DEFAULTS

_EPILOG = (
    "--config also takes an experiment's name. --supervisor NAME chooses one of "
    f"{', '.join(SUPERVISORS)}, or a class path. --ckpt_path FILE starts from a checkpoint, or "
    "from the newest under a folder, and takes its config. --trust lets that config import classes "
    "outside dynlearn. For validate and test, --output FILE writes each member's scores as JSON."
)


@dataclass
class Members:
    """Train several networks at once: one for each combination of these.

    Args:
        size: That many seeds, from seed_everything on.
        seeds: Or these seeds.
        lr: Learning rates.
        eta: Values of the forward or the echo supervisor's eta.
    """

    size: int | None = None
    seeds: list[int] | None = None
    lr: list[float] | None = None
    eta: list[float] | None = None


def make_parser(command: str) -> LightningArgumentParser:
    parser = LightningArgumentParser(prog=f"dynlearn {command}", exit_on_error=False)
    parser.epilog, parser.allow_abbrev = _EPILOG, False
    parser.add_argument("-c", "--config", action="config", help="A YAML file.")
    parser.add_argument("--seed_everything", type=bool | int, default=0, help="True draws one.")
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in DEFAULTS.items()})
    parser.add_lightning_class_args(Learner, "model")
    parser.add_lightning_class_args(tasks.Task, "data", subclass_mode=True)
    parser.add_argument("--ensemble", type=Members)
    parser.add_argument("--experiment", type=experiments.Experiment)
    parser.add_argument("--checkpoint_seconds", type=float, default=30.0, help="Between two saves.")
    return parser


def parse(parser: Any, config: Config, saved: dict[str, Any], folders: list[Path]) -> Any:
    """The values, by dotted key. `saved` lies under the config; `folders` hold the user's files."""
    described = [experiments.describe(file) for file in config.files]
    settings: list[Any] = [("config", file) for file in config.files]
    settings += [("experiment.name", each.name) for each in described[:1]]
    # So that the config, printed or saved elsewhere, still finds them.
    settings += [("experiment.folder", folder) for folder in folders[:1]]
    if config.supervisor:
        settings += supervisor_settings(config.supervisor, described).settings
    with tempfile.TemporaryDirectory() as scratch:
        if saved:
            (file := Path(scratch, "saved.yaml")).write_text(yaml.safe_dump(saved), "utf-8")
            settings.insert(0, ("config", file))
        words = [f"--{k}" if v is None else f"--{k}={v}" for k, v in (*settings, *config.settings)]
        try:
            values = parser.parse_args(words)
        except (argparse.ArgumentError, TypeError, ValueError, KeyError, AttributeError) as error:
            raise parser_error(error, _vocabulary(parser)) from error
    if values["seed_everything"] is True:
        values["seed_everything"] = seed_everything(verbose=False)
    for seed in (values["seed_everything"], *(values["ensemble.seeds"] or ())):
        if not 0 <= seed < 2**32:
            raise InputError(f"The seed is {seed}; give a whole number from 0 to 2^32 - 1.")
    values["experiment.name"] = re.sub(r"[^\w-]+", "_", values["experiment.name"] or "run")
    return values


@contextlib.contextmanager
def any_device() -> Iterator[None]:
    """The parser takes a class for a Device only if it repeats every annotation to the letter."""
    methods: list[Any] = [dynlearn.Device.set_parameters, dynlearn.Device.run]
    annotations = [method.__annotations__ for method in methods]
    try:
        for method in methods:
            method.__annotations__ = {}
        yield
    finally:
        for method, own in zip(methods, annotations, strict=True):
            method.__annotations__ = own


def _vocabulary(parser: LightningArgumentParser) -> list[str]:
    """Every key and class name that a config of ours might hold."""
    words = [action.dest for action in parser._actions] + ["class_path", "init_args"]
    words += ["ckpt_path", "supervisor", "trust"]
    for module in (dynlearn, tasks):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                with contextlib.suppress(ValueError):
                    words += [name, *inspect.signature(kind).parameters]
    return words
