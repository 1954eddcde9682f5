"""The fused solver: trace the field, lower it to loops, emit C around it, build, and call."""

from dynlearn.solvers.fused.dispatch import bind, fallback_reason
from dynlearn.solvers.fused.kernel import Call

__all__ = ["Call", "bind", "fallback_reason"]
