"""Finding the kernel for a problem, or saying once why there is none."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._functional import plain_attributes
from dynlearn.compiler.tracing.graph import is_tracing, perturbed
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError, nested_autograd
from dynlearn.compiler.tracing.traced_field import KEPT, TracedField
from dynlearn.compiler.unrolled.run import FEWEST_MEMBERS
from dynlearn.errors import FallbackWarning
from dynlearn.solvers import reference
from dynlearn.solvers.flow import FunctionOfTime, Series, Solution
from dynlearn.solvers.fused.call import solve
from dynlearn.solvers.fused.kernel import Kernel
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.problem import Argument, Problem
from dynlearn.solvers.schemes import SCHEMES, Scheme
from dynlearn.systems import System
from dynlearn.systems.ensemble import ENSEMBLE_SIZE

_KERNELS = 256
_RETRACES = 3
_MANY_CALLS = 400


def kernel_for(
    problem: Problem, flow: Hashable, field: TracedField, scheme: Scheme
) -> Kernel | None:
    """The problem's kernel, or None if torchdiffeq has to run it. `flow` is its flow's key."""
    forms = [
        (a.shape, a.dtype, a.device) if isinstance(a, Tensor) else a.form
        for a in (problem.start, *problem.arguments)
    ]
    # Everything about the arguments that the C code takes for granted.
    form = (
        (ENSEMBLE_SIZE.get() or 1) >= FEWEST_MEMBERS,
        bool(problem.grid.jumps),
        field.shapes,
        *forms,
    )
    method: Any = type(scheme), repr(scheme)
    key: Any = type(problem.system), flow, method, form, field.audit.random or field.behaviour.key
    with TRACE_LOCK:
        kernel = CACHE.get(Kernel, key)
        if kernel is None and is_tracing():
            return None  # a function is run before it is traced, so this run differs from that
        if kernel is None:
            with torch.inference_mode(False), torch.no_grad():
                kernel = _unfit(problem, field) or _compile(problem, scheme, field.behaviour.calls)
            CACHE.put(Kernel, key, kernel, _KERNELS)
            if isinstance(kernel, Kernel):
                _count(problem.system, (type(problem.flow), method, form))
        if isinstance(kernel, str):
            fall_back(problem.system, kernel)
            return None
    return kernel


def fall_back(system: System, reason: str) -> None:
    """Say, once for each class, why it is not compiled."""
    if fallback_reason(system) is None:
        message = f"{type(system).__name__} runs on torchdiffeq, not on the fused solver: {reason}."
        warnings.warn(message, FallbackWarning, stacklevel=2)
    for owner in (type(system), system):
        CACHE.put(owner, fall_back, reason, KEPT)


def fallback_reason(system: System) -> str | None:
    return CACHE.get(type(system), fall_back)


def has_fallen_back(system: System) -> bool:
    """Whether a run of this very system has gone to torchdiffeq."""
    return CACHE.get(system, fall_back) is not None


def _count(system: System, form: Any) -> None:
    """Say once that a Python value keeps forcing new kernels."""
    history = CACHE.made(system, _count, dict[Hashable, tuple[int, dict[str, object]]], KEPT)
    (count, before), now = history.get(form, (0, {})), plain_attributes(system)
    history[form] = count + 1, now
    if count == _RETRACES and [n for n, _ in history.values() if n > _RETRACES] == [count + 1]:
        changed = ", ".join(name for name in now if now[name] != before.get(name))
        warnings.warn(
            f"{type(system).__name__} has been compiled {count + 1} times because "
            f"{changed or 'a number in its field, cost or regulariser'} keeps changing; make it a "
            "buffer (register_buffer), which can change at no cost.",
            stacklevel=2,
        )


def _unfit(problem: Problem, field: TracedField) -> str | None:
    tensors = problem.start, *problem.tensors.values(), *problem.positions(Tensor).values()
    if any(not tensor.is_cpu or tensor.layout != torch.strided for tensor in tensors):
        return "it has a tensor that is not a dense tensor on the CPU"
    return field.audit.random and "it draws random numbers, or keeps a memory (use DynamicsNoise)"


def _compile(problem: Problem, scheme: Scheme, calls: int) -> Kernel | str:
    if calls > _MANY_CALLS:
        warnings.warn(
            f"{type(problem.system).__name__}.forward makes {calls:,} torch calls, which will take "
            "long to compile; replace its Python loops by operations on whole tensors.",
            stacklevel=1,
        )
    sample = _sample(problem)
    method = next((name for name, shipped in SCHEMES.items() if shipped == scheme), scheme)
    # A mistake in the field itself comes up here, as it would on torchdiffeq.
    with nested_autograd():
        expected = reference.solve(sample, method, 0.0, 0.0)
    try:
        kernel = Kernel(problem, scheme, ENSEMBLE_SIZE.get() or 1)
    except UnsupportedError as error:
        return str(error)
    if not _agree(solve(kernel, sample), expected):
        return "the compiled field does not give the module's numbers"
    return kernel


def _sample(problem: Problem) -> Problem:
    """One step, and a jump if there are any, from a state without special values."""
    times, points = problem.grid.times, min(problem.grid.points, 2) + bool(problem.grid.jumps)
    step = max(times.diff()[:3].tolist(), default=0.0)
    grid = Grid(times[0] + times.new_tensor([0, step, step][:points]))

    def short(value: Argument) -> Argument:
        if isinstance(value, Series):
            values = perturbed(value.values[[0, 1, 1][: grid.points]], 1)
            return Series(values[:1].expand_as(values) if value.at_points else values)
        return FunctionOfTime(value.at) if isinstance(value, FunctionOfTime) else value

    arguments = [*map(short, problem.arguments)]
    return replace(problem, grid=grid, start=perturbed(problem.start, 1), arguments=arguments)


def _agree(found: Solution, expected: Solution) -> bool:
    if expected.failed >= 0:
        return found.failed >= 0
    updates = [(found.update[name], expected.update[name]) for name in expected.update]
    largest = max([_size(wanted) for _, wanted in updates], default=0.0)
    for got, wanted, floor in [
        (found.final, expected.final, 0.0),
        (found.cost, expected.cost, 0.0),
        *[(*pair, largest) for pair in updates],  # one of them may be all rounding
    ]:
        # Wide enough for the rounding that the rule's 1/eta magnifies.
        tolerance = torch.finfo(wanted.dtype).eps ** (1 / 3) * max(floor, _size(wanted))
        if not torch.allclose(got.to(wanted), wanted, 0, tolerance, equal_nan=True):
            return False
    return True


def _size(tensor: Tensor) -> float:
    return float(tensor.nan_to_num(0, 0, 0).abs().max()) if tensor.numel() else 0.0
