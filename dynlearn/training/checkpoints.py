"""The checkpoint file: plain values and tensors, versioned, and written whole or not at all."""

import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from dynlearn._files import PathLike, atomic_write
from dynlearn.errors import DynlearnError, InputError, MissingDataError
from dynlearn.training.description import Description
from dynlearn.training.rebuilding import PYTHON_CLASS

FORMAT = 1
_VERSION = re.compile(r"\bversion_(\d+)\b")


def find_checkpoint(path: PathLike) -> Path:
    """Return a file's own path, or for a folder the checkpoint of the newest run under it.

    Copying a folder may change its files' dates, so those are not used. Of one experiment, the
    newest run has the highest version. Between experiments, each checkpoint says when it was saved.
    """
    place = Path(path).expanduser()
    if not path or not place.is_dir():  # an unset shell variable does not mean "here"
        return place
    in_order = sorted(place.rglob("last.ckpt"), key=lambda f: [*map(int, _VERSION.findall(str(f)))])
    found = [*{_VERSION.sub("", str(file)): file for file in in_order}.values()]
    if not found:
        raise MissingDataError(f"There is no last.ckpt under {path}; name the checkpoint's file.")
    # After a divergence, last.ckpt is only the last periodic save.
    found = [good if (good := f.with_name("last_good.ckpt")).is_file() else f for f in found]
    if len(found) == 1:
        return found[0]
    times = {file: read_checkpoint(file)["dynlearn"].get("saved_at") for file in found}
    if not all(isinstance(time, float) for time in times.values()):
        raise InputError(
            f"{path} holds several experiments, whose checkpoints do not say which is the newest; "
            f"name one, such as {found[0].parent} or {found[1].parent}."
        )
    return max(found, key=times.__getitem__)


def description_in(checkpoint: dict[str, Any]) -> Description:
    return Description.from_dict(checkpoint["dynlearn"]["config"])


def read_checkpoint(path: str | os.PathLike[str] | IO[bytes]) -> dict[str, Any]:
    """Load a checkpoint without running anything in it."""
    if isinstance(path, str | os.PathLike) and not Path(path).is_file():
        raise MissingDataError(f"There is no checkpoint at {path}; fit prints where it saves them.")
    try:
        # torch.load does not look at the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        if not isinstance(path, str | os.PathLike):
            path.seek(0)
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = int(dict(checkpoint)["dynlearn"]["format"])
        if version <= FORMAT:
            _migrate(checkpoint["dynlearn"])
            _require_whole(checkpoint)
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or is not a dynlearn checkpoint; use another, such as "
            "previous.ckpt beside it."
        ) from error
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this dynlearn reads up to {FORMAT}; upgrade it."
        )
    return checkpoint


def earlier_defaults(data: Any) -> dict[str, Any]:
    """The arguments that give a task, as an earlier release saved it, the meaning that it had.

    A saved task lists all its arguments. If it is one on tables and lacks `at_samples`, the lines
    between its samples were scored.
    """
    if not isinstance(data, dict) or not isinstance(saved := data.get("init_args"), dict):
        return {}
    tanks = str(data.get("class_path")).endswith(".CascadedTanksDataModule") and "url" in saved
    tables = saved.keys() >= {"files", "targets", "settle", "decimal", "delimiter", "encoding"}
    return {"at_samples": False} if (tanks or tables) and "at_samples" not in saved else {}


def _migrate(own: dict[str, Any]) -> None:
    """Bring the `dynlearn` entry of an earlier release's checkpoint to today's form, in place.

    Those releases left `config` empty for a Learner that was built in Python. Its settings lay in
    `optimisation` and, from the second release on, in `description`.
    """
    old = own.pop("description", {})
    if "system" in old:
        old["system"]["name"] = old["system"].pop("class")
        own["system"] = old["system"]
    if own["config"]:
        if unsaid := earlier_defaults(data := own["config"].get("data")):
            data["init_args"] |= unsaid
        return
    model = {name: value for name, value in own["optimisation"].items() if name != "tunables"}
    model["system"] = {PYTHON_CLASS: old["system"]["name"] if old else "YourSystem"}
    model |= {"goal": own["goal"], "clip": old.get("clip")}
    for name in ("solver", "scorer") if old else ():
        model[name] = old[name] | {"method": old[name]["method"] or {PYTHON_CLASS: "its scheme"}}
    if supervisor := old.get("supervisor"):
        name, arguments = supervisor["class"], supervisor["arguments"]
        model["supervisor"] = {"class_path": f"dynlearn.{name}", "init_args": arguments}
        if arguments is None or "device" in arguments:
            model["supervisor"] = {PYTHON_CLASS: name}
    own["config"] = {"model": model}


def _require_whole(checkpoint: dict[str, Any]) -> None:
    own, description = checkpoint["dynlearn"], description_in(checkpoint)
    json.dumps(own["config"])  # plain values only
    parts = [own[key] for key in ("history", "optimisation", "failed")]
    parts += [description.model, description.trainer]
    if not (
        all(isinstance(part, dict) for part in parts)
        and "goal" in own
        and {"curves", "snapshots", "sums", "goal_step"} <= own["history"].keys()
        and all(isinstance(value, Tensor) for value in checkpoint["state_dict"].values())
    ):
        raise ValueError("A part is missing.")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Replaces a checkpoint only with a whole one, and runs nothing in those that it reads."""

    def __init__(self, remedy: str = "make room, and resume with --ckpt_path") -> None:
        super().__init__()
        self.remedy = remedy

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        try:
            with atomic_write(path) as file:
                file.write(content.getbuffer())
        except OSError as error:
            raise DynlearnError(
                f"Cannot write {path} ({error.strerror}). Earlier checkpoints are whole: "
                f"{self.remedy}."
            ) from error

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)
