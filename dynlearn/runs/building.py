"""The LightningCLI that parses a run's config, and builds its Learner, its task and its Trainer."""

import glob
import pkgutil
import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torch.optim import Optimizer

from dynlearn._limits import require_memory
from dynlearn.errors import InputError, MissingDataError, require_positive
from dynlearn.runs import experiments, parsing
from dynlearn.runs.changes import stated_changes
from dynlearn.runs.config import Config, Setting
from dynlearn.runs.messages import building_error
from dynlearn.runs.optimizers import add_lr_scheduler, with_optimizer_in_model
from dynlearn.supervisors import NAMED
from dynlearn.tasks import Task, TaskEnsemble
from dynlearn.training import Learner
from dynlearn.training.checkpoints import description_in, find_checkpoint, read_checkpoint
from dynlearn.training.description import EnsembleSettings
from dynlearn.training.trainer import DEFAULTS, build_trainer, quiet

# Of a member's tensors: as built, in the ensemble twice, its update, and its last good ones.
_COPIES = 5
_EPILOG = (
    "--config also takes an experiment's name. --supervisor NAME chooses one of "
    f"{', '.join(NAMED)}, or a class path. --ckpt_path FILE starts from a checkpoint, or from the "
    "newest under a folder, and takes its config. --trust lets that config import classes outside "
    "dynlearn. For validate and test, --output FILE writes each member's scores as JSON. predict "
    "plays the test trials, or the tables or recordings after --input, on --member K, and writes "
    "--output FILE or a new predictions.csv."
)


