"""The fused solver: finding or compiling a problem's kernel, and calling it."""

from dynlearn.solvers.fused.call import solve
from dynlearn.solvers.fused.dispatch import fallback_reason, kernel_for

__all__ = ["fallback_reason", "kernel_for", "solve"]
