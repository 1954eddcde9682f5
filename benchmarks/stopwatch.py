"""Timing the training loop of a `dynlearn fit` that runs in another process."""

import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback


class Stopwatch(Callback):
    """Writes to `path` the seconds from the first epoch's start to the last one's end.

    It has no hook for a step, with which `fit` would make its updates one at a time.
    """

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self.start: float | None = None
        self.end = 0.0

    def on_train_epoch_start(self, *_: Any) -> None:
        self.start = self.start or time.perf_counter()

    def on_train_epoch_end(self, *_: Any) -> None:
        self.end = time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        self.path.write_text(repr(self.end - (self.start or self.end)))
