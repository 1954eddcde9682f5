"""Train physical dynamical systems with local rules instead of backpropagation."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dynlearn._public import *  # noqa: F403
    from dynlearn.runs.checking import check as check
    from dynlearn.runs.comparing_objects import compare as compare
    from dynlearn.runs.fitting import fit as fit
    from dynlearn.runs.loading import load as load
    from dynlearn.training.trained import Trained as Trained

_ON_THEIR_OWN = ("analysis", "datasets", "errors", "plot", "runs", "tasks", "training")
# These need Lightning, so `from dynlearn import *` leaves them out.
_HOMES = {
    "fit": "runs.fitting",
    "load": "runs.loading",
    "check": "runs.checking",
    "compare": "runs.comparing_objects",
    "Trained": "training.trained",
}


def __getattr__(name: str) -> Any:
    """torch is imported with the first name that needs it, and Lightning likewise."""
    if name in _ON_THEIR_OWN:
        return importlib.import_module(f"dynlearn.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"dynlearn.{_HOMES[name]}"), name)
    if name == "__all__" or not name.startswith("_"):
        public = importlib.import_module("dynlearn._public")
        globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'dynlearn' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals(), *_ON_THEIR_OWN, *_HOMES})
