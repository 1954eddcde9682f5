"""Lightning's TensorBoardLogger, with a run's layout, and with a plainer way to its file.

torch's SummaryWriter makes the events, but we append them to the file ourselves. torch would do
that from a thread, which on a full disk can leave the run waiting for ever; here a full disk costs
the curves and nothing else. Its checksum, in pure Python, would also slow a small run by a fifth.
"""

import contextlib
import os
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import google_crc32c
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event
from torch.utils.tensorboard import FileWriter, SummaryWriter

from dynlearn.training.history import History, summarise
from dynlearn.training.hparams import end_summary, start_summary
from dynlearn.training.layout import layout_summary, overview_tags


class Board(TensorBoardLogger):
    """Logs one run into `folder` itself.

    Args:
        folder: No other run's; TensorBoard shows a folder as one run, with its first settings.
        columns: Further cells of the run's row in the HParams tab, such as `{"Experiment": "lag"}`.
        step: Log all at this step, as for a checkpoint's scores. Lightning would count from 0, and
            TensorBoard erases a curve when a point arrives for an earlier step.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        columns: Mapping[str, float | str] | None = None,
        step: int | None = None,
    ) -> None:
        super().__init__(Path(folder), name="", version="", default_hp_metric=False)
        self._columns, self._step = dict(columns or {}), step
        self._begun = False
        self._tags: dict[str, None] = {}  # in the order of their first points
        self._copies: dict[tuple[str, ...], dict[str, str]] = {}  # by the tags logged together

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._experiment is None:
            self._experiment = _Summaries(self.log_dir)
        return self._experiment

    @rank_zero_only
    def begin(self, columns: Mapping[str, float | str], history: History) -> None:
        """Write the run's row and layout, and a resumed run's overview so far. It acts once."""
        if self._begun:
            return
        self._begun, writer = True, self.experiment._get_file_writer()
        writer.add_summary(start_summary({**columns, **self._columns}))
        for tag, copy in overview_tags(history.curves).items():
            for step, *values in history.curves[tag]:
                if median := summarise({copy: values}):
                    self._write({copy: median[copy]}, {}, int(step))
        writer.add_summary(layout_summary(self._tags))

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        """As one event, since each costs as much as several small updates."""
        step = step if self._step is None else self._step
        if (copies := self._copies.get(tags := tuple(metrics))) is None:
            copies = self._meet(tags)
        if not all(type(value) is float for value in metrics.values()):
            super().log_metrics({**metrics, **{copies[t]: metrics[t] for t in copies}}, step)
        elif metrics:
            self._write(metrics, copies, step)

    @rank_zero_only
    def finalize(self, status: str) -> None:
        if self._begun:
            self.experiment._get_file_writer().add_summary(end_summary(status == "success"))
        super().finalize(status)

    def at_once(self) -> contextlib.AbstractContextManager[None]:
        """Write what is logged within this block at its end, since each write opens the file."""
        writer = self.experiment._get_file_writer()
        return writer.at_once() if isinstance(writer, _Events) else contextlib.nullcontext()

    def save(self) -> None:
        """The run's config.yaml already has what hparams.yaml would."""

    def _meet(self, tags: tuple[str, ...]) -> dict[str, str]:
        """Give new tags their charts. A later `test` leaves the training's layout as it is."""
        self._copies[tags] = overview_tags(tags)
        self._tags |= dict.fromkeys(tags)
        if self._begun:
            self.experiment._get_file_writer().add_summary(layout_summary(self._tags))
        return self._copies[tags]

    def _write(
        self, metrics: Mapping[str, float], copies: dict[str, str], step: int | None
    ) -> None:
        add = (event := Event()).summary.value.add
        for name, value in metrics.items():
            add(tag=name, simple_value=value)
        for name in copies:
            add(tag=copies[name], simple_value=metrics[name])
        (self._experiment or self.experiment)._get_file_writer().add_event(event, step)


class _Summaries(SummaryWriter):
    _events: Any = None  # it outlasts `close`, so that a full disk is reported once

    def _get_file_writer(self) -> Any:
        self._events = self._events or _Events(self.log_dir)
        self.file_writer: Any = self._events
        self.all_writers: Any = self.all_writers or {}  # those that `add_scalars` opens
        return self.file_writer


class _Events(FileWriter):
    def __init__(self, folder: str) -> None:
        # TensorBoard reads a folder's files in the order of their names, also within one second.
        name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
        self.path, self._broken = Path(folder, name), False
        self._waiting: list[bytes] | None = None
        with contextlib.suppress(OSError):  # the first event then fails, and says so
            self.path.parent.mkdir(parents=True, exist_ok=True)
        self.add_event(Event(file_version="brain.Event:2"))

    def add_event(self, event: Any, step: Any = None, walltime: float | None = None) -> None:
        event.wall_time, event.step = walltime or time.time(), int(step or 0)
        data = event.SerializeToString()
        record = _with_checksum(len(data).to_bytes(8, "little")) + _with_checksum(data)
        if self._waiting is None:
            self._append(record)
        else:
            self._waiting.append(record)

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        records = self._waiting = []
        try:
            yield
        finally:
            self._waiting = None
            self._append(b"".join(records))

    def _append(self, record: bytes) -> None:
        try:
            if record and not self._broken:
                with self.path.open("ab", buffering=0) as file:
                    while record:
                        record = record[file.write(record) :]
        except OSError as error:
            self._broken = True  # nothing can be read after a record that was cut short
            warnings.warn(f"TensorBoard's curves end here ({error.strerror}).", stacklevel=2)

    def get_logdir(self) -> str:
        return str(self.path.parent)


def _with_checksum(data: bytes) -> bytes:
    """Append the masked CRC-32C that TensorBoard's files have after each part of a record."""
    crc = google_crc32c.value(data)
    return data + (((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32).to_bytes(4, "little")
