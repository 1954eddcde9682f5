"""The two ways to run a supervisor's `contrast`: eager, as it stands, and compiled.

Under the fused solver, the first call for each `Key` runs it eagerly, traces it, and checks that
the compiled function gives the same numbers. A contrast that cannot be traced stays eager, and its
solves are still compiled. Both ways add the axis of an ensemble's members.
"""

import contextlib
import copy
import functools
import itertools
import logging
import random
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE, MAX_BYTES
from dynlearn._calls import same_random_state
from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.tracing.traced_field import KEPT
from dynlearn.errors import DivergenceError, TooLargeError
from dynlearn.learning import batch_parts
from dynlearn.learning.compiled_contrast import CompiledContrast
from dynlearn.learning.contrast import RUNS, Contrast
from dynlearn.learning.key import Key, key_of
from dynlearn.learning.members import (
    AnyTrial,
    Memory,
    as_member,
    checked_trials,
    each_member,
    for_member,
    keep_memories,
    memories_of,
    row_of,
    trial_of,
)
from dynlearn.learning.parts import over_parts
from dynlearn.learning.timing import shared_grid
from dynlearn.learning.traced_contrast import TracedContrast, inputs_of
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Trial, Trials

LOG = logging.getLogger("dynlearn")
_TRACES = 32  # for one system and class of supervisor; trials of further lengths are run eagerly
_LONG = 2e9  # multiplications in a run; beside so many, Python costs nothing
AnySystem = System | Ensemble
_FOUND = ContextVar[dict[tuple[int, ...], Any] | None]("found", default=None)


def execute(supervisor: Any, system: AnySystem, trial: AnyTrial, solver: Solver) -> Contrast:
    """The supervisor's contrast, compiled where that is possible. Its memory moves on."""
    if is_tracing():  # one supervisor calls another, or `simulate`
        return supervisor.contrast(system, trial, solver)
    members = unstack(system)[1]
    trial, contrast = checked_trials(trial, members), None
    if isinstance(trial, Trial) and (trial.parts or trial.record is not None):
        run = execute if len(trial.parts) <= _TRACES else eager  # so many are not worth tracing
        return over_parts(system, trial, lambda part: run(supervisor, system, part, solver))
    if getattr(supervisor, "keep_runs", False):
        batch_parts.require_room(unstack(system)[0], trial_of(trial, 0), solver)
    if solver.fused:
        memories = memories_of(supervisor, members)
        if compiled := compiled_for(supervisor, memories, system, trial, solver):
            contrast = _compiled(compiled, supervisor, memories, system, trial, solver)
    contrast = contrast or eager(supervisor, system, trial, solver)
    contrast._fused = solver.fused
    return contrast


@contextlib.contextmanager
def nothing_edited() -> Iterator[None]:
    """The caller knows that no code of the user's will change anything, so keys are made once."""
    token = _FOUND.set({})
    try:
        yield
    finally:
        _FOUND.reset(token)


def compiled_for(
    supervisor: Any,
    memories: list[Memory],
    system: AnySystem,
    trial: Trial | Trials,
    solver: Solver,
) -> CompiledContrast | None:
    """The compiled contrast, which is made if it is new. None if it has to be run eagerly."""
    held, asked = _FOUND.get(), (id(supervisor), id(system), id(trial), id(solver))
    if held is not None and asked in held:
        return held[asked][0]
    if (key := key_of(supervisor, memories, system, trial, solver)) is None:
        return None
    kind: Any = type(supervisor)
    known: dict[Key, Any] = CACHE.get(system, kind) or {}
    if (found := known.get(key, key)) is not key or len(known) >= _TRACES:
        found = None if found is key else found
        lasts = found is not None and found.traced.steady and trial.fixed
        if lasts and held is not None and len(held) < _TRACES:
            held[asked] = found, supervisor, system, trial, solver  # so that none loses its id
        return found
    try:
        with same_random_state():
            found = _compile(supervisor, memories, system, trial, solver)
    except DivergenceError:  # the eager run will say so, and a later call may try again
        return None
    except (UnsupportedError, TooLargeError) as reason:
        LOG.debug("%s runs eagerly, since %s.", kind.__name__, reason)
        found = None
    known[key] = found
    size = sum(each.nbytes for each in known.values() if each)
    CACHE.put(system, kind, known, KEPT, size)
    return found


def eager(
    supervisor: Any,
    system: AnySystem,
    trial: Trial | Trials,
    solver: Solver,
    known: Mapping[int, Contrast] | None = None,
) -> Contrast:
    """The contrast as its Python gives it. For a single use, that is quicker than tracing it.

    An ensemble's members are run one after another, but for those whose results are `known`.
    """
    if not isinstance(system, Ensemble):
        own = functools.partial(_on_its_grid, supervisor, system, solver)
        return over_parts(system, trial, own)  # type: ignore[arg-type]
    memories = memories_of(supervisor, len(system))

    def one(k: int, member: System) -> Contrast:
        keep_memories(supervisor, [copy.deepcopy(memories[k])])
        with as_member(supervisor, k, len(system)):
            own = functools.partial(supervisor.contrast, member, solver=solver)
            contrast = over_parts(member, trial_of(trial, k), own)
        after[k] = copy.deepcopy(supervisor.state_dict())
        return contrast

    memories = copy.deepcopy(memories)
    after = list(memories)
    try:
        with shared_grid([trial] if isinstance(trial, Trial) else trial, solver.dt):
            contrast = each_member(system, one, known)
        memories = after
    finally:
        keep_memories(supervisor, memories)
    return contrast


