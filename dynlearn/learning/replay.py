"""Making a contrast again as one compiled program, for as long as nothing but values has changed.

On a small system the supervisor's Python takes several times as long as its runs. Once a trial has
come a few times, the calls that it leads to are recorded, and checked to give the same bits.
"""

import contextlib
import copy
import threading
import weakref
from typing import Any

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.recording import RECORDING, Recording
from dynlearn.solvers import Solver, fused
from dynlearn.solvers.flow import Series
from dynlearn.solvers.plan import same_objects
from dynlearn.systems.constraints import constraints_of
from dynlearn.systems.imperfections import Imperfection, imperfections_of
from dynlearn.systems.state import Layout
from dynlearn.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.trial import KEPT, Trial, Trials

C_TYPES = {torch.float64: "double", torch.float32: "float"}
_LARGEST = 2**23  # bytes of results; beside a larger run, Python's share is small
_FIRST_WAIT, _LONGEST_WAIT = 4, 4096  # calls before a recording is made
_PLAIN = (bool, int, float, str, type(None))


class Replay:
    """`program` writes a contrast into tensors of its own, of which `update` is one part.

    Like every entry of the cache, it keeps neither its trial nor its system alive.
    """

    def __init__(self, supervisor: Any, recording: Recording, contrast: Contrast) -> None:
        gridded, (self.update,) = recording.gridded[0], recording.updates
        self.uses, self._system, self._solver = 0, weakref.ref(gridded._given), gridded.solver
        self._settings, self._method = copy.deepcopy(vars(supervisor)), type(supervisor).contrast
        self._known, self._drive, self._layout = gridded._known, gridded.drive, gridded.layout
        self._members, self._stopped = gridded.members, gridded._stopped
        self._own_cost = bool(gridded._costs) or gridded.drive.regularised
        self._constraints = _parts(gridded.system)
        self._tensors = [part for part in self._constraints if isinstance(part, Tensor)]
        self._places = [*map(Tensor.data_ptr, self._tensors)]
        steps = [m.call.again(self._stopped, m.series, m.solution) for m in recording.made]
        for name, update in self.update.items():
            if (own := constraints_of(gridded.system).get(name)) is not None:
                tensors = own.mask, own.partner, own.share
                steps.append(on_update("project", update, self._members, *tensors))
        self.program, self._times = fused.program(steps), contrast.times
        self._update = {name: update.numpy() for name, update in self.update.items()}
        self._rest = [None if t is None else t.numpy() for t in _beside_update(contrast)]

    def holds(self, supervisor: Any, system: Any, trial: Trial | Trials, solver: Solver) -> bool:
        """Whether the supervisor would make the same calls now."""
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
        module = system.stacked if self._members else system
        if not same_objects(_parts(module), self._constraints):
            return False
        if [*map(Tensor.data_ptr, self._tensors)] != self._places or not _is_exact(module):
            return False
        if self._own_cost:  # which has to be called, to see whether it is the same
            now = GriddedTrial(system, trial, solver)
            return now._known is self._known and now.drive is self._drive
        cost = (trial if isinstance(trial, Trial) else trial[0]).target.cost  # type: ignore[union-attr]
        if type(cost) is not self._drive._cost.key or vars(cost):
            return False
        if self._known.shipped:
            return self._known.holds(module)
        with TRACE_LOCK:
            return Layout.of(module) is self._layout and self._known.holds(module)

    def contrast(self) -> Contrast:
        """A copy of what the program last wrote."""
        update = {name: torch.from_numpy(array.copy()) for name, array in self._update.items()}
        cost, free, clamped = [a if a is None else torch.from_numpy(a.copy()) for a in self._rest]
        return Contrast(update, cost, self._times, free, clamped)  # type: ignore[arg-type]


