"""A compiled run: tracing a problem, and calling the result safely."""

import array
import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn._limits import require_memory
from dynlearn.errors import InputError, TooLargeError
from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.emit import Layout, emit
from dynlearn.solvers.fused.trace import Step, UnsupportedError, trace
from dynlearn.solvers.problem import Problem, Solution, Values
from dynlearn.solvers.reference import TOO_LONG
from dynlearn.solvers.schemes import Scheme


class Kernel:
    """Serves every problem with the same flow, shapes and dtypes, on any grid.

    It keeps nothing of the problem that it was traced from: all values are run-time arguments.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        flow, tensors = problem.flow, problem.tensors()
        self.scheme = scheme
        self.tunable = problem.tunable(tensors)
        first = problem.grid.times[:1]
        now = {name: formula.at(first)[0] for name, formula in problem.formulas.items()}
        now |= {name: values[0] for name, values in problem.series.items()}
        names = [*problem.constants, *now]
        examples = [*tensors.values(), *problem.constants.values(), *now.values(), problem.start]
        if any(not tensor.is_cpu or tensor.layout != torch.strided for tensor in examples):
            raise UnsupportedError("it has a tensor that is not a dense tensor on the CPU")
        # Traced at other values than it is checked at, so that a value baked in is found out.
        inputs = [jostled(tensor) for tensor in examples]

        def traced(function: Callable[[Values, Tensor, Values], list[Tensor]]) -> list[Step]:
            def flat(*values: Tensor) -> list[Tensor]:
                own = dict(zip(tensors, values, strict=False))
                u = dict(zip(names, values[len(tensors) : -1], strict=True))
                return call_with(flow.system, own, function, own, values[-1], u)

            return trace(flat, inputs)

        def watch(own: Values, y: Tensor, u: Values) -> list[Tensor]:
            def action(tunables: dict[str, Tensor]) -> Tensor:
                return call_with(flow.system, tunables, flow.action, y, u)

            tunables = {name: own[name] for name in self.tunable}
            update = torch.func.grad(action)(tunables).values() if tunables else []
            return [flow.record(y, u), flow.cost(y, u), *update]

        field = traced(lambda _, y, u: [flow.field(y, u)])[0] if flow.moves else None
        jump = traced(lambda _, y, u: [flow.jump(y, u)])[0] if problem.grid.jumps else None
        record, *totals = traced(watch)
        start = problem.start
        for step in filter(None, (field, jump)):
            if (step.value.shape, step.value.dtype) != (start.shape, start.dtype):
                raise UnsupportedError("its dx/dt has another shape or dtype than x")
        if record.value.dtype != start.dtype:
            raise UnsupportedError("it mixes float32 and float64")
        layout = Layout(inputs, len(tensors) + len(problem.constants), len(problem.formulas))
        self.source = emit(layout, scheme, field, jump, record if flow.records else None, totals)
        self.record = record.value.shape if flow.records else None
        self.totals = [(step.value.shape, step.value.dtype) for step in totals]
        self._blanks: dict[tuple[int, ...], list[Tensor]] = {}  # empty_like is the quickest
        self.blas = _blas() if self.source.uses_blas else None
        self.baked = [tensor.data_ptr() for tensor in self.source.baked]
        self.run = build.load(self.source.text).run
        self.run.argtypes = [*[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 5, ctypes.c_void_p]

    def __call__(self, problem: Problem, tensors: dict[str, Tensor], threads: int = 1) -> Solution:
        """The caller has matched shapes, dtypes and devices; strides are settled here."""
        grid, start, members = problem.grid, problem.start, problem.members or 1
        lead = (members,) if problem.members else ()
        record = self.record.numel() * start.element_size() if self.record is not None else 0
        size = grid.points * members * record + threads * self.source.workspace
        require_memory(f"A run of {grid.points:,} points", size, TOO_LONG)
        inputs: list[Any] = [*tensors.values(), *problem.constants.values()]
        inputs += [*problem.formulas.values(), *problem.series.values(), start]
        arguments = [
            value.contiguous()
            if isinstance(value, Tensor)
            else value.table(grid, self.scheme, problem.backward)
            for value in map(inputs.__getitem__, self.source.arguments)
        ]
        shape = (0,) if self.record is None else (grid.points, *lead, *self.record)
        results = [
            start.new_empty(shape),
            torch.empty_like(arguments[-1]),
        ]
        if lead not in self._blanks:
            self._blanks[lead] = [
                torch.empty((), dtype=dtype, device="cpu").expand((*lead, *shape))
                for shape, dtype in self.totals
            ]
        results += map(torch.empty_like, self._blanks[lead])
        failed = (ctypes.c_int64 * members)()
        for member in problem.resting:
            failed[member] = 1
        pointers = _pointers([*map(Tensor.data_ptr, arguments), *self.baked])
        outputs = _pointers([*map(Tensor.data_ptr, results)])
        head = pointers, outputs, grid.times.data_ptr(), failed, grid.points, members

        def run(first: int, last: int) -> int:
            return self.run(*head, first, last, problem.backward, self.blas)

        if (parts := min(threads, members)) == 1:
            status = run(0, members)
        else:
            cuts = [members * part // parts for part in range(parts + 1)]
            status = max(pool(parts).map(run, cuts, cuts[1:]))
        if status == 1:
            raise TooLargeError(f"The run did not get its memory; {TOO_LONG}.")
        if status == 2:
            raise InputError("An index is out of range; check the edge list and the nodes.")
        records = None if self.record is None else results[0]
        update = dict(zip(self.tunable, results[3:], strict=True))
        return Solution(records, results[2], update, results[1], failed[:])


def jostled(tensor: Tensor) -> Tensor:
    """A copy with each real entry moved a little upward, the same way every time."""
    if not tensor.is_floating_point():
        return tensor.detach().clone()
    shift = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0), dtype=tensor.dtype)
    return (tensor.detach() + 0.1 * shift).contiguous()


@functools.cache
def pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # a forked process inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=pool.cache_clear)


def _pointers(addresses: list[int]) -> bytes:
    return array.array("Q" if sys.maxsize > 2**32 else "I", addresses).tobytes()


@functools.cache
def _blas() -> bytes:
    """dgemm and sgemm, from the function table that SciPy publishes for compiled code."""
    from scipy.linalg import cython_blas

    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [cython_blas.__pyx_capi__[routine] for routine in ("dgemm", "sgemm")]
    return _pointers([get_pointer(capsule, get_name(capsule)) for capsule in capsules])
