"""A compiled run: a problem traced, and built."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.compiler import build
from dynlearn.compiler.emit import emit
from dynlearn.compiler.frame import FIXED, SERIES, STAGE
from dynlearn.compiler.program import blas
from dynlearn.compiler.stages import Parts, Stages
from dynlearn.compiler.tracing.graph import Step, perturbed, trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.solvers.flow import Flow, FunctionOfTime, Series, Slots
from dynlearn.solvers.matrices import Linear
from dynlearn.solvers.problem import Argument, Problem
from dynlearn.solvers.schemes import SCHEMES, Scheme
from dynlearn.solvers.schemes.scheme import Field, nodes_of, with_jacobian

NUMPY = {torch.float64: np.dtype(np.float64), torch.float32: np.dtype(np.float32)}


class Kernel:
    """Serves every problem with the same flow, shapes and dtypes, on any grid.

    It keeps nothing of the problem that it was traced from: all values are run-time arguments.
    """

    def __init__(self, problem: Problem, scheme: Scheme, members: int = 1) -> None:
        system, tensors, start = problem.system, problem.tensors, problem.start
        self.tunable, slots = problem.tunable(), Slots(problem.flow)
        examples = [*tensors.values(), *[_first(a, problem) for a in problem.arguments], start]
        # Traced at other values than it is checked at, so that a value baked in is found out.
        inputs = [perturbed(tensor) for tensor in examples]

        def traced(function: Callable[[Flow, Tensor, dict[str, Tensor]], Any]) -> list[Step]:
            def flat(*values: Tensor) -> list[Tensor]:
                own = dict(zip(tensors, values, strict=False))
                flow = slots.fill(enumerate(values[len(tensors) : -1]))
                return call_with(system, own, function, flow, values[-1], own)

            return trace(flat, inputs, list(tensors.values()))

        def at_point(flow: Flow, y: Tensor, own: dict[str, Tensor]) -> list[Tensor]:
            def potential(tunables: dict[str, Tensor]) -> Tensor:
                return call_with(system, tunables, flow.rule_potential, system, y)

            tunables = {name: own[name] for name in self.tunable}
            update = torch.func.grad(potential)(tunables).values() if tunables else []
            record, cost = flow.record(system, y), flow.cost(system, y)
            record = y.new_zeros(0) if record is None else record
            return [record, y.new_zeros(()) if cost is None else cost.sum(), *update]

        field = traced(lambda f, y, _: [f.field(system, y)])[0] if problem.flow.moves else None
        forms: list[Linear] = []  # which of its parts are there

        def linearised(flow: Flow, y: Tensor, _: Any) -> list[Tensor]:
            forms.append(flow.linearised(system, y))
            return [part for part in forms[-1] if isinstance(part, Tensor)]

        scheme = scheme if field else SCHEMES["euler"]  # a flow that stands still takes no steps
        linear = traced(linearised) if scheme.implicit else []
        jump = traced(lambda f, y, _: [f.jump(system, y)])[0] if problem.grid.jumps else None
        record, *totals = traced(at_point)
        for step in filter(None, (field, jump)):
            if (step.value.shape, step.value.dtype) != (start.shape, start.dtype):
                raise UnsupportedError("its dx/dt has another shape or dtype than x")
        if record.value.dtype != start.dtype:
            raise UnsupportedError("it mixes float32 and float64")
        kinds = {Series: SERIES, FunctionOfTime: STAGE}
        variability = [kinds.get(type(a), FIXED) for a in (*tensors.values(), *problem.arguments)]
        stages = Stages(
            functools.partial(_step, scheme, forms[0] if forms else None),
            nodes_of(scheme, inputs[-1]),
            inputs[-1],
            [step.value for step in linear],
        )
        kept = record if record.value.numel() else None
        parts = Parts(field, linear, jump, kept, totals, problem.flow.repeats)
        self.source = emit(inputs, [*variability, STAGE], stages, parts, members)
        self.nodes = stages.sampled
        self.record = record.value.shape if kept else None
        self.totals = [(step.value.shape, step.value.dtype) for step in totals]
        if not {start.dtype, *(dtype for _, dtype in self.totals)} <= NUMPY.keys():
            raise UnsupportedError("its state and cost are not float32 or float64")
        self.state = start.shape, start.dtype
        self.blas = blas() if self.source.uses_blas else None
        self.run = build.load(self.source.text).run


def _step(
    scheme: Scheme, form: Any, field: Field, y: Tensor, h: Tensor, linear: list[Tensor]
) -> Tensor:
    """The scheme's step. `linear` takes the places of the tensors in the `form` of a `Linear`."""
    given = iter(linear)
    parts: list[Any] = [next(given) if isinstance(part, Tensor) else part for part in form or ()]
    return scheme.step(with_jacobian(field, lambda _: Linear(*parts)), y, h)


def _first(argument: Argument, problem: Problem) -> Tensor:
    if isinstance(argument, FunctionOfTime):
        return argument.at(problem.grid.times[:1])[0]
    return argument.values[0] if isinstance(argument, Series) else argument
