"""The fused solver: trace the field, lower it to loops, emit C around it, build, and call."""

from dynlearn.solvers.fused.call import Call
from dynlearn.solvers.fused.dispatch import bind, fallback_reason

__all__ = ["Call", "bind", "fallback_reason"]
