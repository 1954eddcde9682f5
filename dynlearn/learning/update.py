"""One learning update as one pure function, and many of them in one compiled call.

    update(state, batch, lr) -> (state, metrics)

It joins three pure functions: the supervisor's contrast (`traced_contrast.py`), and the clip and
the optimizer's step (`step.py`). `update` is traced, and `UpdateLoop` repeats it in C. The plain
loop and Lightning call the same three compiled parts one after another, and so get the same bits.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler import program
from dynlearn.compiler.function import TracedFunction
from dynlearn.compiler.tracing.private import TRACE_LOCK, UnsupportedError
from dynlearn.learning.compiled_contrast import CompiledContrast
from dynlearn.learning.executors import LOG, AnySystem, compiled_for
from dynlearn.learning.members import keep_memories, memories_of, trial_of
from dynlearn.learning.objective import same_objective
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.step import CompiledClip, CompiledStep
from dynlearn.learning.timing import timing
from dynlearn.solvers import Solver
from dynlearn.solvers.trees import leaves, refilled
from dynlearn.trial import KEPT, Trial, Trials

Tensors = list[Tensor]


class State(NamedTuple):
    """All that an update changes."""

    parameters: Tensors
    moments: Tensors  # the optimizer's
    memory: Tensors  # the supervisor's


class Metrics(NamedTuple):
    """What an update shows of itself. The cost and `clipped` have a value for each member."""

    cost: Tensor
    update: Tensors
    clipped: Tensor
    finite: Tensor  # if it is false, the new state is not committed


def update(
    state: State,
    batch: Tensors,
    lr: Tensor,
    contrast: Callable[[Tensors, Tensors, Tensors], tuple[Tensor, Tensors, Tensors]],
    clip: Callable[[Tensors], tuple[Tensors, Tensor]],
    step: Callable[[Tensors, Tensors, Tensors, Tensor], tuple[Tensor, Tensors, Tensors]],
) -> tuple[State, Metrics]:
    """The state after one update. `batch` is a trial on its grid, with its noise already drawn."""
    cost, change, memory = contrast(state.parameters, state.memory, batch)
    grads, clipped = clip([-each for each in change])
    finite, parameters, moments = step(state.parameters, state.moments, grads, lr)
    return State(parameters, moments, memory), Metrics(cost, change, clipped, finite)


class LoopMetrics(NamedTuple):
    """The metrics of some updates in a row, each with a row of its members' values."""

    costs: np.ndarray
    clipped: np.ndarray | None  # if there is a largest norm
    first_update: dict[str, Tensor]  # if it was asked for


class UpdateLoop:
    """Makes many updates of one system in one compiled call, where all three parts compile.

    `committed` is told how many updates each call has made, even if an exception then ends it.
    """

    def __init__(
        self, system: AnySystem, optimizer: ContrastiveOptimizer, committed: Callable[[int], None]
    ) -> None:
        self.system, self.optimizer, self._committed = system, optimizer, committed
        self._loops: dict[tuple[Any, ...], _Loop | None] = {}

    def make(
        self,
        supervisor: Any,
        trials: Sequence[Trial | Trials],
        solver: Solver,
        rates: Sequence[float],
        max_norm: float | None,
        clock_step: int,
        keep_first: bool = False,
    ) -> LoopMetrics | None:
        """Make an update on each trial, as far as the trials have one form and nothing diverges.

        It returns None if it could not make the first. The plain loop must then make that one.

        Args:
            supervisor: The rule.
            trials: A trial for each update.
            solver: How the runs are integrated.
            rates: The learning rate of each update.
            max_norm: The largest norm of an update, if there is one.
            clock_step: How far a noisy system's clock goes on from each update to the next.
            keep_first: Also return the first update itself.
        """
        system, optimizer = self.system, self.optimizer
        memories = memories_of(supervisor, optimizer.members)
        contrast = compiled_for(supervisor, memories, system, trials[0], solver)
        loop = None if contrast is None else self._loop_for(contrast, clips=max_norm is not None)
        if contrast is None or loop is None or not contrast.lock.acquire(blocking=False):
            return None
        contrast.counter.restart()
        try:
            count = contrast.prepare(
                supervisor, memories, system, _alike(trials, solver.dt), clock_step
            )
            return loop.run(rates[:count], max_norm, keep_first)
        finally:
            if made := contrast.counter.done:
                contrast.members.flagged.fill(0)  # by an update that was not committed
                keep_memories(supervisor, contrast.memories(memories, contrast.memory))
                contrast.advance_clock(system, (made - 1) * clock_step)
                optimizer.previous = loop.previous
                self._committed(made)
            contrast.lock.release()

    def _loop_for(self, contrast: CompiledContrast, clips: bool) -> "_Loop | None":
        """The loop around this contrast, or None if a part of the update does not compile."""
        optimizer, traced = self.optimizer, contrast.traced
        step, clip = optimizer.compiled_step(), optimizer.compiled_clip() if clips else None
        if step is None or (clips and clip is None):
            return None
        if not traced.steady or {*traced.updates} != optimizer.tunables.keys():
            return None
        if (parts := (contrast, step, clip)) not in self._loops:
            self._loops = {key: loop for key, loop in self._loops.items() if key[1] is step}
            self._loops[parts] = None
            try:
                with TRACE_LOCK, torch.inference_mode(False), torch.no_grad():
                    self._loops[parts] = _Loop(contrast, step, clip, optimizer)
            except UnsupportedError as reason:
                LOG.debug("The updates are made one at a time, since %s.", reason)
        return self._loops[parts]


