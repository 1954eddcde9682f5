"""Making a contrast again without the supervisor, for as long as nothing but values has changed.

On a small system the supervisor's Python takes several times as long as its runs. Once a trial has
come a few times, or a few trials of one form, the calls that it leads to are recorded, and checked
to give the same bits.
"""

import copy
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.objective import Objective
from dynlearn.learning.recording import RECORDING, Computed, Recording
from dynlearn.learning.refill import Refill, form_of
from dynlearn.solvers import Solver, fused
from dynlearn.solvers.plan import same_objects
from dynlearn.systems.constraints import constraints_of
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import Imperfection, imperfections_of, is_noisy
from dynlearn.systems.state import Layout
from dynlearn.trial import KEPT, Trial, Trials

C_TYPES = {torch.float64: "double", torch.float32: "float"}
_LARGEST = 2**23  # bytes of results; beside a larger run, Python's share is small
_FIRST_WAIT, _LONGEST_WAIT = 4, 4096  # calls before a recording is made
_PLAIN = (bool, int, float, str, type(None))
_SEEN = weakref.WeakSet[Trial | Trials]()


class Replay:
    """`prepare` and then `program` write a contrast into its own tensors; `update` is one part.

    Like every entry of the cache, it keeps neither its trial nor its system alive.
    """

    def __init__(self, supervisor: Any, recording: Recording, contrast: Contrast) -> None:
        gridded, (self.update,) = recording.gridded[0], recording.updates
        self.uses, self._system, self._solver = 0, weakref.ref(gridded._given), gridded.solver
        self._settings, self._method = copy.deepcopy(vars(supervisor)), type(supervisor).contrast
        self._known, self._trial_grid = gridded._known, gridded._trial_grid
        self._members, self._stopped = gridded.members, gridded._stopped
        self._objective, self._flaws = gridded._objective.key, _flaws(gridded.system)
        self._constraints = _parts(gridded.system)
        self._tensors = [part for part in self._constraints if isinstance(part, Tensor)]
        self._places = [*map(Tensor.data_ptr, self._tensors)]
        self.clock = _clock(gridded.system)
        tables = [table for made in recording.made for table in made.call.tables]
        self._refill = Refill(self._trial_grid, tables) if recording.private else None
        self._before: list[tuple[fused.Instruction | None, Callable[[], Any]]] = []
        calls: list[fused.Instruction] = []
        for step in recording.steps:
            if isinstance(step, Computed):
                again = functools.partial(step.function, *step.args, out=step.result)
                self._before.append((fused.program(calls) if calls else None, again))
                calls = []
            else:
                calls.append(step.call.again(self._stopped, step.series, step.solution))
        for name, update in self.update.items():
            if (own := constraints_of(gridded.system).get(name)) is not None:
                tensors = own.mask, own.partner, own.share
                calls.append(on_update("project", update, self._members, *tensors))
        self.program, self._times = fused.program(calls), contrast.times
        self.is_one_program = not self._before
        self._update = {name: update.numpy() for name, update in self.update.items()}
        self._rest = [None if t is None else t.numpy() for t in _beside_update(contrast)]

    def takes(self, supervisor: Any, system: Any, trial: Trial | Trials, solver: Solver) -> bool:
        """Whether the supervisor would make the same calls now. If so, they get this trial."""
        try:
            if vars(supervisor) != self._settings or type(supervisor).contrast is not self._method:
                return False
        except (RuntimeError, ValueError):  # a setting has become an array
            return False
        if id(self._system()) != id(system):
            return False
        if solver is not self._solver and solver != self._solver:
            return False
        if self._members and system.stopped_members != self._stopped:
            return False
        module, known = system.stacked if self._members else system, self._known
        if not same_objects(_parts(module), self._constraints):
            return False
        if [*map(Tensor.data_ptr, self._tensors)] != self._places or _flaws(module) != self._flaws:
            return False
        with TRACE_LOCK:
            if not known.shipped and Layout.of(module) is not self._trial_grid.layout:
                return False
            if not known.holds(module):
                return False
            first = trial if isinstance(trial, Trial) else trial[0]
            if Objective(first, module, known, self._trial_grid).key != self._objective:
                return False
        return self._refill is None or self._refill(trial)

    def prepare(self) -> bool:
        """Make the steps before `program`. False if a run fails."""
        for calls, step in self._before:
            if calls is not None and calls.run():
                return False
            step()
        return True

    def run(self) -> bool:
        """If a run fails, the noise that was drawn is left to be drawn again."""
        clock = None if self.clock is None else self.clock.copy()
        if self.prepare() and not self.program.run():
            return True
        if self.clock is not None:
            self.clock[...] = clock
        return False

    def contrast(self) -> Contrast:
        """A copy of what was last written."""
        update = {name: torch.from_numpy(array.copy()) for name, array in self._update.items()}
        cost, free, clamped = [a if a is None else torch.from_numpy(a.copy()) for a in self._rest]
        return Contrast(update, cost, self._times, free, clamped)  # type: ignore[arg-type]


