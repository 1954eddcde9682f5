"""Calling a compiled run safely."""

import array
import ctypes
import functools
import itertools
import operator
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_memory
from dynlearn.errors import InputError, TooLargeError
from dynlearn.solvers.flow import FunctionOfTime, Series, Solution
from dynlearn.solvers.fused.kernel import ADDRESS, NUMPY, Kernel
from dynlearn.solvers.problem import Problem
from dynlearn.solvers.reference import TOO_LONG
from dynlearn.solvers.schemes.scheme import stage_times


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
        self.results = [(".final", tuple(start.shape), NUMPY[start.dtype])]
        if kernel.record is not None:
            kept = grid.points, *lead, *kernel.record
            self.results.insert(0, (".records", kept, NUMPY[start.dtype]))
        for name, (shape, dtype) in zip((".cost", *kernel.tunable), kernel.totals, strict=True):
            self.results.append((name, (*lead, *shape), NUMPY[dtype]))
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
