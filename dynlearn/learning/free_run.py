"""The free run: inputs only, no supervisor."""

import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.errors import InputError
from dynlearn.learning.batch_parts import require_room
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.delay_band import delay_lines, require_in_band
from dynlearn.learning.drive import Drive, FreeFlow
from dynlearn.learning.executors import execute
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.members import AnyTrial, checked_trials, trial_of
from dynlearn.learning.parts import as_record
from dynlearn.learning.timing import shared_grid
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial


@dataclass
class Run:
    """A trajectory and its cost, as `simulate` and `measure` return them.

    Attributes:
        times: The points of the time grid. The state can jump at a target's instant or at an edge
            of its window, so such a time is listed twice: just before the jump and just after it.
        states: Of shape (times, batch, nodes). An ensemble's has the members after the times.
        cost: The trial's cost; for an ensemble, one for each member.
        failed: The members of an ensemble that diverged, each with the reason.
        readings: What a `Reading` cost compared with the target. With other costs it is `None`.
    """

    times: Tensor
    states: Tensor
    cost: Tensor
    failed: dict[int, str] = field(default_factory=dict)
    layout: Layout | None = field(default=None, repr=False, kw_only=True)
    readings: Tensor | None = field(default=None, repr=False, kw_only=True)

    def at(self, time: float) -> Tensor:
        """The state at the point of the grid nearest to `time`."""
        return self.states[int(torch.argmin((self.times - time).abs()))]

    def variable(self, name: str) -> Tensor:
        """The part of `states` that is one variable of every node."""
        if self.layout is None:
            raise InputError("This run does not know its variables; make it with layout=...")
        return self.layout.variable(self.states, name)


def free_run(
    system: System | Ensemble, trial: AnyTrial, solver: Solver, repeated: bool = False
) -> Run:
    """Make the free run on the solver's step as it is.

    One that is to be `repeated` often is compiled whole, as an update is. For a single use, the
    tracing would cost more than it saves.
    """
    if not is_tracing():
        trial = checked_trials(trial, unstack(system)[1])
        require_room(unstack(system)[0], trial_of(trial, 0), solver)
    if isinstance(trial, Trial) and trial.parts:
        whole = _side_by_side(system, trial, solver)
        whole.cost = execute(_FREE_RUN, system, trial, solver).cost
        return whole
    if isinstance(trial, Trial) and trial.record is not None:
        with as_record(system, trial.record):
            return free_run(system, trial.anonymous, solver, repeated)
    if isinstance(system, Ensemble) or repeated:
        return _as_run(system, execute(_FREE_RUN, system, trial, solver))
    return _as_run(system, _FREE_RUN.contrast(system, trial, solver))  # type: ignore[arg-type]


def _side_by_side(system: System | Ensemble, trial: Trial, solver: Solver) -> Run:
    """The states of all of a trial's parts, on one grid."""
    whole: Any = trial.replace(target=trial.target)  # which has no parts
    if all(part.record is None for part in trial.parts):
        return free_run(system, whole, solver)
    runs: list[Any] = []
    with shared_grid([whole], solver.dt):
        for part in trial.parts:
            target: Any = copy.copy(part.target)
            vars(target).update(times=whole.target.times, window=whole.target.window)
            target.at_samples = False
            runs += [free_run(system, part.replace(duration=whole.duration, target=target), solver)]
    runs[0].states = torch.cat([run.states for run in runs], -2)
    if runs[0].readings is not None:
        runs[0].readings = torch.cat([run.readings for run in runs], -2)
    return runs[0]


def _as_run(system: System | Ensemble, found: Any) -> Run:
    layout, readings = Layout.of(unstack(system)[0]), getattr(found, "readings", None)
    return Run(found.times, found.free, found.cost, found.failed, layout=layout, readings=readings)


@dataclass
class _Observed(Contrast):
    readings: Tensor | None = None


class _FreeRun:
    """The free run in the form of a supervisor that updates nothing, so that it is run like one."""

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver)
        run = gridded.solve(FreeFlow(gridded.noisy_drive(measured=False)), gridded.start)
        assert run.records is not None
        if not gridded.steady and (lines := delay_lines(system)):
            if is_tracing():
                raise UnsupportedError("its delay lines are checked against each run")
            require_in_band(system, lines, gridded.times, run.records)
        return _Observed(
            {}, run.cost, gridded.times, run.records, readings=readings(gridded, run.records)
        )

    def state_dict(self) -> dict[str, Any]:
        return {}


_FREE_RUN = _FreeRun()


def readings(gridded: GriddedTrial, states: Tensor) -> Tensor | None:
    if not gridded.drive._reads:
        return None
    return gridded.along(Drive.reading, states)
