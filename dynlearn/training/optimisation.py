"""The optimizer and its scheduler, from a Learner's settings."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from dynlearn.errors import InputError, require_choice
from dynlearn.learning.optimizer import ContrastiveOptimizer, torch_class
from dynlearn.training.annealing import Annealing
from dynlearn.training.members import AnySystem

Arguments = dict[str, int | float | bool | list[float]]
Scales = dict[str, float | list[float] | list[list[float]]]
OptimizerSetting = str | Callable[..., Optimizer] | None
SchedulerSetting = str | Callable[..., LRScheduler] | None
_ARRAYS = (np.ndarray, np.generic, Tensor)
# What a scheduler keeps of its past, as against its arguments.
_POSITION = ("last_epoch", "_step_count", "_last_lr", "best", "num_bad_epochs", "T_cur")
_RATES = {"base_lrs", "_last_lr"}  # in a scheduler's state
_ADD_MOMENTS = ("momentum", "amsgrad", "centered")  # to an optimizer's state, once they are set


@dataclass
class Optimisation:
    """The Learner's settings of these names.

    Attributes:
        by_epoch: Makes a scheduler that steps after each epoch, as `--lr_scheduler` asks for.
    """

    optimizer: OptimizerSetting
    optimizer_args: Arguments
    scheduler: SchedulerSetting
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
        if "lr" in self.optimizer_args | getattr(self.optimizer, "keywords", {}):
            raise InputError(
                "The learning rate is the model's lr; take it out of the optimizer's arguments."
            )
        self._inner = _factory(torch.optim, Optimizer, self.optimizer, self.optimizer_args)
        self._by_step = _factory(
            torch.optim.lr_scheduler, LRScheduler, self.scheduler, self.scheduler_args
        )
        self.by_epoch: Callable[[Optimizer], Any] | None = None

    def build(self, system: AnySystem, rates: Sequence[float]) -> tuple[ContrastiveOptimizer, Any]:
        """The optimizer, and its scheduler or None."""
        schedule = self.by_epoch or self._by_step
        if self.anneal:
            schedule = functools.partial(Annealing, share=self.anneal)
        try:
            lr = rates if any(rates) else 1.0
            optimizer = ContrastiveOptimizer(system, lr, self._inner, self.scales)
            optimizer.param_groups[0]["lr"] = float(max(rates))  # on a stream it may be zero
            return optimizer, schedule and schedule(optimizer)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            raise InputError(f"{error}; fix optimizer_args or scheduler_args.") from error

    def for_lightning(self, system: AnySystem, rates: Sequence[float]) -> Any:
        """What `configure_optimizers` returns."""
        optimizer, scheduler = self.build(system, rates)
        if scheduler is None:
            return optimizer
        if self.by_epoch:
            when = {"interval": "epoch", "monitor": getattr(scheduler, "monitor", None)}
        else:  # `advance` gives a plateau's scheduler the cost, so Lightning need monitor nothing
            when = {"interval": "step", "reduce_on_plateau": False}  # type: ignore[dict-item]
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **when}}

    def advance(self, scheduler: Any, metric: Any, cost: Tensor) -> None:
        """Step a scheduler. One that waits for a plateau and has no `metric` watches the cost."""
        if metric is None and isinstance(scheduler, ReduceLROnPlateau):
            metric = float(cost.nanmedian())
        try:
            scheduler.step() if metric is None else scheduler.step(metric)
        except (TypeError, ValueError, ArithmeticError) as error:
            name = type(scheduler).__name__
            raise InputError(f"{name} failed ({error}); fix its arguments.") from error

    def settings(self) -> dict[str, Any]:
        """As arguments of a Learner."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def describe(self, system: AnySystem, rates: Sequence[float]) -> dict[str, Any]:
        """What `update_checkpoint` must know of the settings that a checkpoint was made with."""
        names: dict[str, Any] = {
            "optimizer": _name(self.optimizer),
            "scheduler": _name(self._scheduler()),
        }
        names |= {"scheduler_args": getattr(self.by_epoch, "keywords", self.scheduler_args)}
        return self.settings() | names | {"lr": max(rates), "tunables": list(system.tunables())}

    def update_checkpoint(
        self, checkpoint: dict[str, Any], system: AnySystem, rates: Sequence[float]
    ) -> None:
        """Edit a checkpoint so that today's settings win over those that it was made with.

        A rate that a scheduler or a callback has changed goes on in proportion to today's `lr`.
        """
        saved, state = checkpoint["dynlearn"]["optimisation"], checkpoint["optimizer_states"][0]
        today, (optimizer, scheduler) = self.describe(system, rates), self.build(system, rates)
        fresh = optimizer.state_dict()
        old, new = state["param_groups"][0], fresh["param_groups"][0]
        changed = any(saved.get(key, today[key]) != today[key] for key in ("optimizer", "tunables"))
        if changed or any(bool(old.get(key)) != bool(new.get(key)) for key in _ADD_MOMENTS):
            state["state"] = {}
        elif "eps" in old and saved.get("optimizer_args") == today["optimizer_args"]:
            stated = getattr(self.optimizer, "keywords", {})
            new["eps"] = stated.get("eps", old["eps"])  # it may have been chosen at the first step
        same = saved["scheduler"] == today["scheduler"] and (self.anneal or not saved["anneal"])
        if not same or not saved["lr"]:
            checkpoint["lr_schedulers"] = []
        else:

            def scaled(rate: float) -> float:
                return max(rates) if rate == saved["lr"] else rate * (max(rates) / saved["lr"])

            new["lr"] = scaled(old["lr"])
            new_arguments = saved.get("scheduler_args") != self.scheduler_args
            for own in checkpoint["lr_schedulers"]:
                own |= {key: [*map(scaled, own[key])] for key in own.keys() & _RATES}
                if new_arguments:
                    own |= {k: v for k, v in scheduler.state_dict().items() if k not in _POSITION}
            if getattr(scheduler, "cycle_momentum", False):
                new |= {key: old[key] for key in old.keys() & new.keys() & {"momentum", "betas"}}
        state |= fresh | {"state": state["state"]}

    def _scheduler(self) -> Any:
        return Annealing if self.anneal else self.by_epoch or self.scheduler


def _factory(module: Any, base: type, setting: Any, arguments: Arguments) -> Any:
    """A class in torch's `module` by name, a class path, a class or a partial, with arguments."""
    if setting is None:
        return None
    if isinstance(setting, str):
        setting = torch_class(module, base, setting)
    if not callable(setting):
        raise InputError(
            f"The {base.__name__} is a {type(setting).__name__}; give a name, a class or a partial."
        )
    taken = inspect.signature(setting).parameters if arguments else {}
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        for key in arguments:
            require_choice(f"argument of {_name(setting)}", key, list(taken)[1:])
    return functools.partial(setting, **arguments)


def _name(setting: Any) -> str | None:
    while isinstance(setting, functools.partial):
        setting = setting.func
    if setting is None or isinstance(setting, str):
        return setting and setting.rpartition(".")[2]
    return getattr(setting, "__name__", type(setting).__name__)
