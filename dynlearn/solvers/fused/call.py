"""Calling a compiled run safely."""

import array
import ctypes
import math
import operator
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_memory
from dynlearn.compiler.program import Instruction
from dynlearn.errors import InputError, TooLargeError
from dynlearn.solvers.flow import FunctionOfTime, Series, Solution
from dynlearn.solvers.fused.kernel import ADDRESS, NUMPY, Kernel
from dynlearn.solvers.problem import Problem
from dynlearn.solvers.reference import TOO_LONG
from dynlearn.solvers.schemes.scheme import stage_times


class Table(NamedTuple):
    """A function's `values` at the `times` of every stage of every step."""

    function: FunctionOfTime
    times: Tensor
    values: Tensor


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
        self.tables = [_table(a, problem, kernel) for a in used if isinstance(a, FunctionOfTime)]
        tables = {id(table.function): table.values for table in self.tables}
        tensors: list[Any] = [start if type(a) is Series else tables.get(id(a), a) for a in used]
        arguments = [tensor.contiguous() for tensor in tensors]
        self.reusable = all(map(operator.is_, tensors, arguments))  # a copy would go out of date
        self.kernel, self.members, self.backward = kernel, members, problem.backward
        self.grid, self.times, self._alive = grid, grid.times.data_ptr(), arguments
        self.pointers = array.array(ADDRESS, [*map(Tensor.data_ptr, arguments), *kernel.baked])
        order = [k for k, each in enumerate(inputs) if type(each) is Series]
        places = enumerate(kernel.source.arguments)
        self.places = [(place, order.index(k)) for place, k in places if k in order]
        # In the kernel's order. No tunable's name starts with a dot.
        self.results = [(".final", tuple(start.shape), NUMPY[start.dtype])]
        if kernel.record is not None:
            kept = grid.points, *lead, *kernel.record
            self.results.insert(0, (".records", kept, NUMPY[start.dtype]))
        for name, (shape, dtype) in zip((".cost", *kernel.tunable), kernel.totals, strict=True):
            self.results.append((name, (*lead, *shape), NUMPY[dtype]))
        groups = math.ceil(members / kernel.source.lanes)
        self.threads = 1 if threads == 1 else min(threads, groups, _cores())
        self._work = array.array("q", [sys.maxsize])  # shared out, until it is seen to be short

    def __call__(self, stopped: Sequence[int], series: Sequence[Series]) -> Solution:
        kernel, members = self.kernel, self.members
        require_memory(self.what, self.size, TOO_LONG)
        results, outputs = {}, array.array(ADDRESS, [0] if kernel.record is None else [])
        for name, shape, dtype in self.results:
            results[name] = result = torch.from_numpy(np.empty(shape, dtype))  # the quickest way
            outputs.append(result.data_ptr())
        failed = (ctypes.c_int64 * members)()
        for member in stopped:
            failed[member] = 1
        pointers, alive = self._pointers(series)
        if self.threads == 1:
            head = pointers.tobytes(), outputs.tobytes(), self.times, failed, self.grid.points
            status = kernel.run(*head, members, 0, members, self.backward, kernel.blas)
        else:
            status = self._instruction(pointers, outputs, failed, failed, alive).run()
        if status == 1:
            raise TooLargeError(f"The run did not get its memory; {TOO_LONG}.")
        if status == 2:
            raise InputError("An index is out of range; check the edge list and the nodes.")
        records, final = results.pop(".records", None), results.pop(".final")
        return Solution(records, results.pop(".cost"), results, final, failed[:])

    def again(
        self, stopped: Sequence[int], series: Sequence[Series], into: Solution
    ) -> Instruction:
        """The same call, which overwrites an earlier result. It stops a program if it fails."""
        results = [into.records, into.final, into.cost, *into.update.values()]
        outputs = array.array(ADDRESS, [0 if r is None else r.data_ptr() for r in results])
        failed, skipped = np.zeros((2, self.members), np.int64)
        skipped[list(stopped)] = 1
        pointers, alive = self._pointers(series)
        return self._instruction(pointers, outputs, failed, skipped, [self, results, alive])

    def _pointers(self, series: Sequence[Series]) -> tuple[Any, list[Tensor]]:
        """The kernel's arguments, and the tensors that must outlive their use."""
        pointers, alive = self.pointers[:], []
        for place, k in self.places:
            alive.append(series[k].values.contiguous())
            pointers[place] = alive[-1].data_ptr()
        return pointers, alive

    def _instruction(
        self, pointers: Any, outputs: Any, failed: Any, skipped: Any, alive: Any
    ) -> Instruction:
        kernel, sizes = self.kernel, (self.grid.points, self.members, self.backward)
        head = kernel.run, pointers, outputs, self.times, failed, *sizes
        tail = kernel.blas, skipped, self.threads, kernel.source.lanes, self._work
        return Instruction("solve", *head, *tail, alive=alive)


def _cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _table(argument: FunctionOfTime, problem: Problem, kernel: Kernel) -> Table:
    grid, (nodes, exact) = problem.grid, kernel.timing
    key = nodes, problem.backward, exact
    times = CACHE.made(grid, key, lambda: stage_times(grid.times, *key).flatten(), 16)
    table = argument.tables.get((grid, key))
    if table is None:
        size = 24 * len(times) * argument.form[1].numel()
        require_memory("A signal's table", size, "shorten the run, or use fused=False")
        with torch.no_grad():
            table = argument.at(times).contiguous()
        if table.shape != (len(times), *argument.form[1]):
            raise InputError("A signal changes its shape; keep its batch and nodes.")
        if argument.fixed:  # at most one for each direction of time
            argument.tables = dict([*argument.tables.items(), ((grid, key), table)][-2:])
    return Table(argument, times, table)
