"""What every supervisor is."""

import abc
import copy
import functools
import inspect
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.arguments import AnyTrial, one_each, solver_or_default
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.gridded import Needs
from dynlearn.learning.replay import replays_of
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.trial_parameters import acts_outside
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Trial, Trials

Carried = dict[str, Any]  # tensors and plain values
# Each thread lays out its own share of a batch, which pays from about ten milliseconds of runs.
_WORTH_DIVIDING = 3e7  # multiplications
_FEWEST_ITEMS = 16  # in a part, or its matrix products are slow
_PER_COORDINATE = 100  # as many as a coordinate costs at each step, beside the parameters


class Supervisor(abc.ABC):
    """The base of the supervisors, which make a clamped run to contrast with the free one.

    A subclass writes `contrast`, and may set the attributes below in its class. A rule that needs
    no reset also writes `continued`.

    Attributes:
        takes_ensembles: Whether `contrast` takes a whole ensemble. Otherwise it gets the members
            one at a time.
        needs: What the supervisor asks of a system, as `Needs`.
        per_member: The names of the settings that may be a list with a value for each member.
        runs: How often hardware plays each item for one update, if that is known.
        replayable: A promise that `contrast` works only through a `GriddedTrial`, depends on
            nothing but its arguments and the supervisor's attributes, and changes none of them. The
            fused solver then replays its calls: it repeats them without Python. A subclass does not
            inherit the promise, and must make it again.
    """

    takes_ensembles = False
    needs = Needs()
    per_member: tuple[str, ...] = ()
    runs: int | None = None
    replayable = False
    _cached_elements: int | None = None  # of a state, up to which its runs stay in the cache
    _why_reset = "it has no method `continued`"

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.replayable = vars(cls).get("replayable", False)
        if "contrast" in vars(cls) and "continued" not in vars(cls):
            cls.continued = Supervisor.continued  # type: ignore[method-assign]
            cls._why_reset = vars(cls).get("_why_reset", Supervisor._why_reset)

    @abc.abstractmethod
    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        """Compute the update for one trial. A subclass writes this; users call the supervisor."""

    def continued(
        self, gridded: GriddedStretch, carried: Carried | None
    ) -> tuple[Contrast, Carried]:
        """Compute the update for one stretch of a run that is never reset.

        A subclass that has a `contrast` of its own does not inherit this method.

        Args:
            gridded: The stretch.
            carried: What the call before returned, or `None` at first. It must not be changed.

        Returns:
            The contrast, which must have the free run, and what to carry to the next stretch.
        """
        raise InputError(
            f"{type(self).__name__} needs a reset before each update, since {self._why_reset}. To "
            "learn while the system runs, use the relay, trace or forward supervisor."
        )

    def require_continuous(self) -> None:
        """Refuse, before a stream is played, if this rule or these settings need a reset."""
        if type(self).continued is Supervisor.continued:
            self.continued(None, None)  # type: ignore[arg-type]

    def state_dict(self) -> dict[str, Any]:
        """What the supervisor carries from one update to the next: tensors and plain values.

        It is saved in checkpoints, and given back to `load_state_dict`.
        """
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Go on from a `state_dict`."""

    def __call__(
        self, system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None
    ) -> Contrast:
        """Play a trial on a system, and return the update with the free run's cost.

        Args:
            system: A system or an ensemble.
            trial: One trial, or for an ensemble a list with one for each member.
            solver: How the run is integrated; by default `Solver()`.
        """
        solver = solver_or_default(solver)
        replayed = self.replayable and solver.fused and isinstance(trial, (Trial, Trials))
        if replayed and (replays := replays_of(self, system, trial)):  # type: ignore[arg-type]
            return replays.contrast(self, system, trial, solver)
        return self._without_replay(system, trial, solver)

    def __repr__(self) -> str:
        listed = (f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(listed)})"

    def _arguments(self) -> dict[str, Any]:
        """The constructor's, as far as they are kept under their names and are not the default."""
        known, kept = inspect.signature(type(self)).parameters, vars(self)
        return {n: kept[n] for n in known if n in kept and repr(kept[n]) != repr(known[n].default)}

    def _without_replay(
        self, system: System | Ensemble, trial: AnyTrial, solver: Solver
    ) -> Contrast:
        if isinstance(system, Ensemble):
            first = trial if isinstance(trial, Trial) else one_each(trial, len(system))[0]
            if not self._stacks_members() or acts_outside(system.stacked, first):
                return self._one_by_one(system, trial, solver)
        elif isinstance(trial, Trial) and (parts := self._parts(system, trial, solver)) > 1:
            return self._in_parts(system, trial, solver, parts)
        # Only a subclass that takes ensembles gets one, so the others may declare a System.
        return self.contrast(system, trial, solver)  # type: ignore[arg-type]

    def _stacks_members(self) -> bool:
        return self.takes_ensembles

    def _parts(self, system: System, trial: Trial, solver: Solver) -> int:
        """Into how many the batch is cut: for threads, and for the processor's cache."""
        wanted = solver.threads > 1 or self._cached_elements is not None
        if not wanted or not self._divides(system, trial, solver):
            return 1
        elements = trial.batch * Layout.of(system).width
        fitting = math.ceil(elements / (self._cached_elements or elements))
        return solver.threads * math.ceil(
            min(fitting, trial.batch / _FEWEST_ITEMS) / solver.threads
        )

    def _divides(self, system: System, trial: Trial, solver: Solver) -> bool:
        """Whether the batch may be cut. That changes the rounding, so no timing decides it."""
        noisy = imperfections_of(unstack(system)[0])  # threads would draw in no fixed order
        if not solver.fused or trial.batch == 1 or noisy is not None or not self._splits_batch():
            return False
        each = _PER_COORDINATE * Layout.of(system).width + sum(
            map(Tensor.numel, system.parameters())
        )
        return trial.duration / solver.dt * trial.batch * each >= _WORTH_DIVIDING

    def _splits_batch(self) -> bool:
        """Whether the mean of its parts' contrasts will do for a batch's."""
        return self._stacks_members() and not self.state_dict()

    def _one_by_one(self, ensemble: Ensemble, trial: AnyTrial, solver: Solver) -> Contrast:
        trials, parts, failed = one_each(trial, len(ensemble)), [], {}
        state = self.state_dict() if self.takes_ensembles else None
        for index, (member, own) in enumerate(zip(ensemble, trials, strict=True)):
            if index not in ensemble.stopped_members:
                try:
                    supervisor = self._for_member(index)
                    parts.append(supervisor.contrast(member, own, solver))
                    state = state and supervisor.state_dict()
                    continue
                except DivergenceError as error:
                    failed[index] = str(error).split(";")[0]
            lost = {name: w.detach() * torch.nan for name, w in member.tunables().items()}
            parts.append(Contrast(lost, reference_tensor(member).new_full((), torch.nan)))
        if state:
            self.load_state_dict(state)
        update = {name: torch.stack([p.update[name] for p in parts]) for name in parts[0].update}
        times = next((part.times for part in parts if part.times is not None), None)
        free = _joined([part.free for part in parts], torch.stack)
        clamped = _joined([part.clamped for part in parts], torch.stack)
        return Contrast(update, torch.stack([p.cost for p in parts]), times, free, clamped, failed)

    def _for_member(self, index: int) -> "Supervisor":
        """One that would take them together has a setting for each, and one state for all."""
        own = copy.copy(self) if self.takes_ensembles else self
        for name in self.per_member if self.takes_ensembles else ():
            if np.size(values := getattr(self, name)) > 1:
                setattr(own, name, float(values[index]))
        return own

    def _in_parts(self, system: System, trial: Trial, solver: Solver, count: int) -> Contrast:
        shares = trial.split(count)
        twins = [self, *(copy.copy(self) if self.state_dict() else self for _ in shares[1:])]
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

        update = {name: mean([part.update[name] for part in parts]) for name in parts[0].update}
        free = _joined([part.free for part in parts], torch.cat)
        clamped = _joined([part.clamped for part in parts], torch.cat)
        return Contrast(update, mean([part.cost for part in parts]), parts[0].times, free, clamped)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # a forked process inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _joined(
    runs: list[Tensor | None], join: Callable[[list[Tensor], int], Tensor]
) -> Tensor | None:
    """Runs side by side, with NaN for the members that have none."""
    first = next((run for run in runs if run is not None), None)
    if first is None:
        return None
    return join([torch.full_like(first, torch.nan) if run is None else run for run in runs], 1)
