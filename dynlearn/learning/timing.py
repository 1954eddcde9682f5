"""What a trial asks of a time grid: where it ends, where it breaks, and where its inputs turn."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import torch

from dynlearn._calls import same_random_state
from dynlearn.errors import InputError
from dynlearn.signals import Sampled, SignalLike, corners, is_fixed, sample
from dynlearn.trial import Trial


class Timing(NamedTuple):
    """Trials with equal timing share a grid. The times are bytes, which are quick to compare."""

    duration: float
    breaks: bytes  # the target's instants, or the inner edges of its window
    corners: bytes  # of the inputs


_SHARED: ContextVar[tuple[float, bytes] | None] = ContextVar("shared corners", default=None)


def timing(trial: Trial, dt: float) -> Timing:
    """The trial's timing for steps of at most `dt`, which decides whether a pulse is narrow."""
    if trial._even:
        return Timing(trial.duration, trial.breaks, b"")
    if (shared := _SHARED.get()) is not None and shared[0] == trial.duration:
        return Timing(trial.duration, trial.breaks, shared[1])
    known = vars(trial).get("_timing")
    if known is None or known[0] != dt:
        require_covered(trial)
        found = [corners(port.signal, trial.duration, dt) for port in trial.inputs]
        every = np.concatenate(found).tobytes() if found else b""
        known = vars(trial)["_timing"] = dt, Timing(trial.duration, trial.breaks, every)
    return known[1]


@contextlib.contextmanager
def shared_grid(trials: Sequence[Trial], dt: float) -> Iterator[None]:
    """Give every run of their duration the corners of these trials' inputs, and no others.

    The members of an ensemble need that, and so does a supervisor that adds an input of its own to
    the clamped run, which must have the free run's times.
    """
    every = b"".join(dict.fromkeys(timing(trial, dt).corners for trial in trials))
    token = _SHARED.set(None if any(each.parts for each in trials) else (trials[0].duration, every))
    try:
        yield
    finally:
        _SHARED.reset(token)


def require_covered(trial: Trial) -> None:
    """Refuse samples that would have to be extended, beyond one more of their own spacing."""
    target, (first, last) = trial.target, (0.0, trial.duration)
    if target is not None and (scored := target.times or target.window):
        first, last = scored[0], scored[-1]
    for port in trial.ports:
        if not isinstance(port.signal, Sampled):
            _require_no_pole(port.signal, port is target, first if port is target else 0.0)
            continue
        times, needed = port.signal.times, first if port is target else 0.0
        if times[0] <= needed and times[-1] >= last:
            continue
        begins, ends = port.signal.reach(rests=port is not target)
        if begins > needed or ends < last:
            what = "The target" if port is target else "An input"
            raise InputError(
                f"{what} has samples from t = {times[0]:g} to {times[-1]:g}, and is needed from "
                f"{needed:g} to {last:g}. A trial starts at t = 0, so count the times from there, "
                "and end it with the data. To keep the end value, repeat it in a further sample."
            )


def _require_no_pole(signal: SignalLike, is_target: bool, first: float) -> None:
    """A step reads a signal just inside itself, where a pole at its start would look finite."""
    if callable(signal) and not is_fixed(signal):
        with torch.no_grad(), same_random_state():
            if sample(signal, torch.tensor([first], dtype=torch.float64)).isinf().any():
                raise InputError(
                    f"{'The target' if is_target else 'An input'} is not finite at t = {first:g}; "
                    "define it for the whole run."
                )
