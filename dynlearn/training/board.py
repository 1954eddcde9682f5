"""TensorBoard's files, written so that a full disk costs the curves and nothing else.

torch's SummaryWriter makes the events, but not the file: it writes from a thread, which on a full
disk prints a traceback and can leave the run waiting. A test of the full disk pins this.
"""

import os
import time
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import google_crc32c
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event
from torch.utils.tensorboard import FileWriter, SummaryWriter


class Board(TensorBoardLogger):
    """Logs into `folder` itself."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__(Path(folder), name="", version="", default_hp_metric=False)

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._experiment is None:
            self._experiment = _Summaries(self.log_dir)
        return self._experiment

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        """As one event, since each costs as much as several small updates."""
        if not all(type(value) is float for value in metrics.values()):
            super().log_metrics(metrics, step)
        elif metrics:
            add = (event := Event()).summary.value.add
            for name, value in metrics.items():
                add(tag=name, simple_value=value)
            (self._experiment or self.experiment)._get_file_writer().add_event(event, step)

    def save(self) -> None:
        """The run's config.yaml already has what hparams.yaml would."""


class _Summaries(SummaryWriter):
    def _get_file_writer(self) -> Any:
        self.file_writer: Any = self.file_writer or _Events(self.log_dir)
        self.all_writers: Any = self.all_writers or {}  # those that `add_scalars` opens
        return self.file_writer


class _Events(FileWriter):
    def __init__(self, folder: str) -> None:
        self.path = Path(folder, f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}")
        self._broken = False
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.add_event(Event(file_version="brain.Event:2"))

    def add_event(self, event: Any, step: Any = None, walltime: float | None = None) -> None:
        event.wall_time, event.step = walltime or time.time(), int(step or 0)
        data = event.SerializeToString()
        record = _checked(len(data).to_bytes(8, "little")) + _checked(data)
        try:
            if not self._broken:
                with self.path.open("ab", buffering=0) as file:
                    while record:
                        record = record[file.write(record) :]
        except OSError as error:
            self._broken = True  # nothing can be read after a record that was cut short
            warnings.warn(f"TensorBoard's curves end here ({error.strerror}).", stacklevel=2)

    def get_logdir(self) -> str:
        return str(self.path.parent)


def _checked(data: bytes) -> bytes:
    """With the record format's masked CRC-32C. TensorBoard's own goes byte by byte, in Python."""
    crc = google_crc32c.value(data)
    return data + (((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32).to_bytes(4, "little")
