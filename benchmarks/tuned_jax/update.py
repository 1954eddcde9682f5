"""The contenders: an update at each call of one jitted function, or many."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax_step import Step
from workloads import Arrays, Contender, Workload

import dynlearn
from tuned_jax import backward
from tuned_jax.compiling import compiled, repeated
from tuned_jax.forward import forward
from tuned_jax.problem import Problem, Runs
from tuned_jax.stepping import plus
from tuned_jax.variants import FASTEST, FASTEST_FOR_ENSEMBLES, Variant

_SUPERVISORS = {
    dynlearn.ForwardSupervisor: forward,
    dynlearn.GradientSupervisor: backward.gradient,
    dynlearn.TraceSupervisor: backward.adjoint,
    dynlearn.EchoSupervisor: backward.echo,
    dynlearn.RelaySupervisor: backward.relay,
}


class _Cost:
    """A state's last entry, in the mean over members. A second result would slow every call."""

    def __init__(self, state: Array) -> None:
        self.state = state

    def __float__(self) -> float:
        return float(np.array(self.state)[..., -1].mean())


class Jax(Contender):
    """The parameters, the optimizer's means and the last cost are one flat array."""

    def __init__(self, workload: Workload, variant: Variant | None = None) -> None:
        variant = variant or FASTEST.get(workload.name, Variant())
        self.problem, self.step = Problem(workload, variant), Step(workload.learner)
        flat, self.unflatten = ravel_pytree((self.step.untrained, self.step.moments, 0.0))
        self.untrained = np.array(flat)
        self.jitted = compiled(self._call, variant)
        self.reset()

    def update(self, trial: dynlearn.Trial) -> Any:
        self.flat = self.jitted(self.flat, self._inputs(trial)).block_until_ready()
        return _Cost(self.flat)

    def reset(self) -> None:
        self.flat = jnp.array(self.untrained).block_until_ready()

    def state(self) -> Arrays:
        return self.step.state(*self.unflatten(self.flat)[:2])

    def _inputs(self, trial: dynlearn.Trial) -> Arrays:
        return self.problem.of_trial(trial) | self.problem.drawn()

    def _update(self, flat: Array, inputs: dict[str, Array]) -> Array:
        w, moments, _ = self.unflatten(flat)
        cost, update = self._contrast(w, inputs)
        return ravel_pytree((*self.step(w, moments, update), cost))[0]

    def _contrast(self, w: dict[str, Array], inputs: dict[str, Array]) -> tuple[Array, Any]:
        problem, supervisor = self.problem, _SUPERVISORS[type(self.problem.supervisor)]
        if problem.variant.shares == 1:
            return supervisor(Runs(problem, w, inputs))

        def share(k: Array, totals: Any) -> Any:
            size = len(problem.start)
            own = {
                name: jax.lax.dynamic_slice_in_dim(inputs[name], k * size, size, -2)
                for name in ("samples", "target")
            }
            return plus(totals, supervisor(Runs(problem, w, inputs | own)))

        zeros = jax.tree.map(jnp.zeros_like, (0.0, w))
        return jax.lax.fori_loop(0, problem.variant.shares, share, zeros)

    def _call(self, flat: Array, inputs: dict[str, Array]) -> Array:
        if self.problem.variant.kernel != "whole":
            return self._update(flat, inputs)
        # Only a loop can become a kernel, and XLA would remove one that is known to run once.
        once = jnp.isfinite(flat.ravel()[-1]).astype(int)
        return repeated(lambda _, flat: self._update(flat, inputs), once, flat, "whole")


class JaxMany(Jax):
    """The count is an argument, so the code that is checked on a few updates is what is timed."""

    per_call = 100

    def update(self, trial: dynlearn.Trial) -> Any:
        return self.updates([trial])

    def updates(self, trials: Sequence[dynlearn.Trial]) -> Any:
        inputs = [self._inputs(trials[0])]
        if inputs[0]:
            inputs += map(self._inputs, trials[1:])
            inputs += inputs[:1] * (self.per_call - len(trials))
        stacked = {name: np.array([each[name] for each in inputs]) for name in inputs[0]}
        self.flat = self.jitted(self.flat, stacked, len(trials)).block_until_ready()
        return _Cost(self.flat)

    def _call(self, flat: Array, inputs: dict[str, Array], count: Array) -> Array:
        def update(k: Array, flat: Array) -> Array:
            return self._update(flat, {name: stacked[k] for name, stacked in inputs.items()})

        return repeated(update, count, flat, self.problem.variant.kernel)


class JaxEnsemble(Jax):
    """`Jax` under `vmap`. The flat array has a row for each member."""

    def __init__(self, workload: Workload, variant: Variant | None = None) -> None:
        super().__init__(workload, variant or FASTEST_FOR_ENSEMBLES[workload.name])
        members = (member.tunables() for member in workload.learner.system)
        values = ({name: w.detach().numpy() for name, w in own.items()} for own in members)
        self.untrained = np.stack([ravel_pytree((w, self.step.moments, 0.0))[0] for w in values])
        self.reset()

    def state(self) -> Arrays:
        return self.step.state(*jax.vmap(self.unflatten)(self.flat)[:2])

    def _update(self, flat: Array, inputs: dict[str, Array]) -> Array:
        return jax.vmap(super()._update, (0, None))(flat, inputs)
