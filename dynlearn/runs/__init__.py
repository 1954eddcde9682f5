"""A run's description, and what is done with it. Lightning is imported only with a function."""

import importlib
from typing import TYPE_CHECKING, Any

from dynlearn.runs.config import Config

if TYPE_CHECKING:
    from dynlearn.paper.reproducing import reproduce as reproduce
    from dynlearn.runs.comparing import compare as compare
    from dynlearn.runs.comparison import Comparison as Comparison
    from dynlearn.runs.loading import check as check, load as load
    from dynlearn.runs.sweeping import sweep as sweep
    from dynlearn.runs.training import evaluate as evaluate, fit as fit
    from dynlearn.tuning.findings import Findings as Findings

_HOMES = {
    "fit": "runs.training",
    "evaluate": "runs.training",
    "load": "runs.loading",
    "check": "runs.loading",
    "Findings": "tuning.findings",
    "compare": "runs.comparing",
    "Comparison": "runs.comparison",
    "sweep": "runs.sweeping",
    "reproduce": "paper.reproducing",
}
__all__ = ["Config"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"dynlearn.{_HOMES[name]}"), name)
