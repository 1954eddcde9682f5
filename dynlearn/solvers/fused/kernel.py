"""A compiled run: tracing a problem, and calling the result safely."""

import array
import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn._limits import require_memory
from dynlearn.errors import InputError, TooLargeError
from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.emit import Layout, emit
from dynlearn.solvers.problem import Problem, Solution, Values
from dynlearn.solvers.reference import TOO_LONG
from dynlearn.solvers.schemes import Scheme
from dynlearn.tracing.graph import Step, UnsupportedError, trace

_NUMPY = {torch.float64: np.dtype(np.float64), torch.float32: np.dtype(np.float32)}
_ADDRESS = "Q" if sys.maxsize > 2**32 else "I"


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
        inputs = [perturbed(tensor) for tensor in examples]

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
        if not {start.dtype, *(dtype for _, dtype in self.totals)} <= _NUMPY.keys():
            raise UnsupportedError("its state and cost are not float32 or float64")
        self.blas = _blas() if self.source.uses_blas else None
        self.baked = [tensor.data_ptr() for tensor in self.source.baked]
        self.run = build.load(self.source.text).run
        self.run.argtypes = [*[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 5, ctypes.c_void_p]


class Call:
    """A kernel with one problem's arguments, ready to run for as long as those stay where they are.

    The caller has matched shapes, dtypes and devices; strides are settled here.
    """

    def __init__(
        self, kernel: Kernel, problem: Problem, tensors: dict[str, Tensor], threads: int = 1
    ) -> None:
        grid, start, members = problem.grid, problem.start, problem.members or 1
        lead = (members,) if problem.members else ()
        record = kernel.record.numel() * start.element_size() if kernel.record is not None else 0
        self.size = grid.points * members * record + threads * kernel.source.workspace
        self.what = f"A run of {grid.points:,} points"
        require_memory(self.what, self.size, TOO_LONG)
        inputs: list[Any] = [*tensors.values(), *problem.constants.values()]
        inputs += [*problem.formulas.values(), *problem.series.values(), start]
        arguments = [
            value.contiguous()
            if isinstance(value, Tensor)
            else value.table(grid, kernel.scheme, problem.backward)
            for value in map(inputs.__getitem__, kernel.source.arguments)
        ]
        self.kernel, self.members, self.backward = kernel, members, problem.backward
        self.grid, self.times, self._alive = grid, grid.times.data_ptr(), (inputs, arguments)
        self.pointers = _pointers([*map(Tensor.data_ptr, arguments), *kernel.baked])
        # In the kernel's order. No tunable's name starts with a dot.
        self.results = [(".final", tuple(start.shape), _NUMPY[start.dtype])]
        if kernel.record is not None:
            kept = grid.points, *lead, *kernel.record
            self.results.insert(0, (".records", kept, _NUMPY[start.dtype]))
        for name, (shape, dtype) in zip((".cost", *kernel.tunable), kernel.totals, strict=True):
            self.results.append((name, (*lead, *shape), _NUMPY[dtype]))
        parts = min(threads, members)
        self.cuts = [members * part // parts for part in range(parts + 1)]

    def __call__(self, resting: Sequence[int] = ()) -> Solution:
        kernel, grid, cuts = self.kernel, self.grid, self.cuts
        require_memory(self.what, self.size, TOO_LONG)
        results, outputs = {}, array.array(_ADDRESS, [0] if kernel.record is None else [])
        for name, shape, dtype in self.results:
            results[name] = result = torch.from_numpy(np.empty(shape, dtype))  # the quickest way
            outputs.append(result.data_ptr())
        failed = (ctypes.c_int64 * self.members)()
        for member in resting:
            failed[member] = 1
        head = self.pointers, outputs.tobytes(), self.times, failed, grid.points, self.members
        tail = self.backward, kernel.blas
        if len(cuts) == 2:
            status = kernel.run(*head, *cuts, *tail)
        else:
            shares = [(*head, *share, *tail) for share in itertools.pairwise(cuts)]
            status = max(pool(len(shares)).map(kernel.run, *zip(*shares, strict=True)))
        if status == 1:
            raise TooLargeError(f"The run did not get its memory; {TOO_LONG}.")
        if status == 2:
            raise InputError("An index is out of range; check the edge list and the nodes.")
        records, final = results.pop(".records", None), results.pop(".final")
        return Solution(records, results.pop(".cost"), results, final, failed[:])


def perturbed(tensor: Tensor) -> Tensor:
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
    return array.array(_ADDRESS, addresses).tobytes()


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
