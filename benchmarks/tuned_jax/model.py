"""What a system's equation is, in JAX."""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import dynlearn
from tuned_jax.arithmetic import Algebra, apart
from tuned_jax.variants import Variant

Tensors = dict[str, Any]
State = tuple[Any, ...]


class Model(abc.ABC):
    """A state is a tuple of arrays, with `sizes` nodes each: by default one for each variable.

    `forms` names the ways in which the equation can be written. `linear` says that responses add.
    """

    forms: tuple[str, ...] = ("dense",)
    linear = False

    def __init__(self, system: dynlearn.System, variant: Variant) -> None:
        if variant.form >= len(self.forms):
            raise NotImplementedError(f"{type(self).__name__} has only the forms {self.forms}.")
        self.system, self.form, self.algebra = system, self.forms[variant.form], Algebra(variant)
        self.variant, layout = variant, dynlearn.Layout.of(system)
        self.sizes, self.second_order = [layout.nodes] * layout.count, bool(layout.velocities)
        self.fixed = {name: value.numpy() for name, value in system.named_buffers()}

    @abc.abstractmethod
    def coefficients(self, w: Tensors) -> Tensors:
        """What the equation needs of the parameters and buffers, computed once for each update."""

    def elementary(self, p: Tensors, x: State) -> Any:
        """The costly functions of x, which the rule and the adjoint take from the free run."""
        return ()

    def costly(self, p: Tensors, x: State) -> Any:
        function = functools.partial(self.elementary, p)
        return apart(function, x) if self.variant.apart else function(x)

    @abc.abstractmethod
    def rate(self, p: Tensors, x: State, costly: Any) -> State:
        """dx/dt, for the coefficients p."""

    def rates(self, p: Tensors, runs: list[State]) -> list[State]:
        arguments = [(x, self.costly(p, x)) for x in runs]
        if len(runs) == 1 or not self.variant.stacked:
            return [self.rate(p, *each) for each in arguments]
        axis = self.algebra.batch_axis
        joined = self.rate(p, *jax.tree.map(lambda *a: jnp.concatenate(a, axis), *arguments))
        return list(zip(*(jnp.split(part, len(runs), axis) for part in joined), strict=True))

    def rule(self, p: Tensors, x: State, costly: Any, response: State) -> Tensors:
        """response . dF/dp, summed over the batch."""
        return jax.vjp(lambda p: self.rate(p, x, costly), p)[1](response)[0]

    def feedback(self, p: Tensors, x: State, costly: Any, r: State) -> State:
        """J' r."""
        return jax.vjp(lambda x: self.rate(p, x, costly), x)[1](r)[0]

    def truncated_feedback(self, p: Tensors, outputs: range) -> Any:
        """The trace supervisor's J' r, as a function of x, `costly` and r."""
        raise NotImplementedError(f"{type(self).__name__} has no truncated Jacobian.")

    def on_velocities(self, x: State) -> State:
        """In a second-order system, the positions' entries moved to the velocities' places."""
        positions = x[: len(x) // 2]
        return (*map(jnp.zeros_like, positions), *positions) if self.second_order else x

    def at_nodes(self, w: Tensors, *names: str) -> dict[str, Array]:
        return {name: self.algebra.per_node(w[name]) for name in names}
