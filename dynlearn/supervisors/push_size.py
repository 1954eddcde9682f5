"""Whether the default push suits a system's own units."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.errors import DivergenceError, InputError
from dynlearn.learning.arguments import one_eta
from dynlearn.learning.contrast import Contrast
from dynlearn.systems.imperfections import is_noisy

DEFAULT_ETA = 1e-3
_LEAST_ETA_IN_FLOAT32 = 0.01
_CLOSE = 0.02
_WRONG = 0.05  # a relative error of the update, for which an eta that nobody chose is refused


def as_stated(eta: float) -> float:
    """Return an equal number. Only the object `DEFAULT_ETA` itself counts as left unsaid."""
    return float(repr(eta))


def check_eta(
    supervisor: Any,
    gridded: Any,
    contrast: Contrast,
    again: Callable[[Any], Contrast],
    runs: Tensor | Callable[[], Tensor] | None = None,
) -> None:
    """eta has units. If its push is very large or small for these, try one of a usual size.

    `runs` are the free and the clamped run, stacked, or a function that gives them; by default
    they are the contrast's.
    """
    if is_tracing():
        return
    eta, precise = one_eta(supervisor.eta), gridded.start.dtype == torch.float64
    key = type(supervisor), supervisor.needs, gridded.duration
    if eta == DEFAULT_ETA and gridded.is_first(key) and not is_noisy(gridded.system):
        runs = runs() if callable(runs) else runs
        pair = (contrast.free, contrast.clamped) if runs is None else runs.unbind(-3)[:2]
        _check_default(supervisor, contrast, again, *pair)
    if not precise and eta < _LEAST_ETA_IN_FLOAT32:
        warnings.warn(
            f"eta = {eta:g} magnifies the rounding of {gridded.start.dtype}; use float64, or an "
            f"eta of {_LEAST_ETA_IN_FLOAT32} or more.",
            stacklevel=1,
        )


def _check_default(
    supervisor: Any, contrast: Contrast, again: Callable[[Any], Contrast], free: Any, clamped: Any
) -> None:
    share, precise = float((clamped - free).abs().max() / free.abs().max()), free.itemsize == 8
    if not contrast.cost.any() or (1e-11 if precise else 1e-5) < share < _CLOSE:
        return
    other, usual = copy.copy(supervisor), 1e-3 if precise else 1e-2
    other.eta = DEFAULT_ETA * (max(usual / share, 1e-9) if share > 0 else 1e12 if precise else 1e6)
    try:
        wanted = _flat(again(other))
    except DivergenceError:
        return
    if (error := (_flat(contrast) - wanted).norm()) > _CLOSE * wanted.norm():
        cause = "is lost in rounding; raise" if other.eta > DEFAULT_ETA else "is not small; lower"
        text = (
            f"In this system's units, the push of the default eta = {DEFAULT_ETA:g} {cause} eta to "
            f"about {other.eta:.0e}, or give dynlearn.fit the supervisor's name to have it chosen."
        )
        if supervisor.eta is DEFAULT_ETA and error > _WRONG * wanted.norm():
            raise InputError(text)
        warnings.warn(text, stacklevel=1)


def _flat(contrast: Contrast) -> Tensor:
    return torch.cat([contrast.cost.new_zeros(1), *map(torch.flatten, contrast.update.values())])
