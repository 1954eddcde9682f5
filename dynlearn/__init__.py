"""Train physical dynamical systems with local rules instead of backpropagation."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dynlearn._public import *  # noqa: F403

_ON_THEIR_OWN = ("analysis", "datasets", "errors", "runs", "tasks", "training")


def __getattr__(name: str) -> Any:
    """torch is imported with the first name that needs it, and Lightning likewise."""
    if name in _ON_THEIR_OWN:
        return importlib.import_module(f"dynlearn.{name}")
    if name == "load":
        return importlib.import_module("dynlearn.runs.loading").load
    if name == "__all__" or not name.startswith("_"):
        public = importlib.import_module("dynlearn._public")
        globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'dynlearn' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals(), *_ON_THEIR_OWN, "load"})
