"""A system that learns to respond as a teacher does, under ever new inputs."""

import math
from typing import Any

import numpy as np
import torch

from dynlearn._functional import copied
from dynlearn.errors import InputError, require_count, require_positive
from dynlearn.learning.simulate import simulate
from dynlearn.signals import Sampled
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.tasks.task import Runner, Task
from dynlearn.trial import Force, Target, Trial

_SPLITS = {"val": 1, "test": 2}
_DRAWN_TOGETHER = 2**20  # values of the teacher's runs


class Imitation(Task):
    """The outputs should move as those of a teacher do, under new random inputs in every trial.

    Each input is pushed by a mixture of sines, with random frequencies and phases. The teacher is
    a system of the same form with other parameters, so the task can be learned exactly. Metric:
    `error`, on inputs that training never saw.

    Args:
        teacher: The system to imitate.
        inputs: The nodes that are pushed.
        outputs: The nodes that are compared.
        duration: The length of a trial.
        frequencies: The lowest and the highest angular frequency.
        sines: The number of sines in each mixture.
        force: The RMS of each mixture.
        dt: The time between the samples of the inputs and of the teacher's run.
        batch_size: The runs in each update.
        held_out: The runs in the validation trial, and in the test trial.
        seed: Draws the inputs.
    """

    def __init__(
        self,
        teacher: System,
        inputs: list[int | str],
        outputs: list[int | str],
        duration: float = 25.6,
        frequencies: tuple[float, float] = (0.2, 1.2),
        sines: int = 4,
        force: float = 1.0,
        dt: float = 0.1,
        batch_size: int = 1,
        held_out: int = 16,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        for name, value in {"duration": duration, "force": force, "dt": dt}.items():
            require_positive(name, value)
        for name, count in {"sines": sines, "batch_size": batch_size, "held_out": held_out}.items():
            require_count(name, count)
        if not 0 <= frequencies[0] <= frequencies[1] <= 1 / dt:
            raise InputError(
                f"frequencies is {frequencies}; give (lowest, highest), from 0 up to 1 / dt."
            )
        self.teacher, self.inputs, self.output_nodes = copied(teacher), inputs, outputs
        self.duration, self.frequencies, self.sines, self.force = (
            duration,
            frequencies,
            sines,
            force,
        )
        self.dt, self.batch_size, self.held_out = dt, batch_size, held_out
        self._times = np.linspace(0, duration, max(1, round(duration / dt)) + 1)
        self._block: tuple[int, list[Trial]] = -1, []
        self._held_out: dict[str, Trial] = {}

    def bind(self, system: System, run: Runner) -> None:
        super().bind(system, run)
        same = type(system) is type(self.teacher) and all(
            w.shape == other.shape and w.cpu().equal(other)
            for w, other in zip(system.parameters(), self.teacher.parameters(), strict=False)
        )
        if same and not self._held_out:
            raise InputError(
                "The teacher equals the system, so there is nothing to learn; give it another seed."
            )

    def trial(self, step: int) -> Trial:
        """The teacher plays the trials of many updates as one batch, which is far quicker."""
        values = len(self._times) * self.teacher.nodes * self.batch_size
        count = min(64, max(1, _DRAWN_TOGETHER // values))
        block, place = divmod(step, count)
        if self._block[0] != block:
            self._block = block, self._trials(self.random(0, block), count, self.batch_size)
        return self._block[1][place]

    def trials(self, split: str) -> dict[str, Trial]:
        if split not in self._held_out:
            (self._held_out[split],) = self._trials(self.random(_SPLITS[split]), 1, self.held_out)
        return {"new inputs": self._held_out[split]}

    def _trials(self, random: np.random.Generator, count: int, batch: int) -> list[Trial]:
        shape = count * batch, len(self.inputs), self.sines
        omega, phase = random.uniform(*self.frequencies, shape), random.uniform(0, math.tau, shape)
        waves = np.sin(self._times[:, None, None, None] * omega + phase).sum(-1)
        forces = self.force * math.sqrt(2 / self.sines) * waves
        played = Trial(self.duration, [Force(self.inputs, Sampled(self._times, forces))])
        with torch.no_grad():
            run: Any = simulate(self.teacher, played, Solver("rk4", self.dt, True, refine=True))
        points = np.abs(run.times.numpy()[:, None] - self._times).argmin(0)
        wanted = run.states[points][..., run.layout.places(Force(self.output_nodes, 0.0))[0]]
        return [
            Trial(
                self.duration,
                [Force(self.inputs, Sampled(self._times, forces[:, rows]))],
                Target(self.output_nodes, Sampled(self._times, wanted[:, rows]), at_samples=False),
            )
            for rows in (slice(k * batch, (k + 1) * batch) for k in range(count))
        ]
