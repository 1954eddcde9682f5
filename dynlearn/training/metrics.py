"""Where a run's measurements go: into its history, and to the trainer's loggers.

They wait until `flush`, in order. Between small updates this code would have left the processor's
cache each time, and take several times as long.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from dynlearn.training.board import Board
from dynlearn.training.history import History, by_name, summarise
from dynlearn.training.hparams import columns_of, config_settings
from dynlearn.training.layout import COST

__all__ = ["COST", "MetricsLog", "begin_boards", "log_test_scores"]

Values = Mapping[str, Sequence[float]]  # one for each member, under each name


def begin_boards(learner: Any) -> None:
    """Tell each Board of a Learner's trainer which run it logs, unless it has been told."""
    for logger in learner.trainer.loggers:
        if isinstance(logger, Board):
            logger.begin(columns_of(learner), learner.history)


def log_test_scores(learner: Any, scores: Sequence[Mapping[str, float]]) -> None:
    """After training, add `test/METRIC` to the run's curves, as `dynlearn test` would.

    Args:
        learner: A Learner that its trainer has just fitted.
        scores: Each member's metrics, as `learner.score("test")` returns them.
    """
    summary = {name: float(value) for name, value in summarise(by_name(scores, "test/")).items()}
    for logger in learner.trainer.loggers if summary else ():
        logger.log_metrics(summary, learner.global_step)
        logger.finalize("success")  # the trainer has done so already, and will not flush again


class MetricsLog:
    """Keeps the measurements of a Learner whose training starts now."""

    def __init__(self, learner: Any) -> None:
        self.history: History = learner.history
        self.loggers: Sequence[Logger] = learner.trainer.loggers
        begin_boards(learner)
        self._settings = config_settings(learner.config)  # for the other loggers
        self._waiting = deque[tuple[Any, ...]]()
        self._latest: dict[str, float] = {}
        self._clipped = self._updates = 0

    def scores(self, step: int, values: Values) -> None:
        self._waiting.append((self._scores, step, values))

    def measurement(self, step: int, compute: Callable[[], Values]) -> None:
        self._waiting.append((self._measurement, step, compute))

    def log(self, step: int, values: dict[str, float]) -> None:
        """For the loggers alone."""
        self._waiting.append((self._log, step, values))

    def count_clipped(self, clipped: np.ndarray) -> None:
        """Take note of some updates, each with a row that says which members were clipped."""
        self._clipped += clipped.tobytes().count(1)
        self._updates += clipped.size

    def progress(self, step: int, costs: Sequence[float], lr: float) -> None:
        """The cost, the learning rate, and the share of updates clipped since the last time."""
        others = {"train/lr": lr}
        if self._updates:
            others["train/clipped"] = self._clipped / self._updates
        self._clipped = self._updates = 0
        self._waiting.append((self._progress, step, costs, others))

    def flush(self) -> dict[str, float]:
        """Write what waits. Returns the latest of the costs and scores in it, for callbacks."""
        with contextlib.ExitStack() as boards:
            for logger in self.loggers if self._waiting else ():
                if isinstance(logger, Board):
                    boards.enter_context(logger.at_once())
            while self._waiting:
                write, *arguments = self._waiting.popleft()
                write(*arguments)
        latest, self._latest = self._latest, {}
        return latest

    def _scores(self, step: int, values: Values) -> None:
        self._latest |= self._record(step, values)

    def _measurement(self, step: int, compute: Callable[[], Values]) -> None:
        self._record(step, compute())

    def _progress(self, step: int, costs: Sequence[float], others: dict[str, float]) -> None:
        summary = self._record(step, {COST: costs}, others)
        if COST in summary:
            self._latest[COST] = summary[COST]
        for logger in self.loggers if self._settings else ():
            if isinstance(logger, Board):
                continue
            if isinstance(logger, TensorBoardLogger):  # which shows no settings without a metric
                logger.log_hyperparams(self._settings, summary, step)
            else:
                logger.log_hyperparams(self._settings)
        self._settings = {}

    def _record(
        self, step: int, values: Values, others: dict[str, float] | None = None
    ) -> dict[str, float]:
        """The history gets each member's values, and the loggers their summary."""
        self.history.add(step, values)
        summary = summarise(values)
        self._log(step, summary | (others or {}))
        return summary

    def _log(self, step: int, values: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(values, step)
