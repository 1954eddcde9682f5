"""Calling a kernel: at once, or as a step of a traced function."""

import array
import math
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_memory
from dynlearn.compiler.function import Bound
from dynlearn.compiler.program import Instruction, MemberAxis, addresses, arguments, call_now
from dynlearn.compiler.tracing.graph import call, is_tracing
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.errors import InputError
from dynlearn.solvers.flow import FunctionOfTime, Series, Solution
from dynlearn.solvers.fused.kernel import NUMPY, Kernel
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.problem import Argument, Problem
from dynlearn.solvers.reference import TOO_LONG
from dynlearn.solvers.schemes.scheme import stage_times

_LARGEST_TRACED = 2**24  # bytes of a run; a trace keeps them, and beside them Python costs nothing


def solve(kernel: Kernel, problem: Problem, threads: int = 1) -> Solution:
    """The kernel was made for the problem's shapes, dtypes and devices."""
    given = [*problem.tensors.values(), *problem.arguments, problem.start]
    inputs = [_values(given[k], problem, kernel) for k in kernel.source.arguments]
    run = _Run(kernel, problem.grid, problem.backward, threads, [x.ndim for x in inputs])
    if is_tracing():
        if run.size > _LARGEST_TRACED:
            raise UnsupportedError("its runs are too large to keep")
        results = call(run, inputs, [torch.zeros(shape, dtype=d) for shape, d in run.forms])
        failed = -1  # if it does fail, the member is flagged
    else:
        results, failed = run.now([x.contiguous() for x in inputs])
    records, final, cost, *updates = results
    update = dict(zip(kernel.tunable, updates, strict=True))
    return Solution(None if kernel.record is None else records, cost, update, final, failed)


class _Run(NamedTuple):
    """A kernel on one grid. `ranks` are those of its inputs."""

    kernel: Kernel
    grid: Grid
    backward: bool
    threads: int
    ranks: list[int]

    @property
    def forms(self) -> list[tuple[Sequence[int], torch.dtype]]:
        """The shapes and dtypes of the records, the final state, the cost and the updates."""
        kernel = self.kernel
        records = (0,) if kernel.record is None else (self.grid.points, *kernel.record)
        return [(records, kernel.state[1]), kernel.state, *kernel.totals]

    @property
    def size(self) -> int:
        shape, dtype = self.forms[0]
        return math.prod(shape) * dtype.itemsize

    def now(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], int]:
        """Run one system. Returns the results, and the point at which the run failed or -1."""
        kernel, grid, failed = self.kernel, self.grid, np.zeros(1, np.int64)
        given, results = addresses(self._arguments(inputs)), self._results(MemberAxis(), 1)
        where = given, addresses(results), grid.times, failed, grid.points
        call_now(kernel.run, *where, 0, 1, self.backward, kernel.blas)
        return results, int(failed[0])

    def bind(self, inputs: Sequence[Tensor], members: MemberAxis) -> Bound:
        kernel, lanes = self.kernel, self.kernel.source.lanes
        threads = min(self.threads, math.ceil(members.count / lanes), _cores())
        given, results = self._arguments(inputs), self._results(members, threads)
        instruction = Instruction(
            "solve",  # its fields are those of `Run` in threads.c
            kernel.run,
            addresses(given),
            addresses(results),
            self.grid.times,
            np.zeros(members.count, np.int64),
            self.grid.points,
            members.count,
            self.backward,
            kernel.blas,
            members.stopped,
            members.flagged,
            threads,
            lanes,
            array.array("q", [sys.maxsize]),  # it is shared out, until it is seen to be short
            alive=(given, results),
        )
        return Bound([instruction], results)

    def _arguments(self, inputs: Sequence[Tensor]) -> list[Any]:
        baked = self.kernel.source.baked
        return arguments([*inputs, *baked], [*self.ranks, *(x.ndim for x in baked)])

    def _results(self, members: MemberAxis, threads: int) -> list[Tensor]:
        size = members.count * self.size + threads * self.kernel.source.workspace
        require_memory(f"A run of {self.grid.points:,} points", size, TOO_LONG)
        return [
            torch.from_numpy(np.empty((*members.shape, *shape), NUMPY[dtype]))  # the quickest way
            for shape, dtype in self.forms
        ]


def _cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _values(argument: Argument, problem: Problem, kernel: Kernel) -> Tensor:
    if isinstance(argument, FunctionOfTime):
        return _table(argument, problem.grid, problem.backward, kernel)
    return argument.values if isinstance(argument, Series) else argument


def _table(function: FunctionOfTime, grid: Grid, backward: bool, kernel: Kernel) -> Tensor:
    """A function's values at every stage of every step."""
    key, rows = (kernel.nodes, backward), len(kernel.nodes)
    if grid.whole is not None and function.fixed:
        whole, part = grid.whole
        return _table(function, whole, backward, kernel)[rows * part.start : rows * part.stop]
    if (table := function.tables.get((grid, key))) is not None:
        return table
    times = CACHE.made(grid, key, lambda: stage_times(grid.times, *key).flatten(), 16)
    size = 24 * len(times) * function.form[1].numel()
    require_memory("A signal's table", size, "shorten the run, or use fused=False")
    with torch.no_grad():
        table = function.at(times).contiguous()
    if table.shape != (len(times), *function.form[1]):
        raise InputError("A signal changes its shape; keep its batch and nodes.")
    if function.fixed:  # at most one for each direction of time
        function.tables = dict([*function.tables.items(), ((grid, key), table)][-2:])
    return table
