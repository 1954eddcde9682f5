"""The optimizer and its schedule, from a config's plain values."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.optim import lr_scheduler

from dynlearn.errors import InputError, require_choice
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.training.members import AnySystem

Arguments = dict[str, int | float | bool | list[float]]
Scales = dict[str, float | list[float] | list[list[float]]]
_ARRAYS = (np.ndarray, np.generic, Tensor)
_NEED_A_BACKWARD = ("LBFGS", "SparseAdam")
_MIX_ENTRIES = ("Adafactor", "Muon")
# What a scheduler keeps of its past, as against its arguments.
_POSITION = ("last_epoch", "_step_count", "_last_lr", "best", "num_bad_epochs", "T_cur")


@dataclass
class Optimisation:
    """Classes are named within torch.optim, so that a checkpoint never names code to import."""

    optimizer: str | None
    optimizer_args: Arguments
    scheduler: str | None
    scheduler_args: Arguments
    anneal: float
    scales: Scales | None = None

    def __post_init__(self) -> None:
        # A checkpoint that held one of NumPy's numbers could not be opened.
        for name in ("optimizer_args", "scheduler_args", "anneal", "scales"):
            own = apply_to_collection(getattr(self, name), _ARRAYS, lambda each: each.tolist())
            setattr(self, name, own)
        if not 0 <= self.anneal <= 1 or (self.anneal and self.scheduler):
            raise InputError("anneal is a share of the run, 0 to 1, and goes without a scheduler.")
        if self.optimizer_args and not self.optimizer:
            self.optimizer = "SGD"
        if self.scheduler_args and not self.scheduler:
            raise InputError("scheduler_args is given without a scheduler; name one.")
        if "lr" in self.optimizer_args:
            raise InputError("The learning rate is the model's lr; take it out of optimizer_args.")
        if self.optimizer in _NEED_A_BACKWARD:
            raise InputError(f"{self.optimizer} cannot take a local rule's update; try Adam.")
        self._inner = _torch_class(
            torch.optim, torch.optim.Optimizer, self.optimizer, self.optimizer_args
        )
        self._schedule = _torch_class(
            lr_scheduler, lr_scheduler.LRScheduler, self.scheduler, self.scheduler_args
        )

    def build(self, system: AnySystem, rates: Sequence[float]) -> tuple[Any, Any]:
        if len(rates) > 1 and self.optimizer in _MIX_ENTRIES:
            raise InputError(f"{self.optimizer} would mix an ensemble's members; try Adam.")
        try:
            lr = rates if any(rates) else 1.0
            optimizer = ContrastiveOptimizer(system, lr, self._inner, self.scales)
            optimizer.param_groups[0]["lr"] = float(max(rates))  # on a stream it may be zero
            return optimizer, self._schedule and self._schedule(optimizer)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            raise InputError(f"{error}; mend optimizer_args or scheduler_args.") from error

    def advance(self, schedule: Any, cost: Tensor) -> None:
        try:
            if isinstance(schedule, lr_scheduler.ReduceLROnPlateau):
                schedule.step(float(cost.nanmedian()))
            else:
                schedule.step()
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"{self.scheduler} failed ({error}); mend scheduler_args.") from error

    def factor(self, step: int, steps: int) -> float:
        """1, and then a straight line to 0 over the last `anneal` of the run."""
        if not self.anneal:
            return 1.0
        if steps < 0:
            raise InputError("anneal needs to know the run's length; set trainer.max_steps.")
        return min(1.0, (steps - step) / (self.anneal * steps))

    def rates(self, rate: float, first: int, count: int, steps: int) -> list[float]:
        """The learning rates of `count` updates from `first` on."""
        if self.factor(first + count - 1, steps) == 1:
            return [rate] * count
        return [rate * self.factor(step, steps) for step in range(first, first + count)]

    def settings(self) -> dict[str, Any]:
        """As arguments of a Learner."""
        return dataclasses.asdict(self)

    def describe(self, system: AnySystem, rates: Sequence[float]) -> dict[str, Any]:
        return {**self.settings(), "lr": max(rates), "tunables": list(system.tunables())}

    def update_checkpoint(
        self, checkpoint: dict[str, Any], system: AnySystem, rates: Sequence[float]
    ) -> None:
        """Edit a checkpoint so that today's settings win over those that it was made with."""
        saved, state = checkpoint["dynlearn"]["optimisation"], checkpoint["optimizer_states"][0]
        optimizer, schedule = self.build(system, rates)
        fresh = optimizer.state_dict()
        old, new = state["param_groups"][0], fresh["param_groups"][0]
        names = list(system.tunables())
        if saved["optimizer"] != self.optimizer or saved.get("tunables", names) != names:
            state["state"] = {}
        if saved["scheduler"] == self.scheduler and schedule is not None and saved["lr"]:
            # The schedule goes on from where it was, in proportion to the new rate.
            scale, own = max(rates) / saved["lr"], checkpoint["lr_schedulers"][0]
            new["lr"] = old["lr"] * scale
            for key in own.keys() & {"base_lrs", "_last_lr"}:
                own[key] = [rate * scale for rate in own[key]]
            if saved.get("scheduler_args") != self.scheduler_args:
                own |= {k: v for k, v in schedule.state_dict().items() if k not in _POSITION}
            if getattr(schedule, "cycle_momentum", False):
                new |= {key: old[key] for key in old.keys() & new.keys() & {"momentum", "betas"}}
        else:
            checkpoint["lr_schedulers"] = []
        state |= {"param_groups": [new], "ratios": fresh["ratios"]}


def _torch_class(module: Any, base: type, name: str | None, arguments: Arguments) -> Any:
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
