"""Products and elementary functions, in the forms that XLA makes fast code of."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tuned_jax.variants import Variant

_PI_HEAD = float(np.float32(math.pi))  # so short that a whole number times it is exact
_PI_TAIL = math.pi - _PI_HEAD + math.sin(math.pi)


class Algebra:
    """Operations on values at the nodes, of shape (batch, nodes) or (nodes, batch)."""

    def __init__(self, variant: Variant) -> None:
        self.product, self.batch_last = variant.product, variant.batch_last
        self.node_axis, self.batch_axis = (-2, -1) if self.batch_last else (-1, -2)
        self._dot = _small_dot if variant.rule_inside and variant.apart else jnp.matmul
        self._transposed = self.product in ("columns", "terms") or (
            self.product == "dot" and not self.batch_last
        )

    def arranged(self, values: Any) -> Any:
        """From the shape (..., batch, nodes)."""
        return values.swapaxes(-1, -2) if self.batch_last else values

    def per_node(self, values: Any) -> Any:
        return self.arranged(values[None])

    def nodes(self, x: Array, first: int, end: int) -> Array:
        return x[..., first:end, :] if self.batch_last else x[..., first:end]

    def matrix(self, weight: Any) -> Any:
        """W, as `times` wants it."""
        return weight.T if self._transposed else weight

    def times(self, matrix: Array, x: Array) -> Array:
        """sum_b W_ab x_b."""
        if self.product == "dot":
            return self._dot(matrix, x) if self.batch_last else self._dot(x, matrix)
        if self.product == "terms":
            columns = enumerate(map(self.per_node, matrix))
            return pairwise_sum([column * self.nodes(x, b, b + 1) for b, column in columns])
        if self.product == "rows" and self.batch_last:
            return (matrix[:, :, None] * x).sum(1)
        if self.product == "rows":
            return (matrix * x[:, None]).sum(2)
        if self.batch_last:
            return (matrix[:, :, None] * x[:, None]).sum(0)
        return (matrix * x[:, :, None]).sum(1)

    def gather(self, x: Array, places: np.ndarray) -> Array:
        rows = places.astype(np.uint32)
        return x.at[rows if self.batch_last else (slice(None), rows)].get(mode="promise_in_bounds")


def apart(function: Callable[[Any], Any], x: Any) -> Any:
    """function(x), computed once. XLA would fuse it into each reader, and repeat it for each entry.

    On a CPU it drops `optimization_barrier` before it fuses, but it cannot see through a branch.
    """

    def diverged(x: Any) -> Any:
        return jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan), jax.eval_shape(function, x))

    return jax.lax.cond(jax.tree.leaves(x)[-1].ravel()[0] < 1e300, function, diverged, x)


@jax.custom_vjp
def _small_dot(a: Array, b: Array) -> Array:
    """Its derivative transposes by copying, as a kernel's fast product takes no transpose."""
    return a @ b


_small_dot.defvjp(
    lambda a, b: (a @ b, (a, b)),
    lambda ab, g: (g @ apart(jnp.transpose, ab[1]), apart(jnp.transpose, ab[0]) @ g),
)


def pairwise_sum(terms: Sequence[Any]) -> Any:
    """Its additions do not all wait for each other, as those of `sum` do."""
    if len(terms) == 1:
        return terms[0]
    return pairwise_sum(terms[: len(terms) // 2]) + pairwise_sum(terms[len(terms) // 2 :])


def sin_cos(x: Array) -> tuple[Array, Array]:
    """To rounding, by polynomials: XLA's own float64 sine calls the C library for each entry."""
    turns = jnp.rint(x * (1 / math.pi))
    rest = (x - turns * _PI_HEAD) - turns * _PI_TAIL
    sign = 1 - 2 * (turns - 2 * jnp.floor(0.5 * turns))
    return sign * rest * _polynomial(_SIN, rest * rest), sign * _polynomial(_COS, rest * rest)


@jax.custom_jvp
def known(value: Array, slope: Array, argument: Array) -> Array:
    """f(argument), where f and f' are at hand already and need not be computed again."""
    return value


known.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[2]))


def _economised(first: int) -> np.ndarray:
    """sum_k (-s)^k / (2 k + first)!, in as few terms as s <= (pi / 2)^2 needs."""
    series = np.polynomial.Polynomial(
        [(-1) ** k / math.factorial(2 * k + first) for k in range(14)]
    )
    chebyshev = series.convert([0, (math.pi / 2) ** 2], np.polynomial.Chebyshev)
    return chebyshev.truncate(9).convert(kind=np.polynomial.Polynomial).coef


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


_SIN, _COS = _economised(1), _economised(0)
