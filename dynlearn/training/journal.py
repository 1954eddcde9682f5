"""Where a run's measurements go: into its history, and to the trainer's loggers."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger

from dynlearn.training.history import History, summarise

_SHOWN = ("seed_everything", "model", "data")


class Journal:
    def __init__(self, history: History, loggers: Sequence[Logger], config: dict[str, Any]) -> None:
        self.history, self.loggers = history, loggers
        self._settings = {key: value for key, value in config.items() if key in _SHOWN}
        self._clipped: list[float] = []
        self._cost: float | None = None
        self.clipped_last = False

    def record(self, step: int, values: Mapping[str, Sequence[float]]) -> dict[str, float]:
        """Take one value for each member under each name; the loggers get their summary."""
        self.history.add(step, values)
        summary = summarise(values)
        self.log(step, summary)
        return summary

    def log(self, step: int, values: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(values, step)

    def note_clipping(self, clipped: Sequence[bool]) -> None:
        self.clipped_last = any(clipped)
        self._clipped.append(sum(clipped) / len(clipped))

    def progress(self, step: int, costs: Sequence[float], lr: float) -> None:
        """The cost, the learning rate, and the share of updates clipped since the last time."""
        self.history.add(step, values := {"train/cost": costs})
        summary, others = summarise(values), {"train/lr": lr}
        if self._clipped:
            others["train/clipped"] = sum(self._clipped) / len(self._clipped)
        self.log(step, summary | others)
        self._clipped, self._cost = [], summary.get("train/cost", self._cost)
        for logger in self.loggers if self._settings else ():
            if isinstance(logger, TensorBoardLogger):  # which shows no settings without a metric
                logger.log_hyperparams(self._settings, summary, step)
            else:
                logger.log_hyperparams(self._settings)
        self._settings = {}

    def take_cost(self) -> float | None:
        """The cost that was last logged, if there is a new one."""
        cost, self._cost = self._cost, None
        return cost
