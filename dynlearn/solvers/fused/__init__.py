"""The fused solver: trace the field, lower it to loops, emit C around it, build, and call."""

from dynlearn.solvers.fused.dispatch import PYTHON, reasons, solve

__all__ = ["PYTHON", "reasons", "solve"]
