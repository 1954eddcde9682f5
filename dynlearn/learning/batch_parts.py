"""Cutting a large batch into parts: for the solver's threads, and for the processor's cache."""

import copy
import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.learning.contrast import Contrast
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Trial

# Each thread lays out its own share of a batch, which pays from about ten milliseconds of runs.
_WORTH_DIVIDING = 3e7  # multiplications
_LARGE_BATCH = 1000
_SETTLING = 2  # steps that take as long as a steady state
_FEWEST_ITEMS = 16  # in a part, or its matrix products are slow
_PER_COORDINATE = 100  # as many as a coordinate costs at each step, beside the parameters


def work(system: System, trial: Trial, solver: Solver) -> float:
    """Roughly the multiplications in a run. Choices go by this, and never by a clock."""
    each = _PER_COORDINATE * Layout.of(system).width + sum(map(Tensor.numel, system.parameters()))
    return (_SETTLING if trial.steady else trial.duration / solver.dt) * trial.batch * each


def count(supervisor: Any, system: System, trial: Trial, solver: Solver) -> int:
    """Into how many parts the batch is cut.

    It is cut only for a class whose own `_part_elements` says that its update is a mean over the
    items, and how many elements of a state to run at once.
    """
    most = vars(type(supervisor)).get("_part_elements")
    if most is None or (most == math.inf and solver.threads == 1) or not solver.fused:
        return 1
    noisy = imperfections_of(system) is not None  # threads would draw in no fixed order
    if trial.batch == 1 or noisy or getattr(supervisor, "device", None) is not None:
        return 1
    if work(system, trial, solver) < _WORTH_DIVIDING:
        return 1
    fitting = max(1, math.ceil(trial.batch * Layout.of(system).width / most))
    return solver.threads * math.ceil(min(fitting, trial.batch / _FEWEST_ITEMS) / solver.threads)


def contrast(supervisor: Any, system: System, trial: Trial, solver: Solver) -> Contrast:
    """The supervisor's contrast, as the mean of those of the batch's parts."""
    if (wanted := count(supervisor, system, trial, solver)) == 1:
        return supervisor.contrast(system, trial, solver)
    shares = trial.split(wanted)
    twins = [supervisor, *(copy.copy(supervisor) for _ in shares[1:])]
    calls = [
        functools.partial(twin.contrast, system, own, solver)
        for twin, own in zip(twins, shares, strict=True)
    ]
    mine = math.ceil(len(calls) / solver.threads)
    waiting = [_pool(solver.threads - 1).submit(call) for call in calls[mine:]]
    try:
        parts = [call() for call in calls[:mine]]
    finally:
        wait(waiting)
    parts += [future.result() for future in waiting]

    def mean(values: list[Tensor]) -> Tensor:
        weighted = (v * (s.batch / trial.batch) for v, s in zip(values, shares, strict=True))
        return torch.stack(list(weighted)).sum(0)

    def joined(name: str) -> Tensor | None:
        runs = [getattr(part, name) for part in parts]
        return None if runs[0] is None else torch.cat(runs, 1)

    update = {name: mean([part.update[name] for part in parts]) for name in parts[0].update}
    cost = mean([part.cost for part in parts])
    return Contrast(update, cost, parts[0].times, joined("free"), joined("clamped"))


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # a forked process inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def require_room(system: System, trial: Trial, solver: Solver) -> None:
    """Refuse a large batch whose run could not be kept, before the audit spends time on it."""
    if trial.batch > _LARGE_BATCH:
        values = trial.duration / solver.dt * trial.batch * Layout.of(system).width
        require_memory(
            f"Keeping a run of a batch of {trial.batch:,}",
            values * reference_tensor(system).itemsize,
            "shorten the run or the batch, or use keep_runs=False and a dt of your own",
        )
