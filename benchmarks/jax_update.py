"""The whole learning update with diffrax, in one jitted call: runs, rule, step and constraints.

It covers what the shipped experiments use. Anything else fails the check against dynlearn.
"""

import copy
from typing import Any

import jax
import numpy as np
from jax_fields import Tensors
from jax_rule import Rule
from jax_step import Step
from workloads import Arrays, Contender, Workload, next_noise

import dynlearn
from dynlearn.systems.imperfections import imperfections_of


class Diffrax(Contender):
    def __init__(self, workload: Workload) -> None:
        learner = workload.learner
        system = learner.member(0)
        self.rule, self.step = Rule(workload), Step(learner)
        self.w, self.moments = self.step.untrained, self.step.moments
        # A trial that never changes has its signals sampled once, as it does in dynlearn.
        self.tables = self.rule.tables() if workload.trial(1) is workload.trial(0) else None
        # So have those that come round again.
        self.cycles = bool(learner.tasks[0].cycle)
        self.kept: dict[dynlearn.Trial, Any] = {}
        self.sampled = jax.jit(self.rule.tables)
        # NumPy draws the noise, from dynlearn's stream: the same numbers at the same cost.
        flaws = imperfections_of(system)
        self.flaws = copy.deepcopy(flaws) if flaws and flaws.level("measurement_noise") else None
        self.jitted = jax.jit(self._update)

    def update(self, trial: dynlearn.Trial) -> Any:
        signals = noise = None
        if self.tables is None and self.cycles:
            if trial not in self.kept:
                self.kept[trial] = self.sampled([_samples(port.signal) for port in trial.ports])
            signals = self.kept[trial]
        elif self.tables is None:
            signals = [_samples(port.signal) for port in trial.ports]
        if self.flaws is not None:
            shape = 2, *self.rule.start.shape
            noise = next_noise(self.flaws, (len(self.rule.line.times), *shape))
        cost, self.w, self.moments = self.jitted(self.w, self.moments, signals, noise)
        return cost.block_until_ready()

    def reset(self) -> None:
        self.w = self.step.untrained

    def state(self) -> Arrays:
        return self.step.state(self.w, self.moments)

    def _update(self, w: Tensors, moments: Any, signals: Any, noise: Any) -> tuple[Any, ...]:
        tables = self.tables or (signals if self.cycles else self.rule.tables(signals))
        cost, update = self.rule(w, tables, noise)
        return cost, *self.step(w, moments, update)


def _samples(signal: Any) -> np.ndarray:
    return (signal._values if isinstance(signal, dynlearn.Sampled) else signal).numpy()
