"""Steady states: where a flow comes to rest, found without following it all the way."""

from dynlearn.solvers.steady.equations import Equations
from dynlearn.solvers.steady.settling import Settling

__all__ = ["Equations", "Settling"]
