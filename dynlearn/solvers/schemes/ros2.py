"""The two-stage Rosenbrock scheme of Verwer et al.: linearly implicit, L-stable, second order."""

from typing import Any

from torch import Tensor

from dynlearn.solvers.schemes.scheme import Scheme

_GAMMA = 1 + 0.5**0.5


class ROS2(Scheme):
    """It integrates `M dy/dt = field(y)`, where M may have zeros on its diagonal.

    Without such zeros, its order holds for any matrix in the place of J, and only its stability
    needs the true one.
    """

    implicit = True

    def step(self, field: Any, y: Tensor, h: Tensor) -> Tensor:
        linear = field.linearised(y)
        solve = linear.solver(_GAMMA * h)
        rate = field(0, y)
        # Without this change in time, a fast variable would lag its input by several steps.
        drift = _GAMMA * (field(1, y) - rate)
        k1 = solve(rate + drift)
        inertia = k1 if linear.mass is None else linear.mass * k1
        k2 = solve(field(1, y + h * k1) - 2 * inertia - drift)
        return y + h * (1.5 * k1 + 0.5 * k2)
