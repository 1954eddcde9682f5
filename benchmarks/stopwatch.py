"""Timing the training loop inside a real `fit`."""

import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer


class Stopwatch(Callback):
    """Writes to `path` the seconds from the start of update `skip` to the end of the last one."""

    def __init__(self, path: str, skip: int = 0) -> None:
        self.path, self.skip, self.start = Path(path), skip, 0.0

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == self.skip:
            self.start = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            self.path.write_text(repr(time.perf_counter() - self.start))
