"""From a command line to a learner, its task and a trainer: LightningCLI."""

import argparse
import contextlib
import inspect
import itertools
import math
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.io import CheckpointIO

import dynlearn
from dynlearn import tasks
from dynlearn._files import write_text
from dynlearn._limits import MAX_MEMBERS, require_at_most, require_memory
from dynlearn.errors import InputError, require_positive
from dynlearn.runs import experiments, trust
from dynlearn.runs.layers import Layers
from dynlearn.runs.messages import building_error, parser_error, quiet
from dynlearn.tasks import Task, TaskEnsemble
from dynlearn.training import Learner, Progress
from dynlearn.training.board import Board
from dynlearn.training.checkpoints import AtomicCheckpointIO
from dynlearn.training.preparation import require_usable

_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "max_steps": 1000,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 25,
    "enable_model_summary": False,
    "default_root_dir": "runs",
}
# Of a member's tensors: as built, in the ensemble twice, its update, and its last good ones.
_COPIES = 5


@dataclass
class Members:
    """Train several networks at once: one for each combination of these.

    Args:
        size: That many seeds, from seed_everything on.
        seeds: Or these seeds.
        lr: Learning rates.
        eta: Values of the forward supervisor's eta.
    """

    size: int | None = None
    seeds: list[int] | None = None
    lr: list[float] | None = None
    eta: list[float] | None = None


