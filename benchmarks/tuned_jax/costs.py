"""The costs. Each takes the arrays that have outputs and their targets, by place in the state.

It gives c and dc/dx at each of their nodes. The caller applies the masks.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import dynlearn
from tuned_jax.arithmetic import Algebra, sin_cos

Parts = dict[int, Array]


def _squared(x: Parts, target: Parts, algebra: Algebra, costly: Any) -> tuple[Parts, Parts]:
    gaps = {k: x[k] - target[k] for k in x}
    return {k: 0.5 * gap**2 for k, gap in gaps.items()}, gaps


def _phase(x: Parts, target: Parts, algebra: Algebra, costly: Any) -> tuple[Parts, Parts]:
    """The costly values of phase oscillators are their sines and cosines."""
    (sin, cos), (sin_target, cos_target) = costly, sin_cos(target[0])
    return {0: 1 - cos * cos_target - sin * sin_target}, {0: sin * cos_target - cos * sin_target}


def _cross_entropy(x: Parts, target: Parts, algebra: Algebra, costly: Any) -> tuple[Parts, Parts]:
    """The outputs are the whole of one array, and the targets sum to one."""
    ((k, logits),) = x.items()
    logarithms = jax.nn.log_softmax(logits, algebra.node_axis)
    return {k: -target[k] * logarithms}, {k: jnp.exp(logarithms) - target[k]}


def _relative_phase(
    state: Parts, target: Parts, algebra: Algebra, costly: Any
) -> tuple[Parts, Parts]:
    """With products of unit vectors in place of angles. Every node is an output."""
    inverse = jax.lax.rsqrt(state[0] ** 2 + state[1] ** 2)
    x, y = state[0] * inverse, state[1] * inverse
    first_x, first_y = algebra.nodes(x, 0, 1), algebra.nodes(y, 0, 1)
    sin_target, cos_target = sin_cos(target[0])
    wanted_x = first_x * cos_target - first_y * sin_target
    wanted_y = first_y * cos_target + first_x * sin_target
    sin = y * wanted_x - x * wanted_y
    is_first = algebra.per_node(jnp.arange(x.shape[algebra.node_axis]) == 0)
    turn = (sin - is_first * sin.sum(algebra.node_axis, keepdims=True)) * inverse
    return {0: 1 - x * wanted_x - y * wanted_y}, {0: -y * turn, 1: x * turn}


COSTS: dict[type, Any] = {
    dynlearn.SquaredError: _squared,
    dynlearn.PhaseError: _phase,
    dynlearn.CrossEntropy: _cross_entropy,
    dynlearn.RelativePhaseError: _relative_phase,
}
