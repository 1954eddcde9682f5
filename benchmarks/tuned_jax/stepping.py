"""dynlearn's grid and schemes, as scans over tuples of arrays."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tuned_jax.signals import read, write

# dy/dt, from a point of the grid, how many stage times beyond it (or before), and y.
Field = Callable[[Any, int, Any], Any]
# From a point and y there: what is summed over the points, and what is stored of each.
Visit = Callable[[Any, Any], tuple[Any, Any]]
_GAMMA = 1 + 0.5**0.5


def plus(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)


def _heun(field: Any, y: Any, h: Any) -> Any:
    k1 = field(0, y)
    k2 = field(1, jax.tree.map(lambda y, a: y + h * a, y, k1))
    return jax.tree.map(lambda y, a, b: y + 0.5 * h * (a + b), y, k1, k2)


def _rk4(field: Any, y: Any, h: Any) -> Any:
    k1 = field(0, y)
    k2 = field(1, jax.tree.map(lambda y, a: y + h / 3 * a, y, k1))
    k3 = field(2, jax.tree.map(lambda y, a, b: y + h * b - h / 3 * a, y, k1, k2))
    k4 = field(3, jax.tree.map(lambda y, a, b, c: y + h * (a - b + c), y, k1, k2, k3))
    return jax.tree.map(lambda y, a, b, c, d: y + h / 8 * (a + 3 * (b + c) + d), y, k1, k2, k3, k4)


def _ros2(field: Any, y: Any, h: Any) -> Any:
    """For three arrays of one node each. Cramer's rule spares a call of LAPACK at each step."""
    rate, along = jax.linearize(lambda y: field(0, y), y)
    units = [tuple(jnp.full_like(y[0], a == b) for a in range(3)) for b in range(3)]
    columns = [*map(along, units)]
    m = [[(a == b) - _GAMMA * h * columns[b][a] for b in range(3)] for a in range(3)]
    cofactors = [
        [m[a - 2][b - 2] * m[a - 1][b - 1] - m[a - 2][b - 1] * m[a - 1][b - 2] for b in range(3)]
        for a in range(3)
    ]
    scale = 1 / sum(m[0][b] * cofactors[0][b] for b in range(3))

    def solved(v: Any) -> Any:
        return tuple(scale * sum(cofactors[b][a] * v[b] for b in range(3)) for a in range(3))

    drift = jax.tree.map(lambda later, now: _GAMMA * (later - now), field(1, y), rate)
    k1 = solved(plus(rate, drift))
    ahead = field(1, jax.tree.map(lambda y, a: y + h * a, y, k1))
    k2 = solved(jax.tree.map(lambda f, a, d: f - 2 * a - d, ahead, k1, drift))
    return jax.tree.map(lambda y, a, b: y + h * (1.5 * a + 0.5 * b), y, k1, k2)


# Each with the equal parts into which its stages cut a step.
_SCHEMES = {"heun": (_heun, 1), "rk4": (_rk4, 3), "ros2": (_ros2, 1)}


class Stepper:
    """The grid, as `pieces` between its breaks. A table has a row for each of `stage_times`."""

    def __init__(self, times: np.ndarray, method: str, unroll: int) -> None:
        self.times, self.unroll, (self.scheme, self.parts) = times, unroll, _SCHEMES[method]
        cuts = [0, *(np.flatnonzero(np.diff(times) == 0) + 1).tolist(), len(times)]
        self.pieces = [range(a, b) for a, b in itertools.pairwise(cuts)]
        places = np.arange((len(times) - 1) * self.parts + 1) / self.parts
        self.stage_times = np.interp(places, np.arange(len(times)), times)

    def row(self, point: Any, stage: int = 0) -> Any:
        return point * self.parts + stage if stage >= 0 else point * self.parts - (-stage)

    def step(self, field: Field, y: Any, point: Any, h: Any, backward: bool = False) -> Any:
        """Backward, `field` is the rate in the run's own time, which is T - t."""
        return self.scheme(lambda k, y: field(point, -k if backward else k, y), y, h)

    def run(
        self,
        field: Field,
        visit: Visit,
        y: Any,
        piece: range,
        backward: bool = False,
        jump: Callable[[Any, Any], Any] = lambda point, y: y,
    ) -> tuple[Any, Any, Any]:
        """The last y, and what `visit` sums and stores. The stored rows are in the order of t.

        At each point, y takes its `jump` after the visit.
        """
        steps = np.diff(self.times[piece])
        steps = steps.mean(keepdims=True) if np.allclose(steps, steps[:1], 1e-10, 0) else steps
        last = piece[0 if backward else -1]

        def visited(point: Any, y: Any, sums: Any, stored: Any) -> tuple[Any, Any]:
            share, kept = visit(point, y)
            return plus(sums, share), write(stored, point - piece.start, kept)

        def body(carry: Any, _: None) -> tuple[Any, None]:
            point, y, *totals = carry
            h = read(steps, point - (piece.start + backward))
            after = self.step(field, jump(point, y), point, h, backward)
            return (point - 1 if backward else point + 1, after, *visited(point, y, *totals)), None

        share, kept = jax.eval_shape(visit, last, y)
        sums = jax.tree.map(lambda a: jnp.zeros(a.shape), share)
        stored = jax.tree.map(lambda a: jnp.zeros((len(piece), *a.shape)), kept)
        carry = jnp.uint32(piece[-1 if backward else 0]), y, sums, stored
        _, y, *totals = jax.lax.scan(body, carry, length=len(piece) - 1, unroll=self.unroll)[0]
        return jump(last, y), *visited(last, y, *totals)
