"""The fused solver: trace the field, lower it to loops, emit C around it, build, and call."""

from dynlearn.solvers.fused.dispatch import TRACE_LOCK, reasons, solve

__all__ = ["TRACE_LOCK", "reasons", "solve"]