def _on_its_grid(supervisor: Any, system: System, solver: Solver, trial: Trial) -> Contrast:
    with shared_grid([trial], solver.dt):
        return batch_parts.contrast(supervisor, system, trial, solver)


def _compiled(
    compiled: CompiledContrast,
    supervisor: Any,
    memories: list[Memory],
    system: AnySystem,
    trial: Trial | Trials,
    solver: Solver,
) -> Contrast | None:
    """Run the compiled contrast, or return None if the caller must run it eagerly.

    A member that it flags, as for a divergence, is run again eagerly, which says what failed.
    """
    if not compiled.lock.acquire(blocking=False):
        return None
    try:
        if not compiled.prepare(supervisor, memories, system, [trial]):
            return None
        contrast, flagged = compiled.run(), compiled.members.flagged
        if (again := flagged.tobytes().count(1)) and not isinstance(system, Ensemble):
            return None
        keep_memories(supervisor, compiled.memories(memories, compiled.results.memory))
        compiled.advance_clock(system, ran=1 - flagged if again else 1)
        sound = np.flatnonzero(flagged == 0).tolist() if again else []
        known = {k: row_of(contrast, k) for k in sound}
    finally:
        compiled.lock.release()
    return eager(supervisor, system, trial, solver, known) if again else contrast


def _compile(
    supervisor: Any,
    memories: list[Memory],
    system: AnySystem,
    trial: Trial | Trials,
    solver: Solver,
) -> CompiledContrast:
    """Run one member eagerly, which raises any error plainly and builds the kernels. Then trace."""
    members, stopped = unstack(system)[1], getattr(system, "stopped_members", ())
    k = next((k for k in range(members or 1) if k not in stopped), 0)
    one, own = system[k] if isinstance(system, Ensemble) else system, trial_of(trial, k)
    if not reference_tensor(one).is_cpu:
        raise UnsupportedError("it is not on the CPU")
    in_parts = not members and batch_parts.count(supervisor, one, own, solver) > 1
    if in_parts or (not members and batch_parts.work(one, own, solver) > _LONG):
        raise UnsupportedError("its runs are long")
    rule = for_member(supervisor, k, members)
    with as_member(rule, k, members):
        expected, after = _dry_run(rule, one, own, solver)
        with torch.inference_mode(False):
            traced = TracedContrast(rule, memories[k], after, one, own, solver)
            compiled = CompiledContrast(traced, memories[k], system, trial, solver)
    if compiled.nbytes > MAX_BYTES or not compiled.prepare(supervisor, memories, system, [trial]):
        raise UnsupportedError("its results are too large to keep, or a signal reads a tunable")
    found = compiled.run()
    memory = compiled.memories(memories, compiled.results.memory)[k]
    found = row_of(found, k) if members else found
    if compiled.members.flagged[k] or not _agree((found, memory), (expected, after)):
        raise UnsupportedError("the compiled function does not give the same numbers")
    return compiled


def _dry_run(
    supervisor: Any, system: System, trial: Trial, solver: Solver
) -> tuple[Contrast, Memory]:
    """The contrast and the memory after it. The supervisor and the system's noise do not move."""
    twin, chance = copy.deepcopy(supervisor), _random_state()
    flaws = imperfections_of(system)
    clock = None if flaws is None else flaws.clock.clone()
    try:
        with shared_grid([trial], solver.dt):
            contrast = twin.contrast(system, trial, solver)
    finally:
        if flaws is not None:
            flaws.clock.copy_(clock)  # type: ignore[arg-type]
    if chance != _random_state():
        raise UnsupportedError("it draws from a global generator")
    return contrast, twin.state_dict()


def _random_state() -> Any:
    return repr(np.random.get_state()[2:]), np.random.get_state()[1].tobytes(), random.getstate()  # type: ignore[index]


def _agree(found: tuple[Contrast, Memory], expected: tuple[Contrast, Memory]) -> bool:
    def tensors(contrast: Contrast, memory: Memory) -> list[Tensor]:
        runs = (getattr(contrast, name, None) for name in RUNS)
        given = contrast.cost, *contrast.update.values(), *runs, *inputs_of(memory)
        return [x.detach() for x in given if x is not None]

    for got, wanted in itertools.zip_longest(tensors(*found), tensors(*expected)):
        if got is None or wanted is None or (got.shape, got.dtype) != (wanted.shape, wanted.dtype):
            return False
        size = float(wanted.double().nan_to_num(0, 0, 0).abs().max()) if wanted.numel() else 0.0
        rounding = torch.finfo(wanted.dtype).eps ** 0.5 if wanted.is_floating_point() else 0.0
        if not torch.allclose(got, wanted, 0, rounding * size, equal_nan=True):
            return False
    return True
