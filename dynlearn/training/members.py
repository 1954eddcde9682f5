"""One system or an ensemble, seen alike. No other module of `training` tells the two apart."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import REMEDY, DivergenceError, InputError
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import members_of, unstack
from dynlearn.tasks import Task, TaskEnsemble

AnySystem = System | Ensemble


class Members:
    """A view of `system` as a list of systems. `module` holds the tensors of them all."""

    def __init__(self, system: AnySystem) -> None:
        self.system = system
        self.module, count = unstack(system)
        self.count, self.shape = count or 1, (count,) if count else ()

    @staticmethod
    def stack(systems: Sequence[System]) -> AnySystem:
        return Ensemble(systems)

    def __getitem__(self, index: int) -> System:
        return self.system[index] if isinstance(self.system, Ensemble) else self.system

    def select(self, tensors: Mapping[str, Tensor], index: int) -> dict[str, Tensor]:
        """One member's part of tensors that are shaped as the parameters."""
        return {name: w[index] if self.shape else w for name, w in tensors.items()}

    def tasks(self, data: Any) -> list[Task]:
        """Each member's task; none if `data` is not made of tasks."""
        if not isinstance(data, TaskEnsemble):
            return [data] * self.count if isinstance(data, Task) else []
        if (count := len(data.tasks)) != self.count:
            raise InputError(f"There are {count} tasks for {self.count} systems; match them.")
        return data.tasks

    def freeze(self, name: str, masks: Sequence[Tensor]) -> None:
        for member, mask in zip(members_of(self.system), masks, strict=True):
            member.freeze(name, mask)
        if self.shape:
            self.module.freeze(name, torch.stack(list(masks)))

    def restore(self, values: Mapping[str, Tensor], index: int) -> None:
        tunables, own = self[index].tunables(), self.select(values, index)
        for name in own.keys() & tunables.keys():
            tunables[name].data.copy_(own[name])

    def skip(self, stopped: Sequence[int]) -> None:
        """Tell the solver which members it need not run."""
        if isinstance(self.system, Ensemble):
            self.system.stopped_members = tuple(stopped)

    def reason(self, error: DivergenceError) -> str:
        """Why a member failed, for an ensemble to go on without it. One system cannot go on."""
        if not self.shape:
            raise error
        return str(error).split(";")[0]


class Failures:
    """The members that diverged, and the last parameters from which a whole update was made.

    It is the update before a divergence that does the harm, so `last_good` is one step behind.
    """

    def __init__(self) -> None:
        self.reasons: dict[int, str] = {}
        self.last_good: dict[str, Tensor] = {}

    def stop(
        self, members: Members, optimizer: ContrastiveOptimizer, step: int, reasons: dict[int, str]
    ) -> None:
        """Stop the members that have just diverged, at their last good parameters."""
        for index in (new := sorted(reasons.keys() - self.reasons.keys())):
            self.reasons[index] = f"At step {step}: {reasons[index]}"
            members.restore(self.last_good, index)
            optimizer.stop(index)
        if len(self.reasons) == members.count:
            reason = reasons[new[0]]
            advice = "" if reason.endswith(".") else f"; {REMEDY}."  # a sentence has its own
            raise DivergenceError(f"Every member diverged. {reason}{advice}")

    def go_back(self, members: Members) -> None:
        """After a divergence of one system. An ensemble's members go back as they are stopped."""
        if not members.shape:
            members.restore(self.last_good, 0)
