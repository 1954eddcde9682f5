"""Steady states: where a flow comes to rest, found without following it all the way."""

from dynlearn.solvers.steady.equations import Equations, unheld_rates
from dynlearn.solvers.steady.held import Sliced
from dynlearn.solvers.steady.settling import Settling

__all__ = ["Equations", "Settling", "Sliced", "unheld_rates"]