class Setup(LightningCLI):
    """Parses and builds a run. Its checkpoint is read, but not yet loaded into the Learner.

    Args:
        request: The files, options and checkpoint that make up the run.
        command: What the run is for. Only "fit" takes the Trainer's settings from the checkpoint.
        run: Carry out `command` as a subcommand, as LightningCLI does.

    Attributes:
        learner: The Learner, which is LightningCLI's `model`.
        data: The task, which is LightningCLI's `datamodule`.
        values: Every key of the config.
        text: The same as YAML.
        members: Each member's seed, and its lr and eta if the ensemble lists those.
        folders: Where the user's own classes and data lie.
    """

    _reusable_parser: LightningArgumentParser | None = None

    def __init__(self, request: Config, command: str = "fit", run: bool = False) -> None:
        self.request, self.command, self.runs_command = request, command, run
        self._open_checkpoint()
        self._find_folders()
        strict = {"exit_on_error": False, "allow_abbrev": False, "dump_header": None}
        own = {"epilog": _EPILOG, **strict}
        with quiet():
            super().__init__(
                Learner,
                Task,
                subclass_mode_data=True,
                trainer_defaults=DEFAULTS,
                seed_everything_default=0,
                parser_kwargs={**strict, command: own} if run else own,
                run=run,
                save_config_callback=None,  # config.yaml is written whole, with the run's folder
                auto_configure_optimizers=False,  # the Learner builds the optimizer itself
                load_from_checkpoint_support=False,  # that would put class names in checkpoints
            )

    def setup_parser(self, add_subcommands: bool, *kwargs: Any) -> None:  # type: ignore[override]
        """Build one parser for all runs of a process, since that is a third of a short run."""
        # A parser remembers a `--print_config` that an error has cut short.
        if add_subcommands or "print_config" in dict(self.request.settings):
            super().setup_parser(add_subcommands, *kwargs)
        elif Setup._reusable_parser is None:
            super().setup_parser(add_subcommands, *kwargs)
            Setup._reusable_parser = self.parser
        else:
            self.parser = Setup._reusable_parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ensemble", type=EnsembleSettings)
        parser.add_argument("--experiment", type=experiments.Experiment)
        parser.add_argument(
            "--checkpoint_seconds", type=float, default=30.0, help="The time between two saves."
        )
        # The Learner's default solver has filled these in, which would then look stated.
        parser.set_defaults({"model.solver.dt": None, "model.solver.refine": False})
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args()

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse the checkpoint's description, and over it the request's files and options."""
        subcommand = self.command if self.runs_command else None
        self._parser(subcommand).prog = f"dynlearn {self.command}"

        def parse(settings: Sequence[Setting]) -> Namespace:
            words = parsing.as_words(settings)
            self.config = parser.parse_args([subcommand, *words] if subcommand else words)
            return self.config[subcommand] if subcommand else self.config

        settings = parsing.in_order(self.request, self.folders)
        with tempfile.TemporaryDirectory() as scratch, parsing.any_device():
            if self.saved:
                saved = parsing.as_config(self.saved, self.request, self.command == "fit")
                (file := Path(scratch, "saved.yaml")).write_text(yaml.safe_dump(saved), "utf-8")
                settings.insert(0, ("config", str(file)))
            with parsing.clear_errors(self._parser(subcommand)):
                self.values = parse(with_optimizer_in_model(settings, self.request.files, parse))
        parsing.require_seeds(self.values)
        name = self.values["experiment.name"] or "run"
        self.values["experiment.name"] = re.sub(r"[^\w-]+", "_", name)

    def before_instantiate_classes(self) -> None:
        """Make data paths absolute: from here or, if they are not here, from beside the config."""
        # A task falls back on the test data in its checkpoint, which would hide a mistyped path.
        scoring = self.saved and self.command != "fit"
        required = [value for _, value in self.request.settings if scoring]

        def absolute(path: Any, argument: str) -> Any:
            if not isinstance(path, str):
                return path and [absolute(each, argument) for each in path]
            places = [folder / Path(path).expanduser() for folder in (Path.cwd(), *self.folders)]
            found = next((p for p in places if p.exists() or glob.glob(str(p))), None)  # noqa: PTH207
            if found is None and path in required:
                raise MissingDataError(f"There is nothing at {path}; check data.{argument}.")
            return str(found or places[0])

        for argument in pkgutil.resolve_name(self.values["data.class_path"]).path_arguments:
            if (key := f"data.init_args.{argument}") in self.values:
                self.values[key] = absolute(self.values[key], argument)

    def instantiate_classes(self) -> None:
        """Build each member under its own seed, and join them. The Trainer waits for a folder."""
        with parsing.any_device():
            parser = self._parser(self.subcommand)
            self.text = parser.dump(self.values, skip_unset=False, skip_validation=True)
            self.description = parsing.description_of(self.text)
            self.members = self.description.members
            first = self._instantiate_member(self.members[0])
            count = len(self.members)
            size = _COPIES * (count - 1) * sum(w.nbytes for w in first.model.state_dict().values())
            require_memory(f"An ensemble of {count:,}", size, "use fewer members")
            built = [first, *map(self._instantiate_member, self.members[1:])]
        self.learner: Learner = first.model
        self.data, self.experiment, self.trainer_args = first.data, first.experiment, first.trainer
        if count > 1:
            self.learner = Learner.ensemble([each.model for each in built])
            self.data = TaskEnsemble([each.data for each in built])
        self.model, self.datamodule = self.learner, self.data
        self.config_init = Namespace(**{self.subcommand: first}) if self.subcommand else first

    def after_instantiate_classes(self) -> None:
        learner, now = self.learner, self.description
        learner.config = now
        if self.saved:
            learner.overridden, learner.new_bounds = stated_changes(self.saved, now)
            asked = self.request.files or self.request.settings or self.request.supervisor
            changed = (self.saved.model, self.saved.data) != (now.model, now.data)
            learner.rescores = bool(self.command != "fit" and asked and changed)
        if now.lr_scheduler:
            add_lr_scheduler(learner, now)
        if state := self.checkpoint.get(type(self.data).__qualname__):
            self.data.load_state_dict(state)
        learner.bind(self.data)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Build the config's Trainer. The keywords go to `build_trainer`, over the config's."""
        return build_trainer(**vars(self.trainer_args) | kwargs)

    def _open_checkpoint(self) -> None:
        given = self.request.checkpoint
        self.ckpt_path = None if given is None else find_checkpoint(given)
        self.checkpoint = read_checkpoint(self.ckpt_path) if self.ckpt_path else {}
        saved = description_in(self.checkpoint) if self.checkpoint else None
        self.saved = None if saved is None or saved.python_system else saved
        if self.saved or self.request.files or self.request.settings:
            return
        if saved is None:
            raise InputError(f"{self.command} needs --config NAME_OR_PATH, or --ckpt_path FILE.")
        raise InputError(
            f"{given} was saved from Python, with no config; open it with dynlearn.load(path, "
            f"system={saved.python_system}(...)), or on the command line give --config."
        )

    def _find_folders(self) -> None:
        folders = [experiments.describe(file).folder for file in self.request.files]
        folders += [self.saved.folder] if self.saved and self.request.trust else []
        self.folders = [Path(str(folder)) for folder in folders if folder]
        # What lies beside a stranger's checkpoint must not answer a library's optional import.
        if self.request != Config(checkpoint=self.request.checkpoint):
            sys.path += [str(f) for f in (*self.folders, Path.cwd()) if str(f) not in sys.path]

    def _instantiate_member(self, member: dict[str, Any]) -> Namespace:
        values = self.values.clone()
        values["model.lr"] = member.get("lr", values["model.lr"])
        try:
            seed_everything(int(member["seed"]), verbose=False)
            built = self._parser(self.subcommand).instantiate(values)
        except Exception as error:
            raise building_error(error) from None
        if "eta" in member:
            if "eta" not in vars(built.model.supervisor):
                raise InputError(
                    "ensemble.eta is for the forward supervisor and the echo; drop it."
                )
            require_positive("eta", member["eta"])
            built.model.supervisor.eta = member["eta"]
        return built
