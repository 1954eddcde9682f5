"""The choice of method, step and engine."""

from dataclasses import dataclass

from dynlearn.errors import InputError, require_choice, require_positive
from dynlearn.solvers.adaptive import ADAPTIVE
from dynlearn.solvers.schemes import SCHEMES, Scheme


@dataclass(frozen=True)
class Solver:
    """How runs are integrated.

    Args:
        method: euler, heun, midpoint, heun3, rk4, ros2 for a stiff system, or a `Scheme` of your
            own. Unless fused, also the adaptive dopri5, dopri8, bosh3, fehlberg2 and adaptive_heun,
            and SciPy's radau, which is adaptive and stiff.
        dt: The largest step. An adaptive method is sampled this often, for costs and the rule.
            Without it, the step is 0.01 and `refine` is set.
        fused: Compile the run to C instead of calling torchdiffeq. The answer is the same.
        first_dt: For a stiff start: the first step, from which the steps grow to `dt`.
        growth: The factor by which they grow.
        rtol: The relative tolerance of an adaptive method.
        atol: Its absolute tolerance; for a state that stays below 1, a share of its largest value.
        threads: How many threads share an ensemble's members, or a batch, on the fused solver.
        refine: Try the step on each trial, and shorten it until it resolves that trial.
    """

    method: str | Scheme = "rk4"
    dt: float = None  # type: ignore[assignment]
    fused: bool = False
    first_dt: float | None = None
    growth: float = 1.1
    rtol: float = 1e-7
    atol: float = 1e-9
    threads: int = 1
    refine: bool = False

    def __post_init__(self) -> None:
        if self.dt is None:
            vars(self).update(dt=0.01, refine=True)
        if not isinstance(self.method, Scheme):
            require_choice("method", self.method, (*SCHEMES, *ADAPTIVE))
        for name in ("dt", "growth", "rtol", "atol", "threads"):
            require_positive(name, getattr(self, name))
        if not isinstance(self.threads, int):
            raise InputError(f"threads is {self.threads}; give a whole number.")
        if self.implicit and self.growth <= 1:
            raise InputError("An implicit method grades its grid, and needs growth above 1.")
        if self.first_dt is not None:
            require_positive("first_dt", self.first_dt)
            if self.first_dt > self.dt or self.growth <= 1:
                raise InputError("A graded grid needs first_dt at most dt, and growth above 1.")
        if self.fused and isinstance(self.method, str) and self.method not in SCHEMES:
            raise InputError(
                f"The fused solver has no {self.method}; use {', '.join(SCHEMES)}, or fused=False."
            )

    @property
    def implicit(self) -> bool:
        """Whether the method is one for stiff systems."""
        return self.method in ("ros2", "radau") or getattr(self.method, "implicit", False)

    @property
    def adaptive(self) -> bool:
        """Whether the method chooses its own steps between the points of the grid."""
        return self.method in ADAPTIVE

    @property
    def scheme(self) -> Scheme:
        """The method as an object, if both solvers have it."""
        return SCHEMES[self.method] if isinstance(self.method, str) else self.method
