"""The fused solver: trace the field, lower it to loops, emit C around it, build, and call."""

from dynlearn.solvers.fused.call import Call
from dynlearn.solvers.fused.dispatch import bind, fallback_reason
from dynlearn.solvers.fused.program import Instruction, program

__all__ = ["Call", "Instruction", "bind", "fallback_reason", "program"]
