"""Two engines, one answer: torchdiffeq, and the fused solver compiled from the same module."""

from dynlearn.solvers.solver import Solver

__all__ = ["Solver"]