class Replays:
    """The replay of one trial, or of all that have a `form`. Hold `lock` to run it."""

    def __init__(self, form: Hashable = None) -> None:
        self.replay: Replay | None = None
        self.lock, self._form = threading.Lock(), form
        self._calls, self._wait = int(form is None), _FIRST_WAIT

    def contrast(self, supervisor: Any, system: Any, trial: Any, solver: Solver) -> Contrast:
        if self._form is not None:
            _SEEN.add(trial)
        if (replay := self.replay) is not None and self.lock.acquire(False):
            try:
                if replay.takes(supervisor, system, trial, solver) and replay.run():
                    replay.uses += 1
                    return replay.contrast()
            finally:
                self.lock.release()
            # A setting that changes at every update is soon left alone.
            self.replay, self._wait = None, _FIRST_WAIT if replay.uses > 8 else self._wait
        self._calls += 1
        if self._calls < self._wait:
            return supervisor._without_replay(system, trial, solver)
        self._calls, self._wait = 0, min(4 * self._wait, _LONGEST_WAIT)
        # Tensors that were made in inference mode could not be overwritten outside it.
        with torch.inference_mode(False):
            return self._recorded(supervisor, system, trial, solver)

    def _recorded(self, supervisor: Any, system: Any, trial: Any, solver: Solver) -> Contrast:
        clock = _clock(unstack(system)[0])
        before = copy.copy(clock)
        token = RECORDING.set(recording := Recording(private=self._form is not None))
        try:
            contrast = supervisor._without_replay(system, trial, solver)
        finally:
            RECORDING.reset(token)
        size = sum(result.nbytes for result in recording.results())
        if size > _LARGEST or not _is_whole(supervisor, recording, contrast):
            return contrast
        result = copy.copy(contrast)  # the replay takes over the recorded tensors
        result.update = {name: update.clone() for name, update in contrast.update.items()}
        result.cost, result.free, result.clamped = (  # type: ignore[assignment]
            None if t is None else t.clone() for t in _beside_update(contrast)
        )
        try:
            replay, after = Replay(supervisor, recording, contrast), copy.copy(clock)
        except UnsupportedError:
            return result
        if clock is not None:
            clock[...] = before
        if replay.run() and _equal(replay.contrast(), result):
            self.replay = replay
            size += recording.gridded[0]._trial_grid.nbytes * recording.private
            CACHE.put(*_place(supervisor, system, trial, self._form), self, KEPT, size)
        if clock is not None:
            clock[...] = after
        return result


def replays_of(supervisor: Any, system: Any, trial: Trial | Trials) -> Replays | None:
    """Those of the trial's form the first time, since many a trial never comes again."""
    form = None
    if trial not in _SEEN and (form := form_of(trial)) is None:
        _SEEN.add(trial)
        return None
    owner, key = _place(supervisor, system, trial, form)
    return CACHE.get(owner, key) or CACHE.put(owner, key, Replays(form), KEPT)


def _place(supervisor: Any, system: Any, trial: Any, form: Hashable) -> tuple[Any, Any]:
    """The owner and the key in the cache."""
    if form is None:
        return trial, (type(supervisor), id(system))
    return supervisor, (form, id(system))


def on_update(name: str, update: Tensor, members: int | None, *fields: Any) -> fused.Instruction:
    """One of the functions of program.c that go through a parameter's update."""
    sizes = members or 1, update.numel() // (members or 1)
    if not all(field.is_contiguous() for field in fields if isinstance(field, Tensor)):
        raise UnsupportedError("a constraint is not contiguous")
    return fused.Instruction(f"{name}_{C_TYPES[update.dtype]}", update, *sizes, *fields)


def _parts(system: Any) -> list[Any]:
    """The constraints, with their tensors."""
    constraints = constraints_of(system)._modules
    return [*constraints, *[w for each in constraints.values() for w in each._buffers.values()]]  # type: ignore[union-attr]


def _flaws(system: Any) -> list[tuple[float, float, bool]]:
    """For each imperfection, its levels of noise, and whether it may bias an update."""
    if (parts := imperfections_of(system)) is None:
        return []
    return [
        (part.dynamics_noise, part.measurement_noise, type(part).bias is not Imperfection.bias)
        for part in parts
    ]


def _clock(system: Any) -> np.ndarray | None:
    """The count of a noisy system's draws, in its own memory."""
    parts = imperfections_of(system)
    return parts.clock.numpy(force=True) if parts is not None and is_noisy(system) else None


def _beside_update(contrast: Contrast) -> list[Tensor | None]:
    return [contrast.cost, contrast.free, contrast.clamped]


def _is_whole(supervisor: Any, recording: Recording, contrast: Contrast) -> bool:
    """Whether every number in the contrast came from the recorded steps, and from nothing else."""
    made, settings = recording.made, vars(supervisor).values()
    if not made or len(made) != len(recording.gridded) or len(recording.updates) != 1:
        return False
    gridded = recording.gridded[0]
    wanted = [*_beside_update(contrast), *recording.updates[0].values()]
    values = [v for each in settings for v in (each if type(each) in (list, tuple) else [each])]
    return (
        all(each is gridded for each in recording.gridded)
        and all(type(value) in _PLAIN for value in values)
        and not (recording.reads_values or contrast.failed or gridded._trial_grid.learning)
        and not any(biased for *_, biased in _flaws(gridded.system))
        and recording.explains([tensor for tensor in wanted if tensor is not None])
    )


def _equal(a: Contrast, b: Contrast) -> bool:
    pairs = zip(*([*_beside_update(c), *c.update.values()] for c in (a, b)), strict=True)
    return all(x is y or torch.allclose(x, y, 0, 0, equal_nan=True) for x, y in pairs)  # type: ignore[arg-type]
