"""The failures that dynlearn names. Each message gives the cause and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable

REMEDY = "try a smaller learning rate or dt, bounds on the parameters, or clipping"


class DynlearnError(Exception):
    """The base of every failure that dynlearn names. The command line reports it in one line."""


class InputError(DynlearnError, ValueError):
    """An argument, a config value or a file's content cannot be used. It is a `ValueError`."""


class NoGradientError(InputError):
    """A run's cost has no gradient, since the run crosses a jump."""


class MissingDataError(DynlearnError, FileNotFoundError):
    """The recordings or tables asked for are not there. It is a `FileNotFoundError`."""


class TooLargeError(DynlearnError, MemoryError):
    """A job is past a stated limit, or would not fit in memory. It is a `MemoryError`."""


class DivergenceError(DynlearnError, ArithmeticError):
    """A run or an update is not finite. It is an `ArithmeticError`."""

    time = math.nan  # at which a run stopped being finite


class OutOfBandError(InputError, DivergenceError):
    """A run is too fast for a delay line. Training treats that as it does a divergence."""


class NoSteadyStateError(InputError, DivergenceError):
    """A system has no stable steady state, or not just one. To training, that is a divergence."""


class EndOfStreamError(DynlearnError, EOFError):
    """A streamed signal is asked for a time beyond its last sample. It is an `EOFError`."""

    def __init__(self, message: str, excess: float = 0.0) -> None:
        super().__init__(message)
        self.excess = excess


class FallbackWarning(UserWarning):
    """A warning that the fused solver cannot take this system, so torchdiffeq runs it."""


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, DynlearnError) else f"{type(error).__name__}: {error}"


def first_line(error: BaseException) -> str:
    """The gist of a library's error, for a message of ours."""
    return describe_error(error).strip().splitlines()[0].split(". ")[0]


def require_positive(name: str, value: float, *, or_zero: bool = False) -> None:
    """Refuse anything but a finite number above zero (or at zero, if allowed)."""
    if isinstance(value, str):
        raise InputError(f"{name} is the text {value!r}; give a number (in YAML, 1.0e-3).")
    if not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        least = "of at least zero" if or_zero else "above zero"
        raise InputError(f"{name} is {value}; give a finite number {least}.")


def require_count(name: str, value: int, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more.")


def nearest(word: str, words: Iterable[str]) -> str | None:
    """difflib's choice, but swapped letters count for little: sdt is std rather than dt."""

    def likeness(other: str) -> float:
        matcher = difflib.SequenceMatcher(None, word.lower(), other.lower())
        return matcher.ratio() + 2 * matcher.quick_ratio()

    return max(difflib.get_close_matches(word, sorted(words), n=8), key=likeness, default=None)


def require_choice(kind: str, name: str, choices: Iterable[str]) -> None:
    """Refuse a name that is not among the choices, and offer the nearest one."""
    known = list(choices)
    if name not in known:
        guess = nearest(str(name), known)
        hint = f"Did you mean {guess!r}? " if guess else ""
        raise InputError(f"Unknown {kind} {name!r}. {hint}Choose from: {', '.join(known)}.")
