"""Finding the kernel for a problem, or saying once why there is none."""

import threading
import warnings
import weakref
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dynlearn._fingerprint import attribute_marks, survey
from dynlearn.errors import FallbackWarning
from dynlearn.solvers import reference
from dynlearn.solvers.fused.kernel import Call, Kernel, perturbed
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.problem import Formula, Problem, Solution
from dynlearn.solvers.schemes import SCHEMES
from dynlearn.systems import System
from dynlearn.tracing.graph import UnsupportedError

# Tracing and torch.func swap a system's tensors, so only compiled code runs side by side.
TRACE_LOCK = threading.RLock()
_KEPT = 256
_RETRACES = 3
_kernels: dict[Hashable, Kernel | None] = {}
_restless: set[type] = set()
_traced: weakref.WeakKeyDictionary[System, dict[Hashable, Any] | None] = weakref.WeakKeyDictionary()
reasons: dict[type, str] = {}


def solve(problem: Problem, method: str, threads: int) -> Solution | None:
    """The solution, or None if the problem has to run on torchdiffeq."""
    with TRACE_LOCK:
        system = problem.flow.system
        if type(system) in _restless:
            return None
        tensors: dict[str, Tensor] = {}
        attributes = survey(system, tensors)
        if problem.calls is None:
            call = _bind(problem, method, threads, attributes, tensors)
        else:
            # The last call serves again if the system's tensors lie where and as they did.
            marks: list[object] = [
                attributes,
                id(problem.start),
                *map(id, problem.constants.values()),
                *tensors,
            ]
            for t in tensors.values():
                if t.layout is torch.strided and t.is_contiguous():
                    marks += id(t), t.data_ptr(), t.shape, t.dtype, t.requires_grad
                else:
                    marks.append(object())
            slot = problem.flow.key, method, threads, problem.backward
            seen, call = problem.calls.get(slot, (None, None))
            if seen != marks:
                call = _bind(problem, method, threads, attributes, tensors)
                problem.calls[slot] = call and marks, call
    return None if call is None else call(problem.resting)


def _bind(
    problem: Problem, method: str, threads: int, attributes: Hashable, tensors: dict[str, Tensor]
) -> Call | None:
    form = problem.flow.key, method, _signature(problem, tensors)
    key = form, attributes
    try:
        kernel = _kernels[key]
    except KeyError:
        _count_retrace(problem.flow.system, form)
        with torch.inference_mode(False), torch.no_grad():
            kernel = _kernels[key] = _compile(problem.member(0), method, attributes)
        if len(_kernels) > _KEPT:
            del _kernels[next(iter(_kernels))]
    return None if kernel is None else Call(kernel, problem, tensors, threads)


def _count_retrace(system: System, form: Hashable) -> None:
    """Say once, for each system, that a Python value keeps forcing new kernels."""
    history = _traced.setdefault(system, {})
    if history is None:
        return
    count, before = history.get(form, (0, {}))
    now = attribute_marks(system)
    history[form] = count + 1, now
    if count == _RETRACES:
        _traced[system] = None
        changed = ", ".join(name for name in now if now[name] != before.get(name))
        warnings.warn(
            f"{type(system).__name__} has been compiled {count + 1} times because "
            f"{changed or 'a global or class attribute'} keeps changing; make it a buffer "
            "(register_buffer), which can change at no cost.",
            stacklevel=2,
        )


def _signature(problem: Problem, tensors: dict[str, Tensor]) -> Hashable:
    """Everything about the arguments that the C code takes for granted."""
    values = (*tensors.values(), *problem.constants.values(), problem.start)
    for name, series in problem.series.items():
        if series.shape[0] != problem.grid.points:
            raise ValueError(f"The series {name} does not have a value for each point of the grid.")
    return (
        problem.members,
        bool(problem.grid.jumps),
        *tensors,
        *problem.constants,
        *[(t.shape, t.dtype, t.is_cpu, t.requires_grad) for t in values],
        *[(name, formula.form) for name, formula in problem.formulas.items()],
        *[(name, t.shape[1:], t.dtype, t.is_cpu) for name, t in problem.series.items()],
    )


def _compile(problem: Problem, method: str, attributes: Hashable) -> Kernel | None:
    kind = type(problem.flow.system)
    sample = _sample(problem)
    # A mistake in the field itself comes up here, as it would on torchdiffeq.
    expected = reference.solve(sample, method, 0.0, 0.0)
    try:
        if survey(problem.flow.system, {}) != attributes:
            _restless.add(kind)
            raise UnsupportedError("its forward changes its own attributes")
        kernel = Kernel(problem, SCHEMES[method])
        if not _agree(Call(kernel, sample, sample.tensors())(), expected):
            raise UnsupportedError("the compiled field does not give the module's numbers")
    except UnsupportedError as error:
        if kind not in reasons:
            message = f"{kind.__name__} runs on torchdiffeq, not on the fused solver: {error}."
            warnings.warn(message, FallbackWarning, stacklevel=2)
        reasons[kind] = str(error)
        return None
    return kernel


def _sample(problem: Problem) -> Problem:
    """One step, and a jump if there are any, from a state without special values."""
    times = problem.grid.times
    step = float(times.diff()[:3].max())
    grid = Grid(times[0] + torch.tensor([0, step, step][: 2 + bool(problem.grid.jumps)]).double())
    return replace(
        problem,
        grid=grid,
        start=perturbed(problem.start * 1.01),
        formulas={name: Formula(formula.at) for name, formula in problem.formulas.items()},
        series={name: perturbed(v[[0, 1, 1][: grid.points]]) for name, v in problem.series.items()},
    )


def _agree(found: Solution, expected: Solution) -> bool:
    if max(expected.failed) >= 0:
        return max(found.failed) >= 0
    pairs = [(found.final, expected.final), (found.cost, expected.cost)]
    pairs += [(found.update[name], expected.update[name]) for name in expected.update]
    for got, wanted in pairs:
        # Wide enough for the rounding that the rule's 1/eta magnifies.
        tolerance = torch.finfo(wanted.dtype).eps ** (1 / 3)
        scale = 1 + float(wanted.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(got.to(wanted), wanted, 0, tolerance * scale, equal_nan=True):
            return False
    return True
