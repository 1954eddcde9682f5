"""Saying why a run did not stay finite."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.errors import REMEDY, DivergenceError, InputError
from dynlearn.learning.drive import FreeFlow
from dynlearn.learning.stiffness import MAX_WIDTH, stiffness_advice
from dynlearn.solvers.flow import Slots, on_grid
from dynlearn.solvers.plan import solve
from dynlearn.systems.ensemble import ENSEMBLE_SIZE

Gridded = Any  # a GriddedTrial, whose module imports this one


def refuse_run(gridded: Gridded, run: str, point: int, times: Tensor) -> NoReturn:
    """Raise the error for the named `run`, which failed at this `point` of `times`."""
    _require_finite_signals(gridded)
    if run == "free" and len(times) > 1 and point == 1 + (times[0] == times[1]):
        _require_defined_start(gridded)
    alone = run == "free" and times is gridded.times and ENSEMBLE_SIZE.get() is None
    advice, time = _stiffness(gridded, point) if alone else "", float(times[point])
    error = DivergenceError(f"The {run} run diverged at t = {time:.4g}; {advice}{REMEDY}.")
    error.time = time
    raise error


def _require_finite_signals(gridded: Gridded) -> None:
    """A smaller step does not fix a bad signal."""
    for label, function in gridded._trial_grid.functions.items():
        for times in gridded.times.split(1024):
            finite = function.at(times).reshape(len(times), -1).isfinite().all(1)
            if not finite.all():
                raise InputError(
                    f"The signal of the trial's {label} is not finite at t = "
                    f"{float(times[~finite.cpu()][0]):.4g}; define it for the whole run."
                )


def _require_defined_start(gridded: Gridded) -> None:
    """Name a field that is not finite at the start, which no shorter step would fix."""
    with TRACE_LOCK, torch.no_grad(), same_random_state(), nested_autograd():
        now = {k: values[0] for k, values in on_grid(gridded.drive, gridded.times[:1]).items()}
        drive = Slots(gridded.drive).fill(now.items())
        lost = ~drive.unheld(drive.rate(gridded.system, drive.hold(gridded.start))).isfinite()
    if lost.any():
        variable, node = divmod(int(lost.any(0).nonzero()[0]), gridded.layout.nodes)
        raise DivergenceError(
            f"The rate of {gridded.layout.names[variable]} on node {node} is not finite at the "
            "starting state, as 0/0, 1/0 or log(0) would be. No step can fix that; start "
            "elsewhere, bound the parameters, or give the formula its limit with torch.where."
        )


def _stiffness(gridded: Gridded, point: int) -> str:
    """Run again up to where the free run diverged, to see why."""
    solver, size = gridded.solver, point * gridded.start.numel()
    explicit = not solver.implicit and not solver.adaptive
    if not explicit or not point or gridded.layout.width > MAX_WIDTH or size > 1e7:
        return ""
    plan, drive = next(gridded.stretches(gridded.drive, point + 1))
    with same_random_state():
        run = solve(plan, gridded.system, gridded._field, FreeFlow(drive), gridded.start)
    if run.records is None or run.failed < 0:
        return ""
    unheld = gridded.drive.unheld(torch.ones_like(gridded.start))
    return stiffness_advice(gridded.system, plan.times, run.records, unheld)
