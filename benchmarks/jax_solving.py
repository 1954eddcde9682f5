"""diffrax on dynlearn's grid, with dynlearn's schemes."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynlearn.solvers.grid import Grid
from dynlearn.solvers.schemes import SCHEMES


class Unrolled(diffrax.AbstractSolver):
    """A tableau's stages, written out.

    diffrax has no 3/8 rule, and its own Heun loops over the stages and estimates an error, which
    slows the small networks down.
    """

    method: str
    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Array, t1: Array, y0: Array, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Array, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Array, t1: Array, y0: Array, args: Any, state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        def field(c: float, y: Array) -> Array:
            return terms.vf(t0 + c * (t1 - t0), y, args)

        y1 = SCHEMES[self.method].step(field, y0, terms.contr(t0, t1))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


_PARTS = {"euler": 1, "heun": 1, "rk4": 3}  # the equal parts into which the stages cut a step


class Timeline:
    """The grid, as `pieces` between its breaks. A table has a row for each of `stage_times`.

    The fused solver reads its signals from such tables too, and they spare diffrax a search.
    """

    def __init__(self, grid: Grid, method: str) -> None:
        self.solver, self.parts, self.times = Unrolled(method), _PARTS[method], grid.times.numpy()
        cuts = [0, *(index + 1 for index in grid.jumps), grid.points]
        self.pieces = [range(a, b) for a, b in itertools.pairwise(cuts)]
        self._places = np.arange((grid.points - 1) * self.parts + 1) / self.parts
        self.stage_times = np.interp(self._places, np.arange(grid.points), self.times)

    def table(self, series: Array) -> Array:
        """From a row for each point to a row for each stage."""
        if self.parts == 1:
            return series
        return interpolate(self._places, np.arange(len(series)), series)

    def solve(
        self, field: Callable[[Array, Array], Array], y: Array, piece: range, backward: bool = False
    ) -> Array:
        """y at each point of the piece, in the order of time. `field` takes a table's row and y."""
        if len(piece) == 1:
            return y[None]
        times = self.times[piece]
        step = np.diff(times).mean()

        def row(t: Array) -> Array:
            if np.allclose(np.diff(times), step, rtol=1e-9):
                place = (t - times[0]) / step
            else:
                place = jnp.interp(t, times, np.arange(len(times), dtype=float))
            return (place * self.parts + 0.5).astype(jnp.uint32) + piece[0] * self.parts

        ts = times[::-1] if backward else times
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(row(t), y)),
            self.solver,
            ts[0],
            ts[-1],
            None,
            y,
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=diffrax.StepTo(ts),
            adjoint=diffrax.ForwardMode(),  # plain loops: nothing is differentiated through them
            max_steps=len(ts) - 1,
            throw=False,
        )
        return solution.ys[::-1] if backward else solution.ys


def interpolate(at: np.ndarray, times: np.ndarray, values: Array) -> Array:
    """Straight lines along the first of several axes."""
    right = np.searchsorted(times, at).clip(1, len(times) - 1)
    share = ((at - times[right - 1]) / (times[right] - times[right - 1])).clip(0, 1)
    share = share.reshape(-1, *[1] * (values.ndim - 1))
    return values[right - 1] + share * (values[right] - values[right - 1])


def read(table: Array, row: Any) -> Array:
    """A table of one row is a constant."""
    return table[0] if len(table) == 1 else jax.lax.dynamic_index_in_dim(table, row, keepdims=False)
