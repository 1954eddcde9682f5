"""Which method finds a steady state, and what is said when there is none."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError, nested_autograd
from dynlearn.compiler.tracing.traced_field import TracedField
from dynlearn.errors import NoSteadyStateError
from dynlearn.solvers.flow import Iteration, Opaque
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.matrices import DENSE, Sparse
from dynlearn.solvers.plan import Plan, solve
from dynlearn.solvers.solver import Solver
from dynlearn.solvers.steady.equations import Equations, disturbance
from dynlearn.solvers.steady.newton import GIVEN_UP, SETTLED, Newton, Progress
from dynlearn.solvers.steady.stability import Powers, Squaring, floating, growing_rates
from dynlearn.solvers.steady.sweeps import Sweep, Swept
from dynlearn.solvers.structure import structure_of
from dynlearn.systems import System
from dynlearn.systems.state import Layout

_MOST_COMPILED = 64  # coordinates, for Newton's method
_FEWEST_SWEPT = 24
_SWEEPS, _STEPS, _SQUARINGS, _ROUNDS = 2000, 400, 30, 3  # at most
_DENSE = Opaque(DENSE, "dense")


class Settling:
    """Finds the state in which a flow comes to rest.

    A layered system is swept. Any other, or one on which sweeps fail, gets Newton's method. Both
    compile, Newton's for a small system. What they cannot show to be right is left to Python, which
    has sparse factors and eigenvalues, and can say what is wrong.

    Args:
        system: The system.
        field: Its traced field.
        solver: Only `fused` and `threads` count.
        equations: What is to vanish.
        likely: Says whether a condition holds, as `GriddedTrial.likely` does.
    """

    def __init__(
        self,
        system: System,
        field: TracedField,
        solver: Solver,
        equations: Equations,
        likely: Callable[[Tensor], bool],
    ) -> None:
        self.system, self.field, self.equations, self.likely = system, field, equations, likely
        self.solver = Solver("euler", 1.0, solver.fused, threads=solver.threads)
        self.layout, self.width = Layout.of(system), equations.moving.shape[-1]

    def from_start(self, start: Tensor, stable: bool = True) -> Tensor:
        """The state that is reached from `start`. It must be the only one near, and `stable`."""
        return self._settled(start, True, stable)

    def nearby(self, state: Tensor) -> Tensor:
        """The root near a `state` of rest, after a small change of the equations."""
        self.equations = replace(self.equations, dynamic=0 * self.equations.dynamic)
        return self._settled(state, False, False)

    def _settled(self, whole: Tensor, checked: bool, stable: bool) -> Tensor:
        first = self.equations.first
        x = whole[:, first:].contiguous()
        if not self.width:
            return whole
        found = self._swept(x, checked)
        found = self._compiled(x, checked) if found is None else found
        if found is None:
            if is_tracing():
                raise UnsupportedError("its steady state needs sparse factors")
            found = self._in_python(x, checked, stable)
        return torch.cat([whole[:, :first], found], -1) if first else found

    def _swept(self, x: Tensor, checked: bool) -> Tensor | None:
        if self.width < _FEWEST_SWEPT or self.layout.velocities:
            return None
        if (layers := structure_of(self.system, self.field, self.equations.first).layers) is None:
            return None
        sweep = Sweep(self.equations, layers, disturbance(x) if checked else None)
        found = self._iterated(sweep, Swept.at(x), _SWEEPS, self.solver)
        return found.x if self._all_settled(found) else None

    def _compiled(self, x: Tensor, checked: bool) -> Tensor | None:
        if not self.solver.fused or self.width > _MOST_COMPILED:
            return None
        begun = Progress.at(x)
        newton = Newton(self.equations, x, begun.shift, _DENSE)
        if not self._all_settled(found := self._iterated(newton, begun, _STEPS, self.solver)):
            return None
        if checked:
            zero = Powers(x.new_zeros(*x.shape, self.width), begun.status)
            squaring = Squaring(self.equations, found.x, self.layout)
            if not self._all_settled(self._iterated(squaring, zero, _SQUARINGS, self.solver)):
                return None
        return found.x

    def _in_python(self, x: Tensor, checked: bool, stable: bool) -> Tensor:
        equations, pattern, shared = self.equations, DENSE, False
        if self.width > _MOST_COMPILED:
            structure = structure_of(self.system, self.field, equations.first)
            pattern = structure.pattern
            shared = structure.affine and isinstance(pattern, Sparse) and len(equations.moving) == 1

        def steps(x: Tensor, least_shift: Tensor, count: int) -> Progress:
            newton = Newton(equations, x, least_shift, Opaque(pattern, None), shared, True)
            return self._iterated(newton, Progress.at(x), count, replace(self.solver, fused=False))

        zero, unstable = x.new_zeros(len(x), 1), False
        for _ in range(_ROUNDS):
            found = steps(x, zero, _STEPS)
            settled = found.status == SETTLED
            if settled.all() and not checked:
                return found.x
            with TRACE_LOCK, torch.inference_mode(False), torch.no_grad(), nested_autograd():
                at = equations.balance(self.system, found.x, pattern, shared)
                if not (at.rate.isfinite().all() and at.jacobian.isfinite().all()):
                    self._refuse_undefined(~(at.rate + at.sizes).isfinite())
                loose = floating(equations, at, pattern, self.layout)
                if loose.any():
                    self._refuse_floating(loose)
                growing = (
                    growing_rates(at, pattern, self.system) * settled
                    if stable and settled.any()
                    else zero
                )
            if settled.all() and not growing.any():
                return found.x
            if (found.status == GIVEN_UP).any():
                break
            x = x.where(growing > 0, found.x)
            if growing.any():  # go there again, in steps that are too short to damp that mode
                unstable = True
                if shared:  # a linear system has no other root
                    break
                x = steps(x, 4 * growing, _STEPS // 2).x
        if unstable:
            raise NoSteadyStateError(
                "The steady state is unstable, or undamped, so the system would not settle in it; "
                "check the signs, add a leak or a drag, start elsewhere, or use a Trial in time."
            )
        raise NoSteadyStateError(
            "The system finds no steady state from this start; it may oscillate, grow without "
            "bound, or have a jump in its field. Play a Trial in time to see what it does."
        )

    def _iterated(self, flow: Iteration, start: Any, most: int, solver: Solver) -> Any:
        return solve(Plan(_repeats(most), solver), self.system, self.field, flow, start).final

    def _all_settled(self, state: Any) -> bool:
        return self.likely((state.status != SETTLED).sum() == 0)

    def _refuse_floating(self, marks: Tensor) -> NoReturn:
        raise NoSteadyStateError(
            f"A part of the system floats, at {self._named(marks)}, so it has no one steady state; "
            "nothing fixes its level, as with no path to a source or to ground, a free mass, or a "
            "conserved total. Hold one of those nodes, join it to the rest, or give it a leak."
        )

    def _refuse_undefined(self, marks: Tensor) -> NoReturn:
        raise NoSteadyStateError(
            f"The system finds no steady state, since its rate or slope is not finite at "
            f"{self._named(marks)}; give a start where 0/0, log(0) or sqrt(0) cannot occur."
        )

    def _named(self, marks: Tensor) -> str:
        places = marks.any(0).nonzero().flatten() + self.equations.first
        return self.layout.named(places % self.layout.nodes)


@functools.cache
def _repeats(count: int) -> Grid:
    """A grid that lists one time again and again, so that a flow only jumps."""
    with torch.inference_mode(False):
        return Grid(torch.from_numpy(np.zeros(count + 1)))
