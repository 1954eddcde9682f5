"""Where a command's settings come from.

They are laid on one another in this order: a checkpoint's config, config files, the options that go
with `--supervisor`, and the rest of the command line.
"""

import glob
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from dynlearn.errors import InputError, MissingDataError
from dynlearn.runs import experiments, trust
from dynlearn.runs.messages import Parser
from dynlearn.training.checkpoints import read_checkpoint


class Layers:
    """`saved` is the checkpoint's config; `folders` hold the user's own classes and data."""

    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        parser = Parser(add_help=False)
        parser.add_argument("-c", "--config", action="append", default=[])
        parser.add_argument("--ckpt_path")
        parser.add_argument("--supervisor")
        parser.add_argument("--trust", action="store_true")
        self.command = command
        self.first, self.rest = parser.parse_known_args(arguments)
        self.files = [experiments.resolve(config) for config in self.first.config]
        self.described = [experiments.describe(str(path)) for path in self.files]
        given = self.first.ckpt_path
        self.ckpt_path = None if given is None else find_checkpoint(given)
        self.checkpoint = read_checkpoint(self.ckpt_path) if self.ckpt_path else None
        self.saved = self.checkpoint["dynlearn"]["config"] if self.checkpoint else {}
        if not (self.files or self.saved or self.rest):
            if self.checkpoint:
                raise InputError(f"{given} was saved from Python, with no config; give --config.")
            raise InputError(f"{command} needs --config NAME_OR_PATH, or --ckpt_path FILE.")
        self.folders = [Path(each.folder) for each in self.described if each.folder]
        if self.first.trust and self.saved.get("folder"):
            self.folders.append(Path(str(self.saved["folder"])))
        # What lies beside a stranger's checkpoint must not answer a library's optional import.
        names_code = self.files or self.rest or self.first.trust or self.first.supervisor
        for folder in (*self.folders, Path.cwd()) if names_code else ():
            if str(folder) not in sys.path:
                sys.path.append(str(folder))

    def arguments(self, scratch: Path) -> list[str]:
        """The whole as one command line. The checkpoint's part is a file in `scratch`."""
        layers: list[str] = []
        if self.saved:
            (scratch / "stored.yaml").write_text(yaml.safe_dump(self._stored()), encoding="utf-8")
            layers += ["--config", str(scratch / "stored.yaml")]
        for path in self.files:
            layers += ["--config", str(path)]
        if self.described:
            layers += [f"--experiment.name={self.described[0].name}"]
        if self.folders:  # so that the config, printed or saved elsewhere, still finds them
            layers += [f"--experiment.folder={self.folders[0]}"]
        if self.first.supervisor:
            own = next((each for each in reversed(self.described) if each.supervisors), None)
            layers += experiments.supervisor_options(self.first.supervisor, own)
        return layers + self.rest

    def anchored(self, argument: str, path: Any) -> Any:
        """A data path made absolute: from here or, if it is not here, from beside the config."""
        if not isinstance(path, str):
            return path and [self.anchored(argument, each) for each in path]
        places = [folder / Path(path).expanduser() for folder in (Path.cwd(), *self.folders)]
        found = next((p for p in places if p.exists() or glob.glob(str(p))), None)  # noqa: PTH207
        # A task falls back on the test data in its checkpoint, which would hide a mistyped path.
        typed = any(word.rpartition("=")[2] == path for word in self.rest)
        if found is None and self.saved and typed and self.command != "fit":
            raise MissingDataError(f"There is nothing at {path}; check data.{argument}.")
        return str(found or places[0])

    def changed_buffers(self, now: dict[str, Any]) -> tuple[str, ...]:
        """Names of fixed tensors that are set anew, and that the checkpoint must not undo."""
        if not self.saved:
            return ()
        was, model = self.saved["model"], now["model"]
        rates = now["ensemble"]["lr"]
        if rates and model["lr"] != was.get("lr") and rates == self.saved["ensemble"]["lr"]:
            raise InputError("The checkpoint's rates are in ensemble.lr; set that, not model.lr.")
        before, after = (each["system"].get("init_args", {}) for each in (was, model))
        changed = [name for name in after if name in before and before[name] != after[name]]
        if "topology" in changed:
            raise InputError("A checkpoint's network keeps its topology; drop what changes it.")
        for key, part in (("imperfections", "imperfections"), ("freeze_hidden", "constraints")):
            changed += [part] if was.get(key) != model.get(key) else []
        return tuple(changed)

    def _stored(self) -> dict[str, Any]:
        kept = ["seed_everything", "model", "data", "ensemble"]
        kept += ["trainer"] if self.command == "fit" else []
        stored = {key: self.saved[key] for key in kept if key in self.saved}
        about = {key: self.saved.get(key) for key in ("name", "bar")}
        if not self.first.trust:
            named = trust.texts([experiments.read(path) for path in self.files])
            typed = (word.rpartition("=")[2] for word in self.rest)
            trust.vet(stored, {*named, *typed, self.first.supervisor})
        data = stored.get("data")
        if isinstance(data, dict) and "download" in (own := data.get("init_args") or {}):
            own["download"] = False  # opening a checkpoint is no reason to fetch anything
        return {**stored, "experiment": {k: v and str(v) for k, v in about.items()}}


def find_checkpoint(path: str) -> Path:
    """The file itself, or the newest last.ckpt under a folder."""
    place = Path(path).expanduser()
    if not path or not place.is_dir():  # an unset shell variable does not mean "here"
        return place
    if found := sorted(place.rglob("last.ckpt"), key=lambda each: each.stat().st_mtime_ns):
        return found[-1]
    raise MissingDataError(f"There is no last.ckpt under {path}; name the checkpoint's file.")
