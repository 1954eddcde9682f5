"""Train physical dynamical systems with local rules instead of backpropagation.

The public names are listed in `__init__.pyi`. torch is imported with the first name that needs it,
and Lightning likewise.
"""

import importlib.util

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from dynlearn import *` leaves out the submodules, and the names that need Lightning.
__all__ = [
    name
    for name in _names
    if name not in ("check", "compare", "fit", "load", "Trained")
    and not (name.islower() and importlib.util.find_spec(f"{__name__}.{name}"))
]
