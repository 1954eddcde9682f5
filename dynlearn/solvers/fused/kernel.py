"""A compiled run: tracing a problem, and calling the result safely."""

import array
import ctypes
import functools
import itertools
import operator
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._functional import call_with
from dynlearn._limits import require_memory
from dynlearn.errors import InputError, TooLargeError
from dynlearn.solvers.flow import Flow, FunctionOfTime, Series, Slots, Solution
from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.emit import FIXED, SERIES, STAGE, emit
from dynlearn.solvers.fused.stages import Stages
from dynlearn.solvers.problem import Argument, Problem
from dynlearn.solvers.reference import TOO_LONG
from dynlearn.solvers.schemes import SCHEMES, Scheme
from dynlearn.solvers.schemes.scheme import stage_times
from dynlearn.tracing.graph import Step, perturbed, trace
from dynlearn.tracing.private import UnsupportedError

_NUMPY = {torch.float64: np.dtype(np.float64), torch.float32: np.dtype(np.float32)}
ADDRESS = "Q" if sys.maxsize > 2**32 else "I"


class Kernel:
    """Serves every problem with the same flow, shapes and dtypes, on any grid.

    It keeps nothing of the problem that it was traced from: all values are run-time arguments.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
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
        implicit = field and scheme.implicit
        jacobian = traced(lambda f, y, _: [f.jacobian(system, y)])[0] if implicit else None
        jump = traced(lambda f, y, _: [f.jump(system, y)])[0] if problem.grid.jumps else None
        record, *totals = traced(at_point)
        for step in filter(None, (field, jump)):
            if (step.value.shape, step.value.dtype) != (start.shape, start.dtype):
                raise UnsupportedError("its dx/dt has another shape or dtype than x")
        if record.value.dtype != start.dtype:
            raise UnsupportedError("it mixes float32 and float64")
        kinds = {Series: SERIES, FunctionOfTime: STAGE}
        variability = [kinds.get(type(a), FIXED) for a in (*tensors.values(), *problem.arguments)]
        stages, kept = Stages(scheme, inputs[-1]), record if record.value.numel() else None
        results = field, jacobian, jump, kept
        self.source = emit(inputs, [*variability, STAGE], stages, results, totals)
        self.timing = stages.sampled, scheme == SCHEMES["rk4"]
        self.record = record.value.shape if kept else None
        self.totals = [(step.value.shape, step.value.dtype) for step in totals]
        if not {start.dtype, *(dtype for _, dtype in self.totals)} <= _NUMPY.keys():
            raise UnsupportedError("its state and cost are not float32 or float64")
        self.blas = _blas() if self.source.uses_blas else None
        self.baked = [tensor.data_ptr() for tensor in self.source.baked]
        self.run = build.load(self.source.text).run
        self.run.argtypes = [*[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 5, ctypes.c_void_p]


class Call:
    """A kernel with one problem's arguments, ready to run for as long as those stay where they are.

    The series are given at each call. The caller has matched shapes, dtypes and devices; strides
    are settled here.
    """

    def __init__(self, kernel: Kernel, problem: Problem, threads: int = 1) -> None:
        grid, start, members = problem.grid, problem.start, problem.members or 1
        lead = (members,) if problem.members else ()
        record = kernel.record.numel() * start.element_size() if kernel.record is not None else 0
        self.size = grid.points * members * record + threads * kernel.source.workspace
        self.what = f"A run of {grid.points:,} points"
        require_memory(self.what, self.size, TOO_LONG)
        inputs = [*problem.tensors.values(), *problem.arguments, start]
        used = [inputs[k] for k in kernel.source.arguments]
        tensors = [start if type(a) is Series else _whole(a, problem, kernel) for a in used]
        arguments = [tensor.contiguous() for tensor in tensors]
        self.reusable = all(map(operator.is_, tensors, arguments))  # a copy would go out of date
        self.kernel, self.members, self.backward = kernel, members, problem.backward
        self.grid, self.times, self._alive = grid, grid.times.data_ptr(), arguments
        self.pointers = array.array(ADDRESS, [*map(Tensor.data_ptr, arguments), *kernel.baked])
        order = [k for k, each in enumerate(inputs) if type(each) is Series]
        places = enumerate(kernel.source.arguments)
        self.places = [(place, order.index(k)) for place, k in places if k in order]
        # In the kernel's order. No tunable's name starts with a dot.
        self.results = [(".final", tuple(start.shape), _NUMPY[start.dtype])]
        if kernel.record is not None:
            kept = grid.points, *lead, *kernel.record
            self.results.insert(0, (".records", kept, _NUMPY[start.dtype]))
        for name, (shape, dtype) in zip((".cost", *kernel.tunable), kernel.totals, strict=True):
            self.results.append((name, (*lead, *shape), _NUMPY[dtype]))
        parts = min(threads, members)
        self.cuts = [members * part // parts for part in range(parts + 1)]

    def __call__(self, stopped: Sequence[int], series: Sequence[Series]) -> Solution:
        kernel, grid, cuts = self.kernel, self.grid, self.cuts
        require_memory(self.what, self.size, TOO_LONG)
        results, outputs = {}, array.array(ADDRESS, [0] if kernel.record is None else [])
        for name, shape, dtype in self.results:
            results[name] = result = torch.from_numpy(np.empty(shape, dtype))  # the quickest way
            outputs.append(result.data_ptr())
        failed = (ctypes.c_int64 * self.members)()
        for member in stopped:
            failed[member] = 1
        pointers, alive = self.pointers[:], []
        for place, k in self.places:
            alive.append(series[k].values.contiguous())
            pointers[place] = alive[-1].data_ptr()
        head = pointers.tobytes(), outputs.tobytes(), self.times, failed, grid.points, self.members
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


def _first(argument: Argument, problem: Problem) -> Tensor:
    if isinstance(argument, FunctionOfTime):
        return argument.at(problem.grid.times[:1])[0]
    return argument.values[0] if isinstance(argument, Series) else argument


def _whole(argument: Any, problem: Problem, kernel: Kernel) -> Tensor:
    """An argument as one tensor; a function, at every stage of every step."""
    if not isinstance(argument, FunctionOfTime):
        return argument
    grid, (nodes, exact) = problem.grid, kernel.timing
    key = nodes, problem.backward, exact
    table = argument.tables.get((grid, key))
    if table is None:
        times = CACHE.made(grid, key, lambda: stage_times(grid.times, *key).flatten(), 16)
        size = 24 * len(times) * argument.form[1].numel()
        require_memory("A signal's table", size, "shorten the run, or use fused=False")
        with torch.no_grad():
            table = argument.at(times).contiguous()
        if table.shape != (len(times), *argument.form[1]):
            raise InputError("A signal changes its shape; keep its batch and nodes.")
        if argument.fixed:  # at most one for each direction of time
            argument.tables = dict([*argument.tables.items(), ((grid, key), table)][-2:])
    return table


@functools.cache
def pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # a forked process inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=pool.cache_clear)


@functools.cache
def _blas() -> bytes:
    """dgemm and sgemm, from the function table that SciPy publishes for compiled code."""
    from scipy.linalg import cython_blas

    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [cython_blas.__pyx_capi__[routine] for routine in ("dgemm", "sgemm")]
    if not all(get_name(c).startswith(b"void (char *, char *, int *, int *") for c in capsules):
        raise UnsupportedError("SciPy's BLAS does not take 32-bit integers (install SciPy's wheel)")
    return array.array(ADDRESS, [get_pointer(c, get_name(c)) for c in capsules]).tobytes()
