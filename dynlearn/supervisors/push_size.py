"""Whether the default push suits a system's own units."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dynlearn.compiler.tracing.graph import is_tracing
from dynlearn.errors import DivergenceError
from dynlearn.learning.arguments import one_eta
from dynlearn.learning.contrast import Contrast
from dynlearn.systems.imperfections import is_noisy

DEFAULT_ETA = 1e-3
_LEAST_ETA_IN_FLOAT32 = 0.01
_CLOSE = 0.02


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
    eta, dtype = one_eta(supervisor.eta), gridded.start.dtype
    if dtype != torch.float64 and eta < _LEAST_ETA_IN_FLOAT32:
        warnings.warn(
            f"eta = {eta:g} magnifies the rounding of {dtype}; use float64, or an eta of "
            f"{_LEAST_ETA_IN_FLOAT32} or more.",
            stacklevel=1,
        )
        return
    key = type(supervisor), supervisor.needs, gridded.duration
    if eta != DEFAULT_ETA or not gridded.is_first(key) or is_noisy(gridded.system):
        return
    runs = runs() if callable(runs) else runs
    free, clamped = (contrast.free, contrast.clamped) if runs is None else runs.unbind(-3)[:2]
    assert free is not None and clamped is not None
    share = float((clamped - free).abs().max() / free.abs().max())
    if not contrast.cost.any() or 1e-11 < share < _CLOSE:
        return
    other = copy.copy(supervisor)
    other.eta = DEFAULT_ETA * (max(1e-3 / share, 1e-9) if share > 0 else 1e12)
    try:
        wanted = _flat(again(other))
    except DivergenceError:
        return
    if (_flat(contrast) - wanted).norm() > _CLOSE * wanted.norm():
        cause = "is lost in rounding; raise" if other.eta > DEFAULT_ETA else "is not small; lower"
        warnings.warn(
            f"In this system's units, the push of the default eta = {DEFAULT_ETA:g} {cause} eta "
            f"until the clamped run is about a thousandth off the free one (now {share:.1g}).",
            stacklevel=1,
        )


def _flat(contrast: Contrast) -> Tensor:
    return torch.cat([contrast.cost.new_zeros(1), *map(torch.flatten, contrast.update.values())])
