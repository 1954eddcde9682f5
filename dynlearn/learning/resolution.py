"""Whether the default step suits a system's own units."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from dynlearn.solvers import Solver
from dynlearn.solvers.adaptive import ADAPTIVE
from dynlearn.trial import Trial

DEFAULT_DT = Solver().dt
_STEPS = 20
_MANY_STEPS = 2e6
_CLOSE = 0.02


def check_default_step(
    trials: list[Trial], solver: Solver, run: Callable[[list[Trial], Solver], Tensor]
) -> None:
    """`run` gives the states of a free run without noise, whatever they come to."""
    duration = trials[0].duration
    if duration > _MANY_STEPS * DEFAULT_DT:
        warnings.warn(
            f"The default dt = {DEFAULT_DT} takes {duration / DEFAULT_DT:.3g} steps over this "
            "trial; unless the system is that fast, give a Solver with a larger dt.",
            stacklevel=1,
        )
        return
    span = min(duration, _STEPS * DEFAULT_DT)
    count = max(1, round(span / DEFAULT_DT))
    short = [trial.replace(duration=span, target=None, regulariser=None) for trial in trials]
    if solver.implicit:  # it is meant to step over what is fast
        return
    method: Any = "rk4" if solver.method in ADAPTIVE else solver.method
    coarse, fine = (
        run(short, dataclasses.replace(solver, method=method, dt=span / steps, fused=False))
        for steps in (count, 3 * count)
    )
    error, size = float((coarse - fine[::3]).abs().max()), float(fine.abs().max())
    moves = float((fine - fine[0]).abs().max()) > _CLOSE * size
    # Even exact steps are too few to integrate a cost over, if the state moves much in them.
    if error > _CLOSE * size or (count < 4 and moves):
        warnings.warn(
            f"The default dt = {DEFAULT_DT} does not resolve this run of duration {duration:g}; "
            "give a Solver whose dt is well below the time scales of the system and its inputs.",
            stacklevel=1,
        )
