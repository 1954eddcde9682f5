"""A shipped experiment as something to time, and dynlearn's update on it."""

import abc
import copy
import dataclasses
import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import dynlearn
from dynlearn.runs import Config, experiments
from dynlearn.runs.building import Setup
from dynlearn.tasks import AudioMNISTDataModule
from dynlearn.tasks.features import RATE
from dynlearn.training import Learner

Arrays = dict[str, np.ndarray]
OWN_MODULE = "own_module"
# Those of which an update takes under a millisecond, and draws no noise.
SMALL = (
    *("linear_amplitude", "linear_lag", "linear_lag_reciprocal", "linear_lag_two_way"),
    *("lif_target", "lif_audio", "gate_not", "gate_xor", "circuit_filter", "gait"),
    *("spring_lag", "spring_resonance", "stiff_kinetics", OWN_MODULE),
)
_BEFORE_CHAOS = 20.0  # a duration over which rounding has not yet grown


def names() -> list[str]:
    """Those with trials, but for the probe's, which has no rival. `streams.py` times a stream."""
    left_out = "active_sheet", "elastic_allostery", "resistor_mnist"  # JAX has no peer of these
    files = {n: str(experiments.resolve(n)) for n in experiments.names() if n not in left_out}
    return [*(name for name, file in files.items() if not experiments.is_stream(file)), OWN_MODULE]


def arguments(name: str, data: str | None = None) -> list[str]:
    """What `dynlearn fit` needs for a workload. `data` is the folder of the public data sets."""
    config = str(Path(__file__).with_name(f"{name}.yaml")) if name == OWN_MODULE else name
    if not experiments.needs_data(str(experiments.resolve(config))):
        return ["--config", config]
    return ["--config", config, "--data.root", data or _invented_data().name]


@dataclasses.dataclass
class Workload:
    """An untrained learner, and the trial of each update."""

    name: str
    setup: Setup
    trial: Callable[[int], dynlearn.Trial]
    random_data: bool = False

    @property
    def learner(self) -> Learner:
        return self.setup.learner

    @classmethod
    def load(
        cls,
        name: str,
        audio: str | None = None,
        speaker: int | None = None,
        options: Sequence[str] = (),
        data: str | None = None,
    ) -> "Workload":
        given = arguments(name, data)
        setup = Setup(Config.parse([*given, *options]))
        task = setup.learner.tasks[0]
        if not isinstance(task, AudioMNISTDataModule):
            return cls(name, setup, task.trial, data is None and "--data.root" in given)
        if audio is None:
            _invent_features(task)
        else:
            task.root, task.speaker = audio, speaker or task.speaker
        return cls(name, setup, task.trial, random_data=audio is None)

    @classmethod
    def ensemble(cls, name: str, members: int) -> "Workload":
        """Members that differ a little in their parameters, and share all else and the trials."""
        options = "--model.dtype", "float64", "--ensemble.size", str(members)
        workload = cls.load(name, options=options)
        stacked = workload.learner.members.module
        for x in (*stacked.buffers(), *stacked.parameters()):
            x.data.copy_(x[:1].clone())
        for w in stacked.tunables().values():
            w.data.movedim(0, -1).mul_(torch.linspace(1, 0.99, members))
        return workload

    def comparable(self) -> "Workload":
        """Itself; or, if it is chaotic, a run so short that two right answers still agree."""
        if not isinstance(self.learner.system, dynlearn.LotkaVolterra):
            return self
        short = self.trial(0).replace(duration=_BEFORE_CHAOS)
        return dataclasses.replace(self, trial=lambda _: short)


class Contender(abc.ABC):
    """One way to make a workload's learning update. It owns its copy of the parameters.

    It is timed on `per_call` updates at once.
    """

    per_call = 1

    @abc.abstractmethod
    def update(self, trial: dynlearn.Trial) -> Any:
        """Both runs, the rule, the step and the constraints, all finished. Returns the cost."""

    def updates(self, trials: Sequence[dynlearn.Trial]) -> Any:
        """An update for each trial, in a row. Returns the last cost."""
        for trial in trials:
            cost = self.update(trial)
        return cost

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
        self.supervisor, self.clip = copy.copy(learner.supervisor), learner.clip  # a relay counts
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
        return contrast.cost.mean() if contrast.cost.ndim else contrast.cost

    def reset(self) -> None:
        for name, w in self.optimizer.tunables.items():
            w.data.copy_(self.untrained[name])

    def state(self) -> Arrays:
        return state_of(self.optimizer)


def next_noise(flaws: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The measurement noise that dynlearn would draw next, from a copy of a system's flaws."""
    return flaws.noise("measurement_noise", shape, int(flaws.clock.add_(1)) - 1)


def state_of(optimizer: dynlearn.ContrastiveOptimizer) -> Arrays:
    state = {}
    for name, w in optimizer.tunables.items():
        state[name] = w.detach().numpy().copy()
        if (mean := optimizer.state.get(w, {}).get("exp_avg")) is not None:
            state[f"mean of {name}"] = mean.numpy().copy()
    return state


def _invent_features(task: AudioMNISTDataModule) -> None:
    """An update's time depends on the features' shape alone, so noise can stand in for speech."""
    generator = torch.Generator().manual_seed(0)
    shape = task.features(torch.randn(RATE, generator=generator, dtype=torch.float64)).shape
    labels = torch.arange(len(task.digits)).repeat(task.train_repetitions)
    split = torch.randn(len(labels), *shape, generator=generator), labels
    task.splits = dict.fromkeys(("train", "val", "test"), split)


@functools.cache
def _invented_data() -> tempfile.TemporaryDirectory[str]:
    """A folder with noise in the shapes of MNIST-1D and of the cascaded tanks' record."""
    folder, random = tempfile.TemporaryDirectory(), np.random.default_rng(0)
    x, y = random.normal(size=(5000, 40)).astype(np.float32), np.arange(5000) % 10
    arrays = {"x": x[:4000], "y": y[:4000], "x_test": x[4000:], "y_test": y[4000:]}
    np.savez(Path(folder.name, "mnist1d.npz"), **arrays)
    rows = random.normal([3, 3, 5, 5, 4], [1, 1, 1, 1, 0], (1024, 5))
    header = "uEst,uVal,yEst,yVal,Ts"
    np.savetxt(Path(folder.name, "cascaded_tanks.csv"), rows, "%g", ",", header=header, comments="")
    return folder
