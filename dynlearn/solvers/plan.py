"""`solve`: integrating one flow over one grid, on torchdiffeq or on a compiled kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError, nested_autograd
from dynlearn.compiler.tracing.traced_field import TracedField, traced
from dynlearn.errors import InputError
from dynlearn.solvers import fused, reference
from dynlearn.solvers.flow import Flow, Leaf, Opaque, Solution, flatten
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.problem import Problem
from dynlearn.solvers.solver import Solver
from dynlearn.solvers.trees import Packing, Tree
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor, require_system


class Plan:
    """Solves a flow on a grid of times, without a trial.

    Args:
        times: The grid. At a time that is listed twice, the flow may jump.
        solver: How the flow is integrated.
        backward: Integrate from the last time to the first.

    Attributes:
        times: The grid, as a tensor.
        points: The number of its times.
    """

    def __init__(self, times: Tensor | Grid, solver: Solver, backward: bool = False) -> None:
        if not isinstance(times, Grid):
            times = Grid(torch.as_tensor(times, dtype=torch.float64).cpu().clone())
            if times.times.ndim != 1 or times.points < 2 or not (times.times.diff() >= 0).all():
                raise InputError("A plan's times are two or more numbers that do not decrease.")
        self.grid, self.solver, self.backward = times, solver, backward
        self.times, self.points = times.times, times.points

    def solve(self, system: System, flow: Flow, start: Tree) -> Solution:
        """Integrate `flow` from the state `start`."""
        require_system(system)
        if is_tracing():
            raise UnsupportedError("it solves a flow without its gridded trial")
        state = reference_tensor(system).new_zeros(1, Layout.of(system).width)
        with TRACE_LOCK:
            field = traced(system, state, float(self.grid.times[-1]))
        return solve(self, system, field, flow, start)


def solve(plan: Plan, system: System, field: TracedField, flow: Flow, start: Tree) -> Solution:
    """Every run of every supervisor goes through here. In a trace, it is one operator."""
    if not isinstance(start, Tensor):
        packing = Packing(start)
        flow, start = _Packed(flow, Opaque(packing, packing.key)), packing.pack(start)
        solution = solve(plan, system, field, flow, start)
        return solution._replace(final=packing.unpack(solution.final))
    leaves: list[Leaf] = []
    key, solver = flatten(flow, leaves), plan.solver
    problem = Problem.of(system, field.tensors, flow, leaves, plan.grid, start, plan.backward)
    if solver.fused and (kernel := fused.kernel_for(problem, key, field, solver.scheme)):
        return fused.solve(kernel, problem, solver.threads)
    if is_tracing():
        raise UnsupportedError("one of its runs is made by torchdiffeq")
    nested = nested_autograd(field.behaviour.differentiates)
    with TRACE_LOCK, torch.inference_mode(False), torch.no_grad(), nested:
        return reference.solve(problem, solver.method, solver.rtol, solver.atol)


@dataclass
class _Packed(Flow):
    """A flow whose state is a tree, for engines that integrate one tensor."""

    flow: Flow
    packing: Opaque

    @property
    def moves(self) -> bool:
        return self.flow.moves

    @property
    def repeats(self) -> bool:  # type: ignore[override]
        return self.flow.repeats

    @property
    def learns(self) -> bool:
        return self.flow.learns

    def field(self, system: System, y: Tensor) -> Tensor:
        return self.packing.value.pack(self.flow.field(system, self.packing.value.unpack(y)))

    def jump(self, system: System, y: Tensor) -> Tensor:
        return self.packing.value.pack(self.flow.jump(system, self.packing.value.unpack(y)))

    def record(self, system: System, y: Tensor) -> Tensor | None:
        return self.flow.record(system, self.packing.value.unpack(y))

    def cost(self, system: System, y: Tensor) -> Tensor | None:
        return self.flow.cost(system, self.packing.value.unpack(y))

    def rule_potential(self, system: System, y: Tensor) -> Tensor:
        return self.flow.rule_potential(system, self.packing.value.unpack(y))
