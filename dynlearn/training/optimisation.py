"""The optimizer and its schedule, from a config's plain values."""

import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.optim import lr_scheduler

from dynlearn.errors import InputError, require_choice
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.systems import Ensemble, System

Arguments = dict[str, int | float | bool | list[float]]


@dataclass
class Optimisation:
    """Classes are named within torch.optim, so that a checkpoint never names code to import."""

    optimizer: str | None
    optimizer_args: Arguments
    scheduler: str | None
    scheduler_args: Arguments
    anneal: float

    def __post_init__(self) -> None:
        if not 0 <= self.anneal <= 1 or (self.anneal and self.scheduler):
            raise InputError("anneal is a share of the run, 0 to 1, and goes without a scheduler.")
        if self.optimizer_args and not self.optimizer:
            self.optimizer = "SGD"
        self._inner = _named(
            torch.optim, torch.optim.Optimizer, self.optimizer, self.optimizer_args
        )
        self._schedule = _named(
            lr_scheduler, lr_scheduler.LRScheduler, self.scheduler, self.scheduler_args
        )

    def build(self, system: System | Ensemble, rates: Sequence[float]) -> tuple[Any, Any]:
        optimizer = ContrastiveOptimizer(system, rates, self._inner)
        return optimizer, self._schedule and self._schedule(optimizer)

    def factor(self, step: int, steps: int) -> float:
        """1, and then a straight line to 0 over the last `anneal` of the run."""
        if not self.anneal:
            return 1.0
        if steps < 0:
            raise InputError("anneal needs to know the run's length; set trainer.max_steps.")
        return min(1.0, (steps - step) / (self.anneal * steps))

    def describe(self, rates: Sequence[float]) -> dict[str, Any]:
        return {"optimizer": self.optimizer, "scheduler": self.scheduler, "lr": max(rates)}

    def carry_over(
        self, checkpoint: dict[str, Any], system: System | Ensemble, rates: Sequence[float]
    ) -> None:
        """Edit a checkpoint so that today's settings win over those that it was made with."""
        if not checkpoint.get("optimizer_states"):
            return
        saved, state = checkpoint["dynlearn"]["optimisation"], checkpoint["optimizer_states"][0]
        fresh = self.build(system, rates)[0].state_dict()
        same_schedule = saved["scheduler"] == self.scheduler
        if saved["optimizer"] != self.optimizer or not same_schedule:
            state["param_groups"], checkpoint["lr_schedulers"] = fresh["param_groups"], []
            state["state"] = state["state"] if saved["optimizer"] == self.optimizer else {}
            return
        scale = max(rates) / saved["lr"]
        for group in state["param_groups"]:
            group |= {key: group[key] * scale for key in group.keys() & {"lr", "initial_lr"}}
            group |= self.optimizer_args
        for schedule in checkpoint.get("lr_schedulers", []):
            for key in schedule.keys() & {"base_lrs", "_last_lr"}:
                schedule[key] = [rate * scale for rate in schedule[key]]
            numbers = {k: v for k, v in self.scheduler_args.items() if not isinstance(v, list)}
            schedule |= {key: value for key, value in numbers.items() if key in schedule}


def _named(module: Any, base: type, name: str | None, arguments: Arguments) -> Any:
    if name is None:
        return None
    kinds = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    kinds = {
        k: v for k, v in kinds.items() if issubclass(v, base) and v is not base and k[0] != "_"
    }
    require_choice(base.__name__, name, kinds)
    for key in arguments:
        require_choice(
            f"argument of {name}", key, list(inspect.signature(kinds[name]).parameters)[1:]
        )
    return functools.partial(kinds[name], **arguments)
