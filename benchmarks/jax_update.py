"""The whole learning update as one jitted function: runs, rule, step and constraints.

It covers what the shipped experiments use. Anything else fails the check against dynlearn.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax_fields import Tensors
from jax_rule import Rule
from workloads import Arrays, Contender, Workload

import dynlearn
from dynlearn.systems.imperfections import imperfections_of

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
# On one core, handing the work to another thread only adds to the wait.
jax.config.update("jax_cpu_enable_async_dispatch", False)


class Diffrax(Contender):
    def __init__(self, workload: Workload) -> None:
        learner = workload.learner
        system = learner.member(0)
        self.rule, self.constraints = Rule(workload), system.constraints
        self.lr, self.clip = learner.rates[0], learner.clip
        self.untrained = {n: jnp.array(w.detach().numpy()) for n, w in system.tunables().items()}
        self.w, self.moments = self.untrained, None
        if learner.optimisation.optimizer == "Adam":
            self.adam = learner.optimisation.build(system, learner.rates)[0].defaults
            zeros = jax.tree.map(jnp.zeros_like, self.w)
            self.moments = jnp.zeros((), float), zeros, zeros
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
            noise = self.flaws.noise("measurement_noise", len(self.rule.line.times), shape).numpy()
        cost, self.w, self.moments = self.jitted(self.w, self.moments, signals, noise)
        return cost.block_until_ready()

    def reset(self) -> None:
        self.w = self.untrained

    def state(self) -> Arrays:
        means = {f"mean of {n}": m for n, m in self.moments[1].items()} if self.moments else {}
        return {name: np.array(value) for name, value in {**self.w, **means}.items()}

    def _update(self, w: Tensors, moments: Any, signals: Any, noise: Any) -> tuple[Any, ...]:
        tables = self.tables or (signals if self.cycles else self.rule.tables(signals))
        cost, update = self.rule(w, tables, noise)
        grads = {name: -self._project(name, value) for name, value in update.items()}
        if self.clip is not None:
            norm = jnp.sqrt(sum((grad**2).sum() for grad in grads.values()))
            grads = {name: g * jnp.minimum(1, self.clip / norm) for name, g in grads.items()}
        if moments is not None:
            grads, moments = self._adam(grads, *moments)
        return cost, {n: self._enforce(n, w[n] - self.lr * grads[n], w[n]) for n in w}, moments

    def _adam(self, grads: Tensors, count: Array, mean: Tensors, square: Tensors) -> Any:
        (b1, b2), eps, count = self.adam["betas"], self.adam["eps"], count + 1
        mean = {n: b1 * mean[n] + (1 - b1) * g for n, g in grads.items()}
        square = {n: b2 * square[n] + (1 - b2) * g**2 for n, g in grads.items()}
        steps = {
            n: mean[n] / (1 - b1**count) / (jnp.sqrt(square[n] / (1 - b2**count)) + eps)
            for n in grads
        }
        return steps, (count, mean, square)

    def _project(self, name: str, update: Array) -> Array:
        if (constraint := self.constraints.get(name)) is None:
            return update
        if constraint.partner is not None:
            opposite = update.ravel()[constraint.partner.numpy()].reshape(update.shape)
            update = (update + opposite) * (0.5 / constraint.share.numpy())
        return update if constraint.mask is None else update * constraint.mask.numpy()

    def _enforce(self, name: str, value: Array, previous: Array) -> Array:
        """Tied entries get equal steps, so they need no averaging."""
        if (constraint := self.constraints.get(name)) is None:
            return value
        if constraint.bounded:
            value = jnp.clip(value, constraint.lower, constraint.upper)
        mask = constraint.mask
        return value if mask is None else jnp.where(mask.numpy(), value, previous)


def _samples(signal: Any) -> np.ndarray:
    return (signal._values if isinstance(signal, dynlearn.Sampled) else signal).numpy()