class _Loop:
    """`update`, traced, inside a C loop that feeds it batches and commits its states."""

    def __init__(
        self,
        contrast: CompiledContrast,
        step: CompiledStep,
        clip: CompiledClip | None,
        optimizer: ContrastiveOptimizer,
    ) -> None:
        self._contrast, self._clip, counter = contrast, clip, contrast.counter
        self.previous, count = step.previous, len(step.previous)
        state = State(step.state[:count], step.state[count:], contrast.memory)
        # The rest of what the three parts read, such as buffers and masks, stays as it is.
        limits = step.limits, [clip.limit] if clip else []
        fixed = contrast.tensors, contrast.coordinates, contrast.settings, *limits
        tree = state, contrast.batch.tensors, step.lr, fixed

        def flat(*inputs: Tensor) -> Tensors:
            state, batch, lr, fixed = refilled(tree, inputs)
            parts = _Parts(contrast, step, clip, optimizer, *fixed)
            return leaves(update(state, batch, lr, parts.contrast, parts.clip, parts.step))

        inputs, others = leaves(tree), (step.function, clip and clip.function, *optimizer.distinct)
        trace = functools.partial(TracedFunction, flat, [*map(Tensor.detach, inputs)])
        instructions, results = CACHE.made(contrast, others, trace, KEPT).bind(inputs)
        blank = torch.empty(())
        new, metrics = refilled((state, Metrics(blank, [blank] * count, blank, blank)), results)
        changes = dict(zip(optimizer.distinct.values(), metrics.update, strict=True))
        self._update = {name: changes[w] for name, w in optimizer.tunables.items()}
        most, members = contrast.batch.most, contrast.members
        rates = torch.zeros(most, dtype=torch.float64)
        rows = [x.new_zeros(most, members.count) for x in (metrics.cost, metrics.clipped)]
        self._rates, self._costs, self._clipped = (x.numpy() for x in (rates, *rows))
        self._loop = counter.loop(
            [
                *contrast.batch.instructions,
                program.take(step.lr, rates, counter),
                *instructions,
                program.require(metrics.finite, members),
                *step.commit([*new.parameters, *new.moments]),
                *map(program.copy, state.memory, new.memory),
                program.put(rows[0], metrics.cost, counter),
                program.put(rows[1], metrics.clipped, counter),
            ]
        )

    def run(
        self, rates: Sequence[float], max_norm: float | None, keep_first: bool
    ) -> LoopMetrics | None:
        counter, first_update = self._contrast.counter, {}
        self._rates[: len(rates)] = rates
        if self._clip is not None:
            self._clip.limit.fill_(max_norm)  # type: ignore[arg-type]
        try:
            counter.stop_after(min(1, len(rates)) if keep_first else len(rates))
            if self._loop.run() and keep_first:
                first_update = {name: value.clone() for name, value in self._update.items()}
                counter.stop_after(len(rates))
                self._loop.run()
        finally:
            if (done := counter.done) < len(rates):
                self._contrast.batch.clear()
        clipped = None if self._clip is None else self._clipped[:done].copy()
        return LoopMetrics(self._costs[:done].copy(), clipped, first_update) if done else None


class _Parts(NamedTuple):
    """The three traced functions, with their inputs and results as `update` has them."""

    compiled: CompiledContrast
    compiled_step: CompiledStep
    compiled_clip: CompiledClip | None
    optimizer: ContrastiveOptimizer
    tensors: dict[str, Tensor]
    coordinates: Tensors
    settings: Tensors
    limits: Tensors
    max_norm: Tensors

    def contrast(self, parameters: Tensors, memory: Tensors, batch: Tensors) -> Any:
        traced, tunables = self.compiled.traced, self.optimizer.tunables
        tensors = self.tensors | dict(zip(self.optimizer.distinct, parameters, strict=True))
        inputs = [*tensors.values(), *self.coordinates, *memory, *self.settings, *batch]
        results = traced.named(traced.function(inputs, self.compiled.members))
        change = dict.fromkeys(self.optimizer.distinct.values(), None)
        for name, value in results.update.items():
            earlier = change[tunables[name]]  # of a parameter that has two names
            change[tunables[name]] = value if earlier is None else earlier + value
        return results.cost, [*change.values()], results.memory

    def clip(self, grads: Tensors) -> tuple[Tensors, Tensor]:
        if self.compiled_clip is None:
            return grads, torch.zeros(self.compiled.members.count, dtype=torch.bool)
        *grads, clipped = self.compiled_clip.function([*grads, *self.max_norm])
        return grads, clipped

    def step(self, parameters: Tensors, moments: Tensors, grads: Tensors, lr: Tensor) -> Any:
        finite, *state = self.compiled_step.function(
            [*parameters, *moments, *grads, lr, *self.limits]
        )
        return finite, state[: len(parameters)], state[len(parameters) :]


def _alike(trials: Sequence[Trial | Trials], dt: float) -> Sequence[Trial | Trials]:
    """The first trials that share a compiled update. A signal that may change is sampled afresh."""

    def times(batch: Trial | Trials) -> object:
        if isinstance(batch, Trial):
            return batch.parts or (batch.record, timing(batch, dt))
        return [*map(times, batch)]

    first = last = trials[0]
    if not first.fixed:
        return trials[:1]
    shared, example = (first.form, times(first)), trial_of(first, 0)
    for k, trial in enumerate(trials):
        if trial is not last:
            same = trial.fixed and (trial.form, times(trial)) == shared
            if not same or not same_objective(trial_of(trial, 0), example):
                return trials[:k]
            last = trial
    return trials
