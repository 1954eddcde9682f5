"""From a run's description to its learner and its task."""

import glob
import itertools
import math
import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything

from dynlearn._limits import MAX_MEMBERS, require_at_most, require_memory
from dynlearn.errors import InputError, MissingDataError, require_positive
from dynlearn.runs import experiments, parsing
from dynlearn.runs.config import Config
from dynlearn.runs.messages import building_error
from dynlearn.runs.saved import changed_buffers, find_checkpoint, to_reuse, to_save
from dynlearn.tasks import TaskEnsemble
from dynlearn.training import Learner
from dynlearn.training.checkpoints import read_checkpoint
from dynlearn.training.trainer import quiet

# Of a member's tensors: as built, in the ensemble twice, its update, and its last good ones.
_COPIES = 5


class Setup:
    """A run, built: its `learner` and `data`, and in `members` each one's seed, lr and eta.

    `values` has every key of the config, and `text` the same as YAML. `folders` hold the user's
    own classes and data. The checkpoint is read, but not yet loaded into the learner.
    """

    def __init__(self, config: Config, command: str = "fit") -> None:
        given, training = config.checkpoint, command == "fit"
        self.ckpt_path = None if given is None else find_checkpoint(given)
        self.checkpoint = read_checkpoint(self.ckpt_path) if self.ckpt_path else {}
        saved = self.checkpoint["dynlearn"]["config"] if self.checkpoint else {}
        if not (config.files or config.settings or saved):
            if self.checkpoint:
                about = self.checkpoint["dynlearn"].get("description", {}).get("system", {})
                raise InputError(
                    f"{given} was saved from Python, with no config; open it with "
                    f"dynlearn.load(path, system={about.get('class', 'YourSystem')}(...)), or on "
                    "the command line give --config."
                )
            raise InputError(f"{command} needs --config NAME_OR_PATH, or --ckpt_path FILE.")
        folders = [experiments.describe(file).folder for file in config.files]
        folders += [saved.get("folder")] if config.trust else []
        self.folders = [Path(str(folder)) for folder in folders if folder]
        # What lies beside a stranger's checkpoint must not answer a library's optional import.
        if config != Config(checkpoint=given):
            sys.path += [str(f) for f in (*self.folders, Path.cwd()) if str(f) not in sys.path]
        with quiet(), parsing.any_device():
            self._parser = parsing.make_parser(command)
            reused = saved and to_reuse(saved, config, training)
            self.values = parsing.parse(self._parser, config, reused, self.folders)
            # A task falls back on the test data in its checkpoint, which would hide a typo.
            self._find_data([path for _, path in config.settings if saved and not training])
            self._build_members()
            self.text = self._parser.dump(self.values, skip_unset=False)
            self.learner.config = to_save(self.text)
            self.learner.overridden = changed_buffers(saved, self.learner.config) if saved else ()
            if saved and not training and (config.files or config.settings or config.supervisor):
                now = self.learner.config
                self.learner.rescores = any(saved[key] != now[key] for key in ("model", "data"))
            if state := self.checkpoint.get(type(self.data).__qualname__):
                self.data.load_state_dict(state)
            self.learner.bind(self.data)

    def _find_data(self, required: list[str | None]) -> None:
        """Make data paths absolute: from here or, if they are not here, from beside the config."""

        def absolute(path: Any) -> Any:
            if not isinstance(path, str):
                return path and [absolute(each) for each in path]
            places = [folder / Path(path).expanduser() for folder in (Path.cwd(), *self.folders)]
            found = next((p for p in places if p.exists() or glob.glob(str(p))), None)  # noqa: PTH207
            if found is None and path in required:
                raise MissingDataError(f"There is nothing at {path}; check data.{argument}.")
            return str(found or places[0])

        module, _, name = self.values["data.class_path"].rpartition(".")
        for argument in getattr(sys.modules[module], name).path_arguments:
            if (key := f"data.init_args.{argument}") in self.values:
                self.values[key] = absolute(self.values[key])

    def _build_members(self) -> None:
        ensemble, seed = self.values["ensemble"], self.values["seed_everything"]
        require_positive("ensemble.size", size := 1 if ensemble.size is None else ensemble.size)
        axes = {"seed": ensemble.seeds or range(seed, seed + size)}
        axes |= {key: ensemble[key] for key in ("lr", "eta") if ensemble[key]}
        count = math.prod(map(len, axes.values()))
        require_at_most("members", count, MAX_MEMBERS, "split them over a sweep")
        self.members = [dict(zip(axes, v, strict=True)) for v in itertools.product(*axes.values())]
        first = self._build(self.members[0])
        size = _COPIES * (count - 1) * sum(w.nbytes for w in first.model.state_dict().values())
        require_memory(f"An ensemble of {count:,}", size, "use fewer members")
        built = [first, *map(self._build, self.members[1:])]
        self.learner: Learner = first.model
        self.data, self.experiment, self.trainer_args = first.data, first.experiment, first.trainer
        if count > 1:
            self.learner = Learner.ensemble([each.model for each in built])
            self.data = TaskEnsemble([each.data for each in built])

    def _build(self, member: dict[str, Any]) -> Any:
        values = self.values.clone()
        values["model.lr"] = member.get("lr", values["model.lr"])
        try:
            seed_everything(int(member["seed"]), verbose=False)
            built = self._parser.instantiate(values)
        except Exception as error:
            raise building_error(error) from None
        if "eta" in member:
            if "eta" not in built.model.supervisor.per_member:
                raise InputError(
                    "ensemble.eta is for the forward supervisor and the echo; drop it."
                )
            require_positive("eta", member["eta"])
            built.model.supervisor.eta = member["eta"]
        return built
