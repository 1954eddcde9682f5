"""A shipped experiment as something to time, and dynlearn's update on it."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

import dynlearn
from dynlearn.runs import Config
from dynlearn.runs.building import Setup
from dynlearn.tasks import AudioMNISTDataModule
from dynlearn.tasks.features import RATE
from dynlearn.training import Learner

Arrays = dict[str, np.ndarray]
_BEFORE_CHAOS = 20.0  # a duration over which rounding has not yet grown


@dataclasses.dataclass
class Workload:
    """An untrained learner, and the trial of each update."""

    name: str
    learner: Learner
    trial: Callable[[int], dynlearn.Trial]
    random_features: bool = False

    @classmethod
    def load(
        cls,
        name: str,
        audio: str | None = None,
        speaker: int | None = None,
        options: Sequence[str] = (),
    ) -> "Workload":
        learner = Setup(Config.parse(["--config", name, *options])).learner
        task = learner.tasks[0]
        if not isinstance(task, AudioMNISTDataModule):
            return cls(name, learner, task.trial)
        if audio is None:
            _invent_features(task)
        else:
            task.root, task.speaker = audio, speaker or task.speaker
        return cls(name, learner, task.trial, random_features=audio is None)

    def comparable(self) -> "Workload":
        """Itself; or, if it is chaotic, a run so short that two right answers still agree."""
        if not isinstance(self.learner.system, dynlearn.LotkaVolterra):
            return self
        short = self.trial(0).replace(duration=_BEFORE_CHAOS)
        return dataclasses.replace(self, trial=lambda _: short)


class Contender(abc.ABC):
    """One way to make a workload's learning update. It owns its copy of the parameters."""

    @abc.abstractmethod
    def update(self, trial: dynlearn.Trial) -> Any:
        """Both runs, the rule, the step and the constraints, all finished. Returns the cost."""

    @abc.abstractmethod
    def reset(self) -> None:
        """Go back to the untrained parameters."""

    @abc.abstractmethod
    def state(self) -> Arrays:
        """The parameters, and Adam's mean update, whose scale its steps do not show."""


class Dynlearn(Contender):
    def __init__(self, workload: Workload, **solver: Any) -> None:
        learner = workload.learner
        self.system = copy.deepcopy(learner.system)
        self.supervisor, self.clip = learner.supervisor, learner.clip
        self.solver = dataclasses.replace(learner.solver, **solver)
        self.optimizer = learner.optimisation.build(self.system, learner.rates)[0]
        self.untrained = {n: w.detach().clone() for n, w in self.system.tunables().items()}

    def update(self, trial: dynlearn.Trial) -> Any:
        contrast = self.supervisor(self.system, trial, self.solver)
        self.optimizer.zero_grad()
        self.optimizer.accumulate(contrast)
        if self.clip is not None:
            self.optimizer.clip(self.clip)
        self.optimizer.step()
        return contrast.cost

    def reset(self) -> None:
        for name, w in self.optimizer.tunables.items():
            w.data.copy_(self.untrained[name])

    def state(self) -> Arrays:
        state = {}
        for name, w in self.optimizer.tunables.items():
            state[name] = w.detach().numpy().copy()
            if (mean := self.optimizer.state.get(w, {}).get("exp_avg")) is not None:
                state[f"mean of {name}"] = mean.numpy().copy()
        return state


def _invent_features(task: AudioMNISTDataModule) -> None:
    """An update's time depends on the features' shape alone, so noise can stand in for speech."""
    generator = torch.Generator().manual_seed(0)
    shape = task.features(torch.randn(RATE, generator=generator, dtype=torch.float64)).shape
    labels = torch.arange(len(task.digits)).repeat(task.train_repetitions)
    split = torch.randn(len(labels), *shape, generator=generator), labels
    task.splits = dict.fromkeys(("train", "val", "test"), split)
