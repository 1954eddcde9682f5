"""A signal that arrives in pieces, from a generator or a long table, and is dropped once past."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import EndOfStreamError, InputError

Pieces = Iterable[tuple[Any, Any]]
_PRESENT = ContextVar[float | None]("present", default=None)
_ROUNDING = 1e-12


@contextlib.contextmanager
def present(time: float) -> Iterator[None]:
    """While this lasts, a streamed signal may drop what lies before `time`."""
    token = _PRESENT.set(time)
    try:
        yield
    finally:
        _PRESENT.reset(token)


class Streamed:
    """A signal from a generator, whose samples are read only as a run comes to need them.

    The samples are joined by straight lines, and dropped once they are past.

    Args:
        source: Yields (times, values) in order of time: single samples, or pieces in the shapes
            that `Sampled` takes. A function that returns such a generator is better than the
            generator itself, since it can be started again.
        gaps: In a target, NaN marks a gap, which is not scored. If the signal is used inside a
            formula, also give the target `weight=signal.known`.
        memory: How far behind the present it will be read, as by `signal(t - lag)`. A lag that does
            not grow is found without this.
    """

    def __init__(
        self, source: Pieces | Callable[[], Pieces], gaps: bool = False, memory: float = 0.0
    ) -> None:
        if not callable(source) and not isinstance(source, Iterable):
            raise InputError(f"The source is {source!r:.60}; give a generator of (times, values).")
        self._reader, self._channels = _Reader(source, memory), slice(None)
        self._gaps = gaps

    @functools.cached_property
    def known(self) -> Callable[[Tensor], Tensor] | None:
        """With gaps, the weight for its target: one at a sample, and zero at a gap."""
        return self._known if self._gaps else None

    def channels(self, *channels: int, gaps: bool = False) -> "Streamed":
        """Pick some of its channels, as a signal that shares the one reading of the source.

        Args:
            *channels: The channels' numbers.
            gaps: Whether NaN in those channels marks a gap in a target.
        """
        part = copy.copy(self)
        vars(part).update(_channels=list(channels), _gaps=gaps)
        vars(part).pop("known", None)
        return part

    def __call__(self, t: Tensor) -> Tensor:
        before, after, share = self._neighbours(t)
        if np.isnan(before).any() or np.isnan(after).any():
            if vars(self).get("known") is None:  # no target has taken it
                missing = np.isnan(before + after).any((1, 2))
                raise InputError(
                    f"A streamed signal has no value near t = {float(t.flatten()[missing][0]):g}; "
                    "fill it in. Only a target may have gaps: it needs gaps=True, and if the "
                    "signal is inside a formula, also weight=signal.known."
                )
            # Beside a gap the known sample holds, since the next one may be far in the future.
            before = np.where(np.isnan(before), np.nan_to_num(after), before)
            after = np.where(np.isnan(after), before, after)
        return torch.from_numpy(before * (1 - share) + after * share)

    def _known(self, t: Tensor) -> Tensor:
        before, after, share = self._neighbours(t)
        return torch.from_numpy(~np.isnan(before) * (1 - share) + ~np.isnan(after) * share)

    def _neighbours(self, t: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at = t.double().numpy(force=True).ravel()
        times, values = self._reader.covering(float(at.min()), float(at.max()))
        right = times.searchsorted(at).clip(1, len(times) - 1)
        share = ((at - times[right - 1]) / (times[right] - times[right - 1])).clip(0, 1)
        try:
            before, after = (values[k][..., self._channels] for k in (right - 1, right))
        except IndexError:
            raise InputError(
                f"The stream has {values.shape[-1]} channels, and {self._channels} are asked for."
            ) from None
        return before, after, share[:, None, None]


class _Samples(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (times, batch, channels)


class _Reader:
    """Holds the samples around the present, and those that were read before any was dropped."""

    def __init__(self, source: Pieces | Callable[[], Pieces], memory: float) -> None:
        self.source, self.memory = source, memory
        self.pieces: Iterator[tuple[Any, Any]] | None = None
        self.held: _Samples | None = None
        self.head: _Samples | None = None
        self.whole = True  # nothing has been dropped from `held`

    def covering(self, first: float, last: float) -> _Samples:
        now = _PRESENT.get() or 0.0
        self.memory = max(self.memory, now - first)
        if self.held is not None and not self.whole and first < self.held.times[0]:
            if self.head is not None and last <= self.head.times[-1]:
                return self.head
            self._restart(first)
        if self.held is None or not _reaches(self.held, last):
            self._read(last, now - 2 * self.memory)
        assert self.held is not None
        start, second = self.held.times[:2]
        if (
            _PRESENT.get() is not None
            and self.whole
            and max(first, 0) < start - 1.5 * (second - start)
        ):
            raise InputError(
                f"The stream's first sample is at t = {start:g}, and the run is at t = {now:g}; "
                "count its times from the start of the run, by subtracting the first."
            )
        if not _reaches(self.held, last):
            end = float(self.held.times[-1])
            message = f"The stream ends at t = {end:g}, and is asked for t = {last:g}."
            raise EndOfStreamError(message, excess=last - end)
        return self.held

    def _restart(self, time: float) -> None:
        if isinstance(self.source, Iterator):
            raise InputError(
                f"The stream has moved on from t = {time:g}, and a generator cannot go back; "
                "raise its memory, or give the function that makes the generator."
            )
        self.pieces, self.held, self.whole = None, None, True

    def _read(self, until: float, keep_from: float) -> None:
        if self.pieces is None:
            self.pieces = iter(self.source() if callable(self.source) else self.source)
        parts = [] if self.held is None else [self.held]
        try:
            for piece in self.pieces:
                parts.append(_checked(piece, parts[-1] if parts else None))
                if len(parts) > 2 and parts[-2].times[-1] < keep_from:  # on the way to a later time
                    self._before_dropping(parts[:-2])
                    parts = parts[-2:]
                if _reaches(parts[-1], until) and (len(parts) > 1 or len(parts[0].times) > 1):
                    break
        except BaseException as error:
            # A generator that has raised is spent, and that must not pass for the stream's end.
            self.pieces = _Raising(error) if isinstance(self.source, Iterator) else None
            if self.pieces is None:
                parts, self.held, self.whole = [], None, True
            raise
        finally:
            self._hold(parts, keep_from)
        if self.held is None or len(self.held.times) < 2:
            raise InputError("The stream has fewer than two samples; its source is empty or spent.")

    def _hold(self, parts: Sequence[_Samples], keep_from: float) -> None:
        if parts:
            self.held = times, values = _joined(parts)
            if (old := min(int(times.searchsorted(keep_from)) - 1, len(times) - 2)) > 0:
                self._before_dropping([self.held])
                self.held = _Samples(times[old:], values[old:])

    def _before_dropping(self, parts: Sequence[_Samples]) -> None:
        if self.whole and len((head := _joined(parts)).times) > 1:
            self.head = self.head or head
        self.whole = False

    def __getstate__(self) -> dict[str, Any]:
        """A copy reads the source from its start."""
        return {**vars(self), "pieces": None, "held": None, "whole": True}


class _Raising(Iterator[Any]):
    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __next__(self) -> Any:
        raise InputError("The stream's generator failed earlier; make a new one.") from self.error


def _reaches(samples: _Samples, time: float) -> bool:
    return bool(samples.times[-1] >= time - _ROUNDING * abs(time))


def _joined(parts: Sequence[_Samples]) -> _Samples:
    return parts[0] if len(parts) == 1 else _Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _checked(piece: Any, before: _Samples | None) -> _Samples:
    try:
        # Copies, since a generator may fill the same array again.
        times, values = (np.asarray(part, dtype=float).copy() for part in piece)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"A stream yields (times, values), not {piece!r:.60}.") from None
    times, values = (times[None], values[None]) if times.ndim == 0 else (times, values)
    if times.ndim != 1 or not 1 <= values.ndim <= 3 or not 0 < len(times) == len(values):
        raise InputError(
            f"A stream yields times of shape {times.shape} with values of shape {values.shape}; "
            "give (times,), (times, nodes) or (times, batch, nodes), with at least one time."
        )
    values = values.reshape(len(values), *[1] * (3 - values.ndim), *values.shape[1:])
    if before is not None and values.shape[1:] != before.values.shape[1:]:
        raise InputError(f"At t = {times[0]:g} the stream changes its number of channels; keep it.")
    steps = np.diff(times, prepend=-np.inf if before is None else before.times[-1])
    for k in np.flatnonzero(~(steps > 0) | np.isinf(times))[:1]:
        raise InputError(
            f"A stream's times must rise, also from piece to piece, and t = {times[k]:g} does not; "
            "count them from the start of the stream."
        )
    if np.isinf(values).any():
        raise InputError(f"After t = {times[0]:g} the stream is infinite; remove it, or write NaN.")
    return _Samples(times, values)
