"""TensorBoard's files, written so that a full disk costs the curves and nothing else.

TensorBoard's own writer is a thread, which on a full disk prints a traceback and can leave the run
waiting for it. Writing in place is also cheaper.
"""

import os
import time
import uuid
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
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

    def save(self) -> None:
        """The run's config.yaml already has what hparams.yaml would."""


class _Summaries(SummaryWriter):
    file_writer: Any
    all_writers: Any

    def _get_file_writer(self) -> Any:
        if self.file_writer is None:
            self.file_writer = _Events(self.log_dir)
            self.all_writers = {self.log_dir: self.file_writer}
        return self.file_writer


class _Events(FileWriter):
    def __init__(self, folder: str) -> None:
        self.path = Path(folder, f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}")
        self._records: Any = None
        self._broken = False

    def add_event(self, event: Any, step: Any = None, walltime: float | None = None) -> None:
        if self._broken:
            return
        event.wall_time, event.step = walltime or time.time(), int(step or 0)
        try:
            if self._records is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._records = RecordWriter(self.path.open("ab", buffering=0))
                first = Event(wall_time=event.wall_time, file_version="brain.Event:2")
                self._records.write(first.SerializeToString())
            self._records.write(event.SerializeToString())
        except OSError as error:
            self._broken = True  # nothing can be read after a record that was cut short
            warnings.warn(f"TensorBoard's curves end here ({error.strerror}).", stacklevel=2)

    def get_logdir(self) -> str:
        return str(self.path.parent)

    def flush(self) -> None:
        """Nothing is buffered."""

    def close(self) -> None:
        if self._records is not None:
            self._records.close()
            self._records = None
