"""The choice of method, step and engine."""

from dataclasses import dataclass

import torch

from dynlearn.errors import InputError, require_choice, require_positive
from dynlearn.solvers import fused, reference
from dynlearn.solvers.problem import Problem, Solution
from dynlearn.solvers.schemes import SCHEMES


@dataclass(frozen=True)
class Solver:
    """How runs are integrated.

    Args:
        method: euler, heun or rk4; on torchdiffeq also midpoint and heun3, and the adaptive dopri5,
            dopri8, bosh3, fehlberg2 and adaptive_heun.
        dt: The largest step. An adaptive method is sampled this often, for costs and the rule.
        fused: Compile the run to C instead of calling torchdiffeq. The answer is the same.
        first_dt: For a stiff start: the first step, from which the steps grow to `dt`.
        growth: The factor by which they grow.
        rtol: The relative tolerance of an adaptive method.
        atol: Its absolute tolerance.
        threads: How many threads share an ensemble's members, or a batch, on the fused solver.
    """

    method: str = "rk4"
    dt: float = 0.01
    fused: bool = False
    first_dt: float | None = None
    growth: float = 1.1
    rtol: float = 1e-7
    atol: float = 1e-9
    threads: int = 1

    def __post_init__(self) -> None:
        require_choice("method", self.method, (*reference.FIXED, *reference.ADAPTIVE))
        for name in ("dt", "growth", "rtol", "atol", "threads"):
            require_positive(name, getattr(self, name))
        if not isinstance(self.threads, int):
            raise InputError(f"threads is {self.threads}; give a whole number.")
        if self.first_dt is not None:
            require_positive("first_dt", self.first_dt)
            if self.first_dt > self.dt or self.growth <= 1:
                raise InputError("A graded grid needs first_dt at most dt, and growth above 1.")
        if self.fused and self.method not in SCHEMES:
            raise InputError(
                f"The fused solver has no {self.method}; use {', '.join(SCHEMES)}, or fused=False."
            )

    def _solve(self, problem: Problem) -> Solution:
        if self.fused:
            solution = fused.solve(problem, self.method, self.threads)
            if solution is not None:
                return solution
        with fused.TRACE_LOCK, torch.inference_mode(False), torch.no_grad():
            return reference.solve(problem, self.method, self.rtol, self.atol)
