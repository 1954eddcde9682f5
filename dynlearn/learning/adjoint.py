"""The adjoint of the solver's own steps: backpropagation through time, along a stored run.

A fixed-step solver makes x_(k+1) = step(x_k, w), and the cost is C = sum_k weight_k c(x_k). So

    r_k = r_(k+1) . d step/dx (x_k) + weight_k dc/dx (x_k)
    dC/dw = sum_k r_(k+1) . d step/dw (x_k)

which is the gradient of the cost as it is computed, to rounding. As the step shrinks, r becomes
the adjoint of Eq. 13, and the sum becomes the local rule of Eq. 12.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._functional import call_with
from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.errors import NoGradientError
from dynlearn.jumps import find_jumps
from dynlearn.learning.drive import Drive
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Opaque, Series, Slots, on_grid
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.plan import Plan
from dynlearn.solvers.reference import over_time
from dynlearn.solvers.schemes import SCHEMES
from dynlearn.solvers.schemes.scheme import nodes_of, stage_times, with_jacobian
from dynlearn.systems import System

_SEARCHED_VALUES = 2**21  # of a run, in the search for a jump
_ONLY_AT_POINTS: dict[str, Any] = dict.fromkeys(
    ["quadrature_weight", "cost_weight", "in_window", "target", "weight"]
)


class _Steps(NamedTuple):
    """A grid with each time once. `first` are those points, and `copies` lead back to all."""

    times: Tensor
    sizes: Tensor  # of the step that leaves each point; zero at the last
    first: Tensor
    copies: Tensor
    countdown: Grid  # has one unit of time for each step

    @staticmethod
    def of(grid: Grid) -> "_Steps":
        def made() -> _Steps:
            times, first, copies = np.unique(grid.times.numpy(), True, True)
            parts = times, np.diff(times, append=times[-1]), first, copies, np.arange(len(times))
            *tensors, count = map(torch.from_numpy, parts)
            return _Steps(*tensors, Grid(count))  # type: ignore[call-arg, arg-type]

        return CACHE.made(grid, _Steps, made, 16)

    def summed(self, values: Tensor) -> Tensor:
        """Values at all points, added up over the copies of each time."""
        return values.new_zeros(len(self.times)).index_add(0, self.copies.to(values.device), values)


@dataclass
class _StepFlow(Flow):
    """The state at the point k is -r_(k+1) / batch. Euler's step, of length -1, takes it to k - 1.

    `stages` has the trial's inputs at each share of the step at which the scheme calls the field.
    """

    drive: Drive
    stages: list[Drive]
    scheme: Opaque  # the scheme, and those shares
    h: Any
    free: Any
    records: bool

    def step(self, system: System, x: Tensor) -> Tensor:
        """The solver's step from x, on the ideal model."""
        scheme, nodes = self.scheme.value

        def field(c: float, state: Tensor) -> Tensor:
            drive = self.stages[nodes.index(c)]
            return drive.forced(system(drive.t, drive.hold(state)))

        linearised = functools.partial(self.stages[0].linearised, system, lambda y: field(0, y))
        return scheme.step(with_jacobian(field, linearised), x, self.h)

    def field(self, system: System, y: Tensor) -> Tensor:
        later, error = self._parts(system, y)
        return y - (later + self.drive.cost_weight * error)

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return torch.stack(self._parts(system, y)) if self.records else None

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self._paired(system, y, self.free) - self.drive.penalty(system, self.free)

    def _paired(self, system: System, y: Tensor, x: Tensor) -> Tensor:
        """Its gradients in x and in w have most of their work in common, and a kernel shares it."""
        return (y * self.step(system, x)).sum()

    def _parts(self, system: System, y: Tensor) -> tuple[Tensor, Tensor]:
        """What the later costs add to the next state, and what the point's own cost would."""
        drive = self.drive
        later = torch.func.grad(lambda x: self._paired(system, y, x))(self.free)
        error = drive.add(torch.zeros_like(y), drive.outputs, -drive.error(self.free) / drive.batch)
        return drive.unheld(later), drive.unheld(error)


