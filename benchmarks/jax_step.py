"""From a supervisor's update to the next parameters, in JAX: clip, optimizer and constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from workloads import Arrays

from dynlearn.training import Learner

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
# On one core, handing the work to another thread only adds to the wait.
jax.config.update("jax_cpu_enable_async_dispatch", False)

Tensors = dict[str, Array]


class Step:
    """SGD, Adam or AdamW. `untrained` and `moments` are what the first step starts from."""

    def __init__(self, learner: Learner) -> None:
        system = learner.member(0)
        self.constraints, self.lr, self.clip = system.constraints, learner.rates[0], learner.clip
        self.untrained = {n: jnp.array(w.detach().numpy()) for n, w in system.tunables().items()}
        self.moments, self.kept = None, 1.0
        if learner.optimisation.optimizer in ("Adam", "AdamW"):
            self.adam = learner.optimisation.build(system, [self.lr])[0].defaults
            zeros = jax.tree.map(jnp.zeros_like, self.untrained)
            self.moments = jnp.zeros((), float), zeros, zeros
            self.kept = 1 - self.lr * self.adam["weight_decay"]

    def __call__(self, w: Tensors, moments: Any, update: Tensors) -> tuple[Tensors, Any]:
        grads = {name: -self._project(name, value) for name, value in update.items()}
        if self.clip is not None:
            norm = jnp.sqrt(sum((grad**2).sum() for grad in grads.values()))
            grads = {name: g * jnp.minimum(1, self.clip / norm) for name, g in grads.items()}
        if moments is not None:
            grads, moments = self._adam(grads, *moments)
        stepped = {name: self.kept * w[name] - self.lr * grads[name] for name in w}
        return {name: self._enforce(name, stepped[name], w[name]) for name in w}, moments

    @staticmethod
    def state(w: Tensors, moments: Any) -> Arrays:
        """As a contender gives it."""
        means = {f"mean of {name}": mean for name, mean in moments[1].items()} if moments else {}
        return {name: np.array(value) for name, value in {**w, **means}.items()}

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
