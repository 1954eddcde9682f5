"""A compiled update's batch: the tensors that Python makes for it, from the trial or by chance.

A reader gives one of them for any trial of one form, or None if the trial turns out to be unlike.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler.program import Counter, Feed, MemberAxis
from dynlearn.learning.trial_grid import TrialGrid, sampled
from dynlearn.signals import is_fixed
from dynlearn.trial import KEPT, Trial, Trials

_MOST_PASSES, _MOST_ROWS = 1000, 2**16  # in one call
_CACHED = 2**21  # bytes of new values for one call; more would have left the processor's cache


class Start:
    """Reads a trial's start, as a whole state."""

    def __init__(self, grid: TrialGrid) -> None:
        count = 1

        def numbered(part: Any) -> Any:
            nonlocal count
            if isinstance(part, dict):
                return {name: numbered(value) for name, value in part.items()}
            count += part.numel()
            return torch.arange(count - part.numel(), count).view(part.shape)

        # Laying out a start of numbered entries shows where each goes, and is far slower than this.
        whole = grid.layout.start(numbered(grid.given_start)).expand(grid.batch, -1)
        self._places, self._dtype = whole.contiguous().numpy(), grid.start.numpy().dtype
        given, self._last = grid.given_start, (b"", grid.start)
        self._is_whole = isinstance(given, Tensor) and given.shape == whole.shape
        self._is_whole = self._is_whole and given.dtype == grid.start.dtype

    def __call__(self, trial: Trial) -> Tensor:
        if self._is_whole:
            return trial.start.contiguous()
        if (entries := trial._start_entries) != self._last[0]:
            whole = np.frombuffer(entries).astype(self._dtype, copy=False)[self._places]
            self._last = entries, torch.from_numpy(whole)
        return self._last[1]


class Constant(NamedTuple):
    """Reads the constant at one `place` among a trial's signals."""

    place: int
    like: Tensor

    def __call__(self, trial: Trial) -> Tensor:
        value: Any = trial.signals[self.place]
        return (value if value.dtype is self.like.dtype else value.to(self.like)).contiguous()


class Table:
    """Reads the signal at one `place` at some `times`; with a `step`, its rate."""

    def __init__(self, place: int, step: float, times: Tensor, like: Tensor) -> None:
        self.place, self.step, self.times, self.like = place, step, times, like
        self._last: tuple[Any, Tensor | None] = None, None

    def __call__(self, trial: Trial) -> Tensor | None:
        signal = trial.signals[self.place]
        if not trial.fixed and callable(signal) and not is_fixed(signal):
            with torch.inference_mode(False), torch.enable_grad():
                table = self._sampled(signal)
            return None if table is None or table.requires_grad else table  # it reads a tunable
        if isinstance(signal, Tensor):
            return self._sampled(signal)
        if signal != self._last[0]:
            if (table := CACHE.get(signal, self)) is None:
                table = CACHE.put(signal, self, self._sampled(signal), KEPT, self.like.nbytes)
            self._last = signal, table
        return self._last[1]

    def _sampled(self, signal: Any) -> Tensor | None:
        table = sampled(self.like, signal, self.step, self.times)
        return table.contiguous() if table.shape == self.like.shape else None


class Draw(NamedTuple):
    """Random numbers: `function(system, count)`, for a count that goes up with each update.

    The count is the number at this place in the supervisor's memory. For noise, `counter` is None
    and the count is the system's clock, plus the `earlier` draws of noise in the same update.
    """

    function: Callable[[Any, int], Tensor]
    counter: int | None
    earlier: int = 0


Reader = Callable[[Trial], Tensor | None]


class BatchBuffers:
    """The buffers from which a compiled function reads its batch, and what fills them.

    `tensors` has a buffer for each source. With `own_trials`, each member has a trial of its own.
    """

    def __init__(
        self,
        sources: Sequence[tuple[Reader | Draw, Tensor]],
        members: MemberAxis,
        own_trials: bool,
        counter: Counter,
    ) -> None:
        self.most = max(1, min(_MOST_PASSES, _MOST_ROWS // members.count))
        self.tensors, self.instructions = list[Tensor](), list[Any]()
        self._readers: list[tuple[Any, Any, list[Any]]] = []
        self._draws: list[tuple[Draw, Any]] = []
        for source, example in sources:
            lead = members.shape if own_trials or isinstance(source, Draw) else ()
            rows = members.count if lead else 1
            self.tensors.append(example.new_zeros((*lead, *example.shape)))
            feed = Feed(self.tensors[-1], rows, counter, self.most)
            self.instructions.append(feed.instruction)
            if isinstance(source, Draw):
                self._draws.append((source, feed.sources))
            else:
                self._readers.append((source, feed.sources, [None] * rows))
        self.noises = sum(draw.counter is None for draw, _ in self._draws)
        self._alive: list[Tensor] = []
        self._last: Callable[[], Any] = type(None)

    @property
    def draws(self) -> bool:
        return bool(self._draws)

    def fill(
        self,
        trials: Sequence[Trial | Trials],
        counts: Callable[[Draw, int], list[tuple[Any, int]]],
    ) -> int:
        """Make ready the passes for these trials, and return for how many that was done.

        `counts(draw, k)` gives each member's arguments for a draw in the pass k.
        """
        self._alive, size, last = [], 0, self._last()
        for k, trial in enumerate(trials[: self.most]):
            if size > _CACHED:
                return k
            if trial is not last:
                if (read := self._read(k, trial)) is None:
                    self.clear(k)
                    return k
                size, last = size + read, trial if trial.fixed else None
                self._last = weakref.ref(trial) if trial.fixed else type(None)
            for draw, sources in self._draws:
                rows = counts(draw, k)
                for row, arguments in enumerate(rows):
                    self._alive.append(values := draw.function(*arguments).contiguous())
                    sources[k * len(rows) + row], size = values.data_ptr(), size + values.nbytes
        return min(len(trials), self.most)

    def clear(self, first: int = 0) -> None:
        """Forget what was made ready for the passes from `first` on, since they are not made."""
        self._last = type(None)
        for _, sources, held in self._readers:
            np.asarray(sources)[first * len(held) :] = 0
            held[:] = [None] * len(held)

    def _read(self, k: int, trial: Trial | Trials) -> int | None:
        """Returns the bytes of the values that are new."""
        size, rows = 0, [trial] if isinstance(trial, Trial) else trial
        for reader, sources, held in self._readers:
            for row, own in enumerate(rows):
                if (values := reader(own)) is None:
                    return None
                if values is not held[row]:
                    self._alive.append(values)
                    held[row], size = values, size + values.nbytes
                    sources[k * len(held) + row] = values.data_ptr()
        return size