class Replays:
    """A trial's replay, under one kind of supervisor on one system. Hold `lock` to run it."""

    def __init__(self) -> None:
        self.replay: Replay | None = None
        self.lock = threading.Lock()
        self._calls, self._wait = 1, _FIRST_WAIT

    def contrast(self, supervisor: Any, system: Any, trial: Any, solver: Solver) -> Contrast:
        if (replay := self.replay) is not None and self.lock.acquire(False):
            try:
                if replay.holds(supervisor, system, trial, solver) and not replay.program.run():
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
        token = RECORDING.set(recording := Recording())
        try:
            contrast = supervisor._without_replay(system, trial, solver)
        finally:
            RECORDING.reset(token)
        if not _is_whole(supervisor, recording, contrast) or _bytes(recording) > _LARGEST:
            return contrast
        result = copy.copy(contrast)  # the replay takes over the recorded tensors
        result.update = {name: update.clone() for name, update in contrast.update.items()}
        result.cost, result.free, result.clamped = (  # type: ignore[assignment]
            None if t is None else t.clone() for t in _beside_update(contrast)
        )
        with contextlib.suppress(UnsupportedError):
            replay = Replay(supervisor, recording, contrast)
            if not replay.program.run() and _equal(replay.contrast(), result):
                self.replay = replay
                CACHE.put(trial, _key(supervisor, system), self, KEPT, _bytes(recording))
        return result


def replays_of(supervisor: Any, system: Any, trial: Trial | Trials) -> Replays | None:
    """None the first time, since many a trial never comes again."""
    found = CACHE.get(trial, key := _key(supervisor, system))
    if found is None:
        CACHE.put(trial, key, Replays(), KEPT)
    return found


def _key(supervisor: Any, system: Any) -> Any:
    return type(supervisor), id(system)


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


def _is_exact(system: Any) -> bool:
    """Whether nothing is added to its runs or its updates."""
    return (parts := imperfections_of(system)) is None or not any(
        part.dynamics_noise or part.measurement_noise or type(part).bias is not Imperfection.bias
        for part in parts
    )


def _beside_update(contrast: Contrast) -> list[Tensor | None]:
    return [contrast.cost, contrast.free, contrast.clamped]


def _is_whole(supervisor: Any, recording: Recording, contrast: Contrast) -> bool:
    """Whether every number in the contrast came from the recorded calls, and from nothing else."""
    made, settings = recording.made, vars(supervisor).values()
    if not made or len(made) != len(recording.gridded) or len(recording.updates) != 1:
        return False
    gridded, results = recording.gridded[0], list[Tensor]()
    own = [value.values for value in vars(gridded.drive).values() if isinstance(value, Series)]
    for _, series, solution in made:
        if not all(any(s.values is t and t.is_contiguous() for t in own + results) for s in series):
            return False
        results += [solution.cost, *solution.update.values()]
        results += [] if solution.records is None else [solution.records]
    storages = {result.untyped_storage().data_ptr() for result in results}
    wanted = [*_beside_update(contrast), *recording.updates[0].values()]
    values = [v for each in settings for v in (each if type(each) in (list, tuple) else [each])]
    return (
        all(each is gridded for each in recording.gridded)
        and all(type(value) in _PLAIN for value in values)
        and all(t.untyped_storage().data_ptr() in storages for t in wanted if t is not None)
        and not (recording.reads_values or contrast.failed or gridded._gridding.learning)
        and not gridded.learns_outside_field
        and _is_exact(gridded.system)
    )


def _bytes(recording: Recording) -> int:
    solutions = [made.solution for made in recording.made]
    tensors = [t for s in solutions for t in (s.records, s.final, *s.update.values())]
    return sum(tensor.nbytes for tensor in tensors if tensor is not None)


def _equal(a: Contrast, b: Contrast) -> bool:
    pairs = zip(*([*_beside_update(c), *c.update.values()] for c in (a, b)), strict=True)
    return all(x is y or torch.allclose(x, y, 0, 0, equal_nan=True) for x, y in pairs)  # type: ignore[arg-type]
