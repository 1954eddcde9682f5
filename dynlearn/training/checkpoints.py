"""The checkpoint file: plain values and tensors, versioned, and written whole or not at all."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from dynlearn._files import atomic_write
from dynlearn.errors import DynlearnError, InputError, MissingDataError

FORMAT = 1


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


def _require_whole(checkpoint: dict[str, Any]) -> None:
    own = checkpoint["dynlearn"]
    json.dumps(own["config"])  # plain values only
    parts = [own[key] for key in ("config", "history", "optimisation", "failed")]
    if own["config"]:
        parts += [own["config"]["model"], own["config"].get("trainer", {})]
    if not (
        all(isinstance(part, dict) for part in parts)
        and "goal" in own
        and {"curves", "snapshots", "sums", "goal_step"} <= own["history"].keys()
        and all(isinstance(value, Tensor) for value in checkpoint["state_dict"].values())
    ):
        raise ValueError("A part is missing.")


class AtomicCheckpointIO(TorchCheckpointIO):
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
