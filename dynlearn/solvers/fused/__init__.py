"""The fused solver: trace the field, lower it to loops, emit C around it, build, and call."""

from dynlearn.compiler.program import Instruction, program
from dynlearn.solvers.fused.call import Call
from dynlearn.solvers.fused.dispatch import bind, fallback_reason

__all__ = ["Call", "Instruction", "bind", "fallback_reason", "program"]