class StepAdjoint:
    """The gradient of a trial's cost along its `free` run, for a solver with a fixed step."""

    def __init__(self, gridded: GriddedTrial, free: Tensor) -> None:
        self.gridded, self._grid = gridded, gridded._trial_grid.grid
        self._steps = steps = _Steps.of(self._grid)
        self._free = free[steps.first] if self._grid.jumps else free
        if may_jump(gridded):
            gridded.check_once((StepAdjoint, gridded.solver.scheme), self._require_continuous)

    def solve(self, records: bool) -> tuple[dict[str, Tensor], Tensor | None]:
        """Return `-dC/dw` through the field and, with `records`, r at every point of the grid."""
        gridded, steps = self.gridded, self._steps
        plan = Plan(steps.countdown, Solver("euler", 1.0, gridded.solver.fused), backward=True)
        flow = self._flow(gridded.drive, records)
        found = gridded.solve(
            flow, gridded.zeros, name="clamped (adjoint)", plan=plan, times=steps.times
        )
        if found.records is None:
            return found.update, None
        self._records = found.records
        later, error = (found.records[steps.copies] if self._grid.jumps else found.records).unbind(
            1
        )
        ahead = self._weight_ahead().to(error)[:, None, None]
        return found.update, -gridded.drive.batch * (later + ahead * error)

    def through_inputs(self, drive: Drive) -> Tensor:
        """A number whose gradient in what the inputs read is `-dC/dw`. Call `solve` first."""
        system, flow = self.gridded.system, self._flow(drive, False)
        later, error = self._records.unbind(1)
        weights: Any = flow.drive.cost_weight
        states = later + weights.values[:, None, None] * error
        fixed = {name: w.detach() for name, w in system.tunables().items()}
        stepped = call_with(system, fixed, self._stepped, flow, self._free.clone())
        return (states[1:].clone() * stepped[:-1]).sum()

    def _require_continuous(self) -> None:
        """Refuse a run that crosses a jump of the field or the scheme, which autograd misses."""
        gridded, x = self.gridded, self._free
        stride = -(-x.numel() // _SEARCHED_VALUES)
        points = torch.arange(0, len(x) - 1, stride)

        def change(segments: Tensor, places: Tensor) -> Tensor:
            first = points[segments]
            ends = x[first], x[(first + stride).clamp(max=len(x) - 1)]
            states = torch.lerp(*ends, places.to(x)[:, None, None])
            return gridded.drive.unheld(self._stepped(flow, states, first) - states)

        with TRACE_LOCK, torch.no_grad(), nested_autograd():
            flow = self._flow(gridded.drive, False)
            rounding = 100 * torch.finfo(x.dtype).eps * x.abs().amax(0).flatten().cpu()
            found, _ = find_jumps(change, len(points), 1e-3, rounding)
        if len(found):
            raise NoGradientError(
                f"Near t = {float(self._steps.times[points[found[0]]]):.4g} the run crosses a jump "
                "in the field or the scheme, as in sign(x) or a reset, and no gradient follows "
                "that. Smooth the jump, as with tanh(x / width), or use the perturbation "
                "supervisor."
            )

    def _flow(self, drive: Drive, records: bool) -> _StepFlow:
        steps, scheme, like = self._steps, self.gridded.solver.scheme, self.gridded.start
        nodes = tuple(sorted({0.0, *nodes_of(scheme, like.new_zeros(1, like.shape[-1]))}))
        times = CACHE.made(steps.countdown, nodes, lambda: self._stage_times(nodes), 16)
        inputs = replace(drive, **_ONLY_AT_POINTS)
        stages = [_tabulated(inputs, each) for each in times]
        weights: Any = {
            name: Series(steps.summed(getattr(drive, name).values))
            for name in ("quadrature_weight", "cost_weight")
        }
        scoring = _tabulated(replace(drive, **_ONLY_AT_POINTS | _scored(drive)), steps.times)
        at_point = replace(scoring, holds=stages[0].holds, **weights)
        method = Opaque((scheme, nodes), (type(scheme), repr(scheme)))
        # The last step has no length and no effect, but with a mass of zero it would be singular.
        sizes = (
            steps.sizes.where(steps.sizes > 0, steps.sizes[0]) if drive.algebraic else steps.sizes
        )
        return _StepFlow(
            at_point, stages, method, Series(sizes.to(like)), Series(self._free), records
        )

    def _stage_times(self, nodes: tuple[float, ...]) -> list[Tensor]:
        return [*stage_times(self._steps.times, nodes, False).T.contiguous()]

    def _stepped(self, flow: _StepFlow, states: Tensor, points: Any = slice(None)) -> Tensor:
        """One step from each of some states, with the inputs of these `points`."""
        slots = Slots(flow)

        def one(x: Tensor, now: dict[int, Tensor]) -> tuple[Tensor]:
            return (slots.fill(now.items()).step(self.gridded.system, x),)

        series = on_grid(flow, self._steps.times)
        return over_time(one, states, {k: values[points] for k, values in series.items()})[0]

    def _weight_ahead(self) -> Tensor:
        """The part of each point's weight in the cost that r has at that point."""
        drive: Any = self.gridded.drive
        if drive.impulsive:
            return drive.cost_weight.values
        ahead = self._steps.sizes[self._steps.copies] / 2
        if drive.in_window is None:
            return ahead
        last = torch.from_numpy(np.bincount(self._steps.copies.numpy()).cumsum() - 1)
        return ahead.to(drive.in_window.values) * drive.in_window.values[last[self._steps.copies]]


def may_jump(gridded: GriddedTrial) -> bool:
    """Whether the field or the scheme has an operation that can make a step discontinuous."""
    return gridded._field.behaviour.may_jump or gridded.solver.scheme not in SCHEMES.values()


def _scored(drive: Drive) -> dict[str, Any]:
    return {"target": drive.target, "weight": drive.weight, "forces": [], "holds": []}


def _tabulated(drive: Drive, times: Tensor) -> Any:
    """The drive with each function of time as a series of its values at `times`."""
    return Slots(drive).fill((k, Series(values)) for k, values in on_grid(drive, times).items())
