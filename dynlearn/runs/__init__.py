"""A run's description, and what is done with it. Lightning is imported only with a function."""

import importlib
from typing import Any

from dynlearn.runs.config import Config

_HOMES = {"fit": "training", "evaluate": "training", "load": "loading", "check": "loading"}
_HOMES |= {"reproduce": "reproducing", "compare": "comparing", "sweep": "sweeping"}
__all__ = ["Config"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