class Session(LightningCLI):
    """Parses the options, and builds `model` and `datamodule`. `members` has each one's seed."""

    model: Learner

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        self.command, self.layers = command, Layers(command, arguments)
        self.ckpt_path, self.checkpoint = self.layers.ckpt_path, self.layers.checkpoint
        parser = {"prog": f"dynlearn {command}", "exit_on_error": False, "allow_abbrev": False}
        with quiet(), _any_device(), tempfile.TemporaryDirectory() as scratch:
            super().__init__(
                Learner,
                Task,
                save_config_callback=None,
                trainer_defaults=dict(_TRAINER),
                seed_everything_default=0,
                parser_kwargs=parser,
                subclass_mode_data=True,
                args=self.layers.arguments(Path(scratch)),
                run=False,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ensemble", type=Members)
        parser.add_argument("--experiment", type=experiments.Experiment)
        parser.add_argument(
            "--checkpoint_seconds", type=float, default=30.0, help="Time between two checkpoints."
        )
        parser.epilog = (
            "--config also takes an experiment's name. --supervisor NAME chooses one of "
            f"{', '.join(experiments.SUPERVISORS)}, or a class path. --ckpt_path FILE starts from "
            "a checkpoint, or from the newest under a folder, and takes its config. --trust lets "
            "that config import classes outside dynlearn. For validate and test, --output FILE "
            "writes each member's scores as JSON."
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self.config = parser.parse_args(args)
        except (argparse.ArgumentError, TypeError, ValueError, KeyError, AttributeError) as error:
            raise parser_error(error, _vocabulary(parser)) from error
        for seed in (self.config["seed_everything"], *(self.config["ensemble.seeds"] or ())):
            if not 0 <= seed < 2**32:
                raise InputError(f"The seed is {seed}; give a whole number from 0 to 2^32 - 1.")

    def instantiate_classes(self) -> None:
        config = self.config
        config["experiment.name"] = re.sub(r"[^\w-]+", "_", config["experiment.name"] or "run")
        self._anchor_paths()
        self.members = self._members()
        built = [self._build(self.members[0])]
        size = sum(each.nbytes for each in built[0]["model"].state_dict().values())
        size *= _COPIES * (len(self.members) - 1)
        require_memory(f"An ensemble of {len(self.members):,}", size, "use fewer members")
        built += map(self._build, self.members[1:])
        self.config_init = built[0]
        self.model, self.datamodule = built[0]["model"], built[0]["data"]
        if len(built) > 1:
            self.model = Learner.ensemble([each["model"] for each in built])
            self.datamodule = TaskEnsemble([each["data"] for each in built])
        self.experiment: experiments.Experiment = built[0]["experiment"]
        self._text = self.parser.dump(config, skip_unset=False)
        self.model.config = self._storable()
        self.model.overridden = self.layers.changed_buffers(self.model.config)
        if self.checkpoint and (state := self.checkpoint.get(type(self.datamodule).__qualname__)):
            self.datamodule.load_state_dict(state)
        self.model.bind(self.datamodule)

    def restore(self) -> None:
        """Load the checkpoint into the model, without a trainer."""
        if self.checkpoint is None:
            raise InputError(f"{self.command} needs a trained system; give --ckpt_path FILE.")
        self.model.restore(self.checkpoint)

    def new_folder(self) -> Path:
        """A folder that no other run has, with this run's config in it."""
        parent = Path(
            self.config["trainer.default_root_dir"] or "runs", self.config["experiment.name"]
        )
        if not is_first_process():
            return parent
        parent.mkdir(parents=True, exist_ok=True)
        taken = [int(path.name[8:]) for path in parent.glob("version_*") if path.name[8:].isdigit()]
        for number in itertools.count(max(taken, default=-1) + 1):
            with contextlib.suppress(FileExistsError):
                (folder := parent / f"version_{number}").mkdir()
                break
        write_text(folder / "config.yaml", self._text)
        return folder

    def make_trainer(self, folder: Path | None, callbacks: Sequence[Any] = ()) -> Trainer:
        """A trainer that logs to TensorBoard in `folder`, unless the config says otherwise."""
        settings = dict(vars(self.config_init["trainer"]))
        if settings["logger"] in (None, True):
            settings["logger"] = folder is not None and Board(folder)
        own = _listed(settings["callbacks"])
        has_bar = any(isinstance(callback, ProgressBar) for callback in own)
        if settings["enable_progress_bar"] is not False and not has_bar:
            own.append(Progress())
        settings["callbacks"] = [*own, *callbacks]
        if settings["enable_checkpointing"] is None:
            settings["enable_checkpointing"] = any(isinstance(c, ModelCheckpoint) for c in own)
        plugins = _listed(settings["plugins"])
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            settings["plugins"] = [*plugins, AtomicCheckpointIO()]
        if re.search("spawn|fork|notebook", str(settings["strategy"])):
            raise InputError("That strategy leaves the results in other processes; use ddp.")
        try:
            trainer = Trainer(**settings)
        except Exception as error:
            raise InputError(f"The trainer's settings cannot be used: {error}") from error
        require_usable(trainer)  # before Lightning's own check, whose advice does not apply
        return trainer

    def _members(self) -> list[dict[str, Any]]:
        ensemble, seed = self.config["ensemble"], self.config["seed_everything"]
        if ensemble["size"] is not None:
            require_positive("ensemble.size", ensemble["size"])
        axes = {"seed": ensemble["seeds"] or range(seed, seed + (ensemble["size"] or 1))}
        axes |= {key: ensemble[key] for key in ("lr", "eta") if ensemble[key]}
        count = math.prod(map(len, axes.values()))
        require_at_most("members", count, MAX_MEMBERS, "split them over a sweep")
        return [
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        ]

    def _build(self, member: dict[str, Any]) -> Any:
        config = self.config.clone()
        config["model.lr"] = member.get("lr", config["model.lr"])
        try:
            seed_everything(int(member["seed"]), verbose=False)
            built = self.parser.instantiate(config)
        except Exception as error:
            raise building_error(error) from None
        if "eta" in member:
            if not isinstance(supervisor := built["model"].supervisor, dynlearn.ForwardSupervisor):
                raise InputError("ensemble.eta is for the forward supervisor; drop it.")
            require_positive("eta", member["eta"])
            supervisor.eta = member["eta"]
        return built

    def _anchor_paths(self) -> None:
        module, _, name = self.config["data.class_path"].rpartition(".")
        for argument in getattr(sys.modules[module], name).path_arguments:
            if (key := f"data.init_args.{argument}") in self.config:
                self.config[key] = self.layers.anchored(argument, self.config[key])

    def _storable(self) -> dict[str, Any]:
        """The config as plain values; of the trainer's, only what differs from the defaults."""
        dump = yaml.safe_load(self._text)
        defaults = {name: p.default for name, p in inspect.signature(Trainer).parameters.items()}
        defaults |= _TRAINER
        trainer = {key: value for key, value in dump["trainer"].items() if value != defaults[key]}
        trainer.pop("default_root_dir", None)
        stored = {key: dump[key] for key in ("seed_everything", "model", "data", "ensemble")}
        stored |= {"trainer": trainer, **{key: dump["experiment"][key] for key in ("name", "bar")}}
        # A checkpoint is passed around, so it says where it was made only if it must.
        return {
            **stored,
            "folder": dump["experiment"]["folder"] if trust.outsiders(stored) else None,
        }


def is_first_process() -> bool:
    """Under DDP only the first process writes. This is known before there is a trainer."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


@contextlib.contextmanager
def _any_device() -> Iterator[None]:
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


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]
