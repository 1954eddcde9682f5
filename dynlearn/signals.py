"""Signals: what an input plays and what a target asks for, as functions of time.

A signal is a number, a tensor, or any function of `t`. It is called with many times at once, as a
tensor of shape (times, 1, 1), and returns something that broadcasts to (times, batch, nodes).
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn._limits import MAX_STEPS, require_at_most
from dynlearn.errors import InputError, require_choice, require_positive
from dynlearn.jumps import find_jumps

SignalLike = float | Sequence[Any] | Tensor | Callable[[Tensor], Tensor]


Kind = TypeVar("Kind", bound=type)
_FIXED: set[type] = set()
_NO_TIMES = np.empty(0)
INTERPOLATIONS = "linear", "cubic", "hold"
_SEGMENTS, _SEARCHED_VALUES = 257, 2**20  # at first, and at most, in the search for jumps


def fixed(kind: Kind) -> Kind:
    """Marks a class whose signals never change, as long as the signals inside them do not."""
    _FIXED.add(kind)
    return kind


def is_fixed(signal: Any) -> bool:
    """Whether a table of the signal may be kept. Any other is sampled again for each run."""
    if isinstance(signal, tuple):
        return all(map(is_fixed, signal))
    if type(signal) is Sampled:
        return not signal._values.requires_grad
    if type(signal) in _FIXED:
        if hasattr(signal, "sizes"):  # kicks, which keep copies of their arrays
            return not signal.sizes.requires_grad
        return all(is_fixed(getattr(signal, name)) for name in signal.__dataclass_fields__)
    return isinstance(signal, float | int | slice | None)


def as_float64(values: Any) -> Tensor:
    """Real numbers as a tensor. A masked or missing entry becomes NaN, and a duration seconds."""
    if hasattr(values, "to_numpy") and np.asarray(values).dtype == object:  # pandas' nullable types
        values = values.astype(float)
    if not isinstance(values, Tensor) and hasattr(values, "__array__"):
        array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        array = array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array
        if array.dtype.kind not in "fiubcO":
            raise InputError(f"Values of the type {array.dtype} are no numbers; convert them.")
        kind = complex if array.dtype.kind == "c" else float
        values = torch.from_numpy(np.ma.filled(array.astype(kind, order="C"), np.nan))
    require_real(values)
    return torch.as_tensor(values, dtype=torch.float64)


def require_real(values: Any) -> None:
    """Refuse complex values, whose imaginary part a cast would drop."""
    if isinstance(values, list | tuple):
        for each in values:
            if type(each) is not float:
                require_real(each)
    elif values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values):
        raise InputError(
            "A value is complex, and states, parameters and signals are real; give two real "
            "variables, for its real and its imaginary part."
        )


def corners(signal: Any, duration: float, dt: float) -> np.ndarray:
    """The times at which steps of `dt` must end, or they would miss or round off a signal.

    A signal may list them in a method `corners`. Any other function is searched for jumps.
    """
    if hasattr(signal, "corners") and (type(signal) not in (Pulse, Triangle) or is_fixed(signal)):
        return np.asarray(signal.corners(duration, dt), dtype=float)
    if not callable(signal) or is_fixed(signal) or not math.isfinite(duration):
        return _NO_TIMES
    with torch.no_grad(), same_random_state():
        return _jumps_in(signal, duration, dt)


def _jumps_in(signal: SignalLike, duration: float, dt: float) -> np.ndarray:
    """The search is at least as fine as the grid, so it finds any pulse that the grid meets."""

    def values_at(index: Tensor, places: Tensor) -> Tensor:
        return sample(signal, (index + places) * (duration / segments))

    ends = torch.tensor([0.0, duration], dtype=torch.float64)
    if not (first := sample(signal, ends)).equal(sample(signal, ends)):  # noise jumps everywhere
        return _NO_TIMES
    most = max(1, _SEARCHED_VALUES // first.numel())
    segments = min(max(_SEGMENTS, int(duration / dt) | 1), most)
    while True:
        index, places = find_jumps(values_at, segments, 1e-3, 0.0)
        if 16 * len(index) <= segments or segments == most:  # or a segment may have several
            return ((index + places) * (duration / segments)).numpy()
        segments = min(16 * segments + 1, most)


class Signal(abc.ABC):
    """The base of the signals that a config file can name. In Python, any function of t will do.

    The solver's grid gets a point at each jump that a search finds in an input. To list an input's
    kinks and jumps yourself, give it a method `corners(duration, dt)` that returns their times.
    """

    @abc.abstractmethod
    def __call__(self, t: Tensor) -> Tensor:
        """The values at many times at once.

        Args:
            t: The times, of shape (times, 1, 1).

        Returns:
            A tensor that broadcasts to (times, batch, nodes).
        """


@fixed
@dataclass(frozen=True)
class Sine(Signal):
    """A sine wave.

        amplitude sin(omega t + phase)

    Args:
        amplitude: Its peak value.
        omega: Its angular frequency.
        phase: Its phase at t = 0, in radians.
    """

    amplitude: float = 1.0
    omega: float = 1.0
    phase: float = 0.0

    def __call__(self, t: Tensor) -> Tensor:
        return self.amplitude * torch.sin(self.omega * t + self.phase)


@fixed
@dataclass(frozen=True)
class Triangle(Signal):
    """A triangle wave that rises through zero at t = 0.

    Args:
        amplitude: Its peak value.
        period: The time after which it repeats.
    """

    amplitude: float = 1.0
    period: float = 2 * math.pi

    def __post_init__(self) -> None:
        require_positive("The triangle wave's period", self.period)

    def __call__(self, t: Tensor) -> Tensor:
        return self.amplitude * (4 * torch.abs((t / self.period - 0.25) % 1 - 0.5) - 1)

    def corners(self, duration: float, dt: float) -> np.ndarray:
        """The times of its peaks, unless steps of `dt` are so short that they hardly round one."""
        if 25 * dt < self.period:
            return _NO_TIMES
        require_at_most("peaks", 2 * duration / self.period, MAX_STEPS, "lengthen the period")
        return np.arange(0.25, duration / self.period, 0.5) * self.period


@fixed
@dataclass(frozen=True)
class Pulse(Signal):
    """A Gaussian pulse.

        amplitude exp(-(t - centre)² / (2 width²))

    Args:
        amplitude: Its peak value.
        centre: The time of the peak.
        width: Its standard deviation in time.
    """

    amplitude: float = 1.0
    centre: float = 0.0
    width: float = 1.0

    def __post_init__(self) -> None:
        require_positive("The pulse's width", self.width)

    def __call__(self, t: Tensor) -> Tensor:
        return self.amplitude * torch.exp(-0.5 * ((t - self.centre) / self.width) ** 2)

    def corners(self, duration: float, dt: float) -> np.ndarray:
        """Times half a width apart across the pulse, if steps of `dt` are longer than its width."""
        return self.centre + self.width * np.arange(-7, 7.1, 0.5) if dt > self.width else _NO_TIMES


class Sampled(Signal):
    """Samples, such as measurements. As an input, they are joined by straight lines by default.

    As a target, they are scored at their own times only. A trial refuses an input that does not
    cover it, unless that is zero or level where it begins late or ends early; it then stays so.

    Args:
        times: Two or more increasing times. They need not be evenly spaced. Durations become
            seconds, and dates become seconds from the first.
        values: Of shape (times,), (times, nodes) or (times, batch, nodes). They are copied. In a
            target, NaN or a mask marks a gap, which is not scored.
        interpolation: What lies between the samples: "linear"; "cubic", a spline, for a smooth
            signal; or "hold", in which each value lasts until the next. A list gives one for each
            node.
    """

    def __init__(
        self, times: Any, values: Any, interpolation: str | Sequence[str] = "linear"
    ) -> None:
        if getattr(getattr(times, "dtype", None), "kind", "") == "M" and len(times):
            times = times - times.min()
        self._times = as_float64(times).detach().cpu().clone()
        series = as_float64(values).cpu()
        series = (
            series if series.requires_grad else series.clone(memory_format=torch.contiguous_format)
        )
        usable = self._times.ndim == 1 and len(self._times) > 1 and self._times.isfinite().all()
        if not usable or not (self._times.diff() > 0).all():
            raise InputError("A sampled series needs two or more times, strictly increasing.")
        if not 1 <= series.ndim <= 3 or len(series) != len(self._times):
            raise InputError(
                f"A series at {len(self._times)} times has values of shape {tuple(series.shape)}; "
                "give (times,), (times, nodes) or (times, batch, nodes)."
            )
        self._values = series.reshape(len(series), *[1] * (3 - series.ndim), *series.shape[1:])
        self._known: Sampled | None = None
        if not math.isfinite(series.detach().sum()):
            self._bridge_gaps()
        kinds: list[Any] = (
            [*interpolation] if isinstance(interpolation, list | tuple) else [interpolation]
        )
        for kind in kinds:
            require_choice("interpolation", kind, INTERPOLATIONS)
        if len(kinds) not in (1, nodes := self._values.shape[2]):
            raise InputError(f"There are {len(kinds)} interpolations; give one, or {nodes}.")
        self.interpolation = tuple(kinds * (nodes // len(kinds)))
        self._held, self._cubic = (
            torch.tensor([kind == each for kind in kinds]) if each in kinds else None
            for each in ("hold", "cubic")
        )
        self._spline = None if self._cubic is None or series.requires_grad else self._fit_spline()

    @property
    def times(self) -> np.ndarray:
        """The samples' times."""
        return self._times.numpy()

    def corners(self, duration: float, dt: float) -> np.ndarray:
        """The samples' times."""
        return self.times

    def reach(self, rests: bool) -> tuple[float, float]:
        """From when to when it is known: its samples' span, and one more spacing at each end.

        With `rests`, it is known for ever beyond an end at which it is zero, level or held.
        """
        times, values, found = self.times, self._values.detach().numpy(), []
        for end, inner in ((0, 1), (-1, -2)):
            beyond = 1.001 * (times[end] - times[inner])
            held = np.equal(self.interpolation, "hold") & (end == -1)
            still = rests and ((values[end] == 0) | (values[end] == values[inner]) | held).all()
            found.append(times[end] + (beyond * math.inf if still else beyond))
        return found[0], found[1]

    @property
    def known(self) -> "Sampled | None":
        """One where there is a sample and zero where there is a gap; None without gaps."""
        return self._known

    def __call__(self, t: Tensor) -> Tensor:
        straight = self._held is self._cubic is None
        if type(t) is not Tensor or t.ndim != 3 or self._values.requires_grad or not straight:
            return self._in_torch(t)
        try:
            at = t.numpy().reshape(-1)
        except (RuntimeError, TypeError):  # under vmap, say
            return self._in_torch(t)
        return self._at(at)

    def _at(self, at: np.ndarray) -> Tensor:
        """In NumPy, whose calls cost a tenth of torch's: a minibatch is sampled at every update."""
        times, values = self._times.numpy(), self._values
        if values.numel() == len(times):
            return torch.from_numpy(np.interp(at, times, values.numpy().ravel())).view(-1, 1, 1)
        left = times[1:-1].searchsorted(at)
        start, right = times[left], left + 1
        fraction = np.minimum(np.maximum((at - start) / (times[right] - start), 0), 1)
        before = values.index_select(0, torch.from_numpy(left))
        after = values.index_select(0, torch.from_numpy(right))
        return before.lerp_(after, torch.from_numpy(fraction[:, None, None]))

    def _slope(self, t: Tensor, step: float) -> Tensor:
        """Its exact rate of change, so that a step sees its own side of a corner."""
        left, share, span = self._place(t)
        change = self._values[left + 1] - self._values[left]
        if self._cubic is not None:
            a, b = self._bends[:, left]
            change = change + (1 - share) * (1 - 3 * share) * a + share * (2 - 3 * share) * b
        moving = (share >= 0) & (share <= 1) & (True if self._held is None else ~self._held)
        return change / span * moving

    def _place(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each time's interval, and as columns how far along that it is, and its length."""
        times, at = self._times.to(t.device), t.reshape(-1)
        left = (torch.searchsorted(times, at.to(times).contiguous()) - 1).clamp(0, len(times) - 2)
        span = times[left + 1] - times[left]
        return left, ((at - times[left]) / span)[:, None, None], span[:, None, None]

    def _in_torch(self, t: Tensor) -> Tensor:
        """For a field that calls the signal, for values that are learned, and for curves."""
        (left, share, _), values = self._place(t), self._values.to(t.device)
        along = share = share.clamp(0, 1)
        if self._held is not None:
            along = share.floor().where(self._held.to(t.device), share)
        line = values[left] + along * (values[left + 1] - values[left])
        if self._cubic is None:
            return line
        a, b = self._bends.to(t.device)[:, left]
        return line + share * (1 - share) * ((1 - share) * a + share * b)

    @property
    def _bends(self) -> Tensor:
        return self._fit_spline() if self._spline is None else self._spline

    def _fit_spline(self) -> Tensor:
        """For each interval, how SciPy's spline leaves the straight line at its two ends."""
        from scipy.interpolate import CubicSpline

        times, values = self.times, self._values
        if values.requires_grad:  # the slopes are linear in the values
            weights = CubicSpline(times, np.eye(len(times)))(times, 1)
            slopes = torch.tensordot(torch.from_numpy(weights), values, 1)
        else:
            slopes = torch.from_numpy(CubicSpline(times, values.numpy())(times, 1))
        span, change = self._times.diff()[:, None, None], values.diff(dim=0)
        assert self._cubic is not None
        return torch.stack([span * slopes[:-1] - change, change - span * slopes[1:]]) * self._cubic

    def _bridge_gaps(self) -> None:
        if self._values.isinf().any():
            raise InputError("A sampled series holds an infinite value; remove it, or write NaN.")
        known = ~self._values.isnan()
        self._known = Sampled(self._times, known)
        self._values = self._values.contiguous()
        for column, seen in zip(self._values.flatten(1).T, known.flatten(1).T, strict=True):
            if seen.sum() > 1:
                bridge = Sampled(self._times[seen], column[seen])
                column[~seen] = bridge(self._times[~seen]).flatten()
            else:
                column[~seen] = column.nansum()


def extent(signal: SignalLike) -> tuple[int, ...]:
    """A signal's batch and nodes; each is 1 where the signal is shared."""
    if isinstance(signal, Sampled):
        return signal._values.shape[1:]
    if isinstance(signal, Tensor) and signal.ndim == 2:
        return signal.shape
    if type(signal) in (Sine, Triangle, Pulse) and is_fixed(signal):
        return 1, 1
    return sample(signal, torch.zeros(2, dtype=torch.float64)).shape[1:]


def slope(signal: SignalLike, times: Tensor, step: float) -> Tensor:
    """A signal's rate of change: its own, or else a central difference over `step`."""
    if callable(getattr(signal, "_slope", None)):
        return signal._slope(times, step)  # type: ignore[union-attr]
    return (sample(signal, times + step) - sample(signal, times - step)) / (2 * step)


def sample(signal: SignalLike, times: Tensor) -> Tensor:
    """A signal at `times`, with three axes: (times, batch or 1, nodes or 1)."""
    try:
        value = signal(times.reshape(-1, 1, 1)) if callable(signal) else signal
        require_real(value)
        value = torch.as_tensor(value, dtype=times.dtype, device=times.device)
        if value.ndim < 3:
            value = torch.atleast_2d(value)
        return value.expand(times.numel(), *value.shape[-2:])
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"A signal cannot be evaluated ({error}). Write it with torch functions: it gets t "
            "with shape (times, 1, 1), and its result must broadcast to (times, batch, nodes)."
        ) from error
