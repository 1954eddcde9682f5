"""From a command line to a learner, its task and a trainer: LightningCLI, and what comes first.

Settings are laid on one another in this order: a checkpoint's config, config files, the options
that go with `--supervisor`, and the rest of the command line.
"""

import argparse
import contextlib
import glob
import inspect
import itertools
import math
import os
import re
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

import dynlearn
from dynlearn import tasks
from dynlearn._files import write_text
from dynlearn._limits import MAX_MEMBERS, require_at_most
from dynlearn.cli import experiments, trust
from dynlearn.cli.messages import named_cause, parser_error, quiet
from dynlearn.errors import InputError, MissingDataError, require_positive
from dynlearn.tasks import Task, TaskEnsemble
from dynlearn.training import Learner, Progress
from dynlearn.training.checkpoints import AtomicCheckpointIO, read_checkpoint

_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "max_steps": 1000,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 25,
    "enable_model_summary": False,
    "default_root_dir": "runs",
}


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
        self.command = command
        self.first, rest = _first_options(arguments)
        self.files = [experiments.resolve(config) for config in self.first.config]
        self.ckpt_path = self.first.ckpt_path and find_checkpoint(self.first.ckpt_path)
        self.checkpoint = read_checkpoint(self.ckpt_path) if self.ckpt_path else None
        self.saved = self.checkpoint["dynlearn"]["config"] if self.checkpoint else {}
        self.folders = [path.parent for path in self.files] + [Path.cwd()]
        if self.first.trust and self.saved.get("folder"):
            self.folders.append(Path(self.saved["folder"]))
        sys.path += [str(folder) for folder in self.folders if str(folder) not in sys.path]
        if not (self.files or self.saved or rest):
            raise InputError(f"{command} needs --config NAME_OR_PATH, or --ckpt_path FILE.")
        with quiet(), tempfile.TemporaryDirectory() as scratch:
            super().__init__(
                Learner,
                Task,
                save_config_callback=None,
                trainer_defaults=dict(_TRAINER),
                seed_everything_default=0,
                parser_kwargs={"prog": f"dynlearn {command}", "exit_on_error": False},
                subclass_mode_data=True,
                args=self._layers(Path(scratch), rest),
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
            "that config import classes outside dynlearn."
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self.config = parser.parse_args(args)
        except (argparse.ArgumentError, TypeError, ValueError, KeyError) as error:
            raise parser_error(error, _vocabulary(parser)) from error
        seed = self.config["seed_everything"]
        if not isinstance(seed, bool) and not 0 <= seed < 2**32:
            raise InputError(f"The seed is {seed}; give a whole number from 0 to 2^32 - 1.")

    def instantiate_classes(self) -> None:
        config = self.config
        config["experiment.name"] = re.sub(r"[^\w-]+", "_", config["experiment.name"] or "run")
        self._anchor_paths()
        self.members = self._members()
        built = [self._build(member) for member in self.members]
        self.config_init = built[0]
        self.model, self.datamodule = built[0]["model"], built[0]["data"]
        if len(built) > 1:
            self.model = Learner.ensemble([each["model"] for each in built])
            self.datamodule = TaskEnsemble([each["data"] for each in built])
        self.experiment: experiments.Experiment = built[0]["experiment"]
        self.model.config = self._storable()
        self.model.overridden = _changed_buffers(self.saved, self.model.config)
        if self.checkpoint and (state := self.checkpoint.get(type(self.datamodule).__qualname__)):
            self.datamodule.load_state_dict(state)
        self.model.bind(self.datamodule)

    def restore(self) -> None:
        """Load the checkpoint into the model, without a trainer."""
        if self.checkpoint is None:
            raise InputError(f"{self.command} needs a trained system; give --ckpt_path FILE.")
        checkpoint = {**self.checkpoint, "optimizer_states": []}
        self.model.on_load_checkpoint(checkpoint)
        self.model.load_state_dict(checkpoint["state_dict"])

    def new_folder(self) -> Path:
        """A folder that no other run has, with this run's config in it."""
        parent = Path(
            self.config["trainer.default_root_dir"] or "runs", self.config["experiment.name"]
        )
        if int(os.environ.get("LOCAL_RANK", 0)) > 0:  # only the first process of DDP writes
            return parent
        parent.mkdir(parents=True, exist_ok=True)
        taken = [int(path.name[8:]) for path in parent.glob("version_*") if path.name[8:].isdigit()]
        for number in itertools.count(max(taken, default=-1) + 1):
            with contextlib.suppress(FileExistsError):
                (folder := parent / f"version_{number}").mkdir()
                break
        write_text(folder / "config.yaml", self.parser.dump(self.config, skip_none=False))
        return folder

    def make_trainer(self, folder: Path | None, callbacks: Sequence[Any] = ()) -> Trainer:
        """A trainer that logs to TensorBoard in `folder`, unless the config says otherwise."""
        settings = dict(vars(self.config_init["trainer"]))
        if settings["logger"] in (None, True):
            settings["logger"] = bool(folder) and TensorBoardLogger(
                folder or "", name="", version="", default_hp_metric=False
            )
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
        try:
            return Trainer(**settings)
        except Exception as error:
            raise InputError(f"The trainer's settings cannot be used: {error}") from error

    def _layers(self, scratch: Path, rest: list[str]) -> list[str]:
        layers: list[str] = []
        if self.saved:
            kept = ["seed_everything", "model", "data", "ensemble"]
            kept += ["trainer"] if self.command == "fit" else []
            stored = {key: self.saved[key] for key in kept if key in self.saved}
            if not self.first.trust:
                named = [experiments.read(path) for path in self.files]
                trust.vet(stored, {*trust.texts(named), *rest, self.first.supervisor})
            stored["experiment"] = {key: self.saved.get(key) for key in ("name", "bar")}
            (scratch / "stored.yaml").write_text(yaml.safe_dump(stored), encoding="utf-8")
            layers += ["--config", str(scratch / "stored.yaml")]
        experiment = None
        for path in self.files:
            experiment = experiments.describe(str(path))
            layers += ["--config", str(path)]
        if experiment is not None:
            layers += ["--experiment.name", experiments.describe(str(self.files[0])).name or ""]
        if self.first.supervisor:
            layers += experiments.supervisor_options(self.first.supervisor, experiment)
        return layers + rest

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
        seed_everything(int(member["seed"]), verbose=False)
        try:
            built = self.parser.instantiate_classes(config)
        except (TypeError, ValueError) as error:
            raise named_cause(error) or error from None
        if "eta" in member:
            if not isinstance(supervisor := built["model"].supervisor, dynlearn.ForwardSupervisor):
                raise InputError("ensemble.eta is for the forward supervisor; drop it.")
            require_positive("eta", member["eta"])
            supervisor.eta = member["eta"]
        return built

    def _anchor_paths(self) -> None:
        """Make data paths absolute: from here or, if they are not here, from beside the config."""

        def anchored(path: Any) -> Any:
            if not isinstance(path, str):
                return path and [anchored(each) for each in path]
            places = [folder / Path(path).expanduser() for folder in (Path.cwd(), *self.folders)]
            found = (p for p in places if p.exists() or glob.glob(str(p)))  # noqa: PTH207
            return str(next(found, places[0]))

        module, _, name = self.config["data.class_path"].rpartition(".")
        for argument in getattr(sys.modules[module], name).path_arguments:
            key = f"data.init_args.{argument}"
            self.config[key] = anchored(self.config[key])

    def _storable(self) -> dict[str, Any]:
        """The config as plain values; of the trainer's, only what differs from the defaults."""
        dump = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        defaults = {
            n: p.default for n, p in inspect.signature(Trainer).parameters.items()
        } | _TRAINER
        trainer = {key: value for key, value in dump["trainer"].items() if value != defaults[key]}
        trainer.pop("default_root_dir", None)
        stored = {key: dump[key] for key in ("seed_everything", "model", "data", "ensemble")}
        folder = str(self.files[0].parent) if self.files else self.saved.get("folder")
        about = {key: dump["experiment"][key] for key in ("name", "bar")}
        return {**stored, **about, "trainer": trainer, "folder": folder}


def find_checkpoint(path: str) -> Path:
    """The file itself, or the newest last.ckpt under a folder."""
    place = Path(path).expanduser()
    if not place.is_dir():
        return place
    if found := sorted(place.rglob("last.ckpt"), key=lambda each: each.stat().st_mtime_ns):
        return found[-1]
    raise MissingDataError(f"There is no last.ckpt under {path}; name the checkpoint's file.")


def _first_options(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--ckpt_path")
    parser.add_argument("--supervisor")
    parser.add_argument("--trust", action="store_true")
    try:
        return parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise InputError(f"{error}; see --help.") from error


def _changed_buffers(saved: dict[str, Any], now: dict[str, Any]) -> tuple[str, ...]:
    """Names of fixed tensors that the command line sets anew, and the checkpoint must not undo."""
    if not saved:
        return ()
    before, after = (c["model"]["system"].get("init_args", {}) for c in (saved, now))
    changed = [name for name in after if name in before and before[name] != after[name]]
    for key, part in (("imperfections", "imperfections"), ("freeze_hidden", "constraints")):
        changed += [part] if saved["model"].get(key) != now["model"].get(key) else []
    return tuple(changed)


def _vocabulary(parser: LightningArgumentParser) -> list[str]:
    """Every key and class name that a config of ours might hold."""
    words = [action.dest for action in parser._actions] + ["class_path", "init_args"]
    for module in (dynlearn, tasks):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                with contextlib.suppress(ValueError):
                    words += [name, *inspect.signature(kind).parameters]
    return words


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]
