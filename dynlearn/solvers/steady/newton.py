"""Newton's method, made safe by steps in time. Each row of the state goes at its own pace.

    (M / h - J) step = F(x)

With h infinite that is Newton's step, which is tried first. It is kept if F is nearly linear all
along it. Otherwise the dynamics are followed, so that the root is the one in which the system would
settle. The error of each step sets the next h, which grows without bound as the system slows down.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn.solvers.flow import Iteration, Opaque
from dynlearn.solvers.steady.equations import Balance, Equations, disturbance, largest
from dynlearn.systems import System

SETTLED, GIVEN_UP = 1.0, 2.0  # a row's status; it is 0 while the row is iterated
_NEARLY_LINEAR = 0.1  # of a step, by which the field may differ from its tangent
_ERROR = 0.01  # of the distance from the start, in one step
_GROWTH = 0.4  # h times the rate of a growing mode
_TINY = 1e-37
_PLAIN_STEPS = 25  # of Newton's method, where there are no dynamics to follow


class Progress(NamedTuple):
    """The state of the iteration. The last four are columns, with a number for each row."""

    x: Tensor
    mode: Tensor  # a disturbance, which turns into the mode that grows fastest
    shift: Tensor  # 1 / h
    distance: Tensor  # the farthest that x has been from its start
    tries: Tensor
    status: Tensor

    @staticmethod
    def at(x: Tensor) -> "Progress":
        return Progress(x, disturbance(x).expand_as(x), *[x.new_zeros(len(x), 1)] * 4)


@dataclass
class Newton(Iteration):
    """One iteration. No `1 / h` is below `least_shift`, so no mode of that rate is damped."""

    equations: Equations
    start: Tensor
    least_shift: Tensor
    pattern: Opaque
    affine: bool = False  # the rows share one sparse Jacobian
    in_python: bool = False

    def jump(self, system: System, y: Progress) -> Progress:
        if self.in_python and y.status.all():  # a last iteration would only show that
            return y
        pattern, equations, x = self.pattern.value, self.equations, y.x
        at = equations.balance(system, x, pattern, self.affine)
        shift = torch.maximum(y.shift, self.least_shift)
        is_newton, dynamic = shift == 0, equations.dynamic * at.moving
        exact = self.affine and bool(is_newton.all())  # there is nothing to estimate then
        solve = pattern.solver(at.shifted(pattern, shift[:1] if exact else shift))
        step = solve(at.rate)

        def beside_tangent(share: float) -> Tensor:
            tangent = (1 - share) * at.rate + share * shift * at.mass * step
            return solve((equations(system, x + share * step) - tangent).where(at.moving > 0, 0.0))

        correction = beside_tangent(1.0)
        bend = largest(correction if exact else correction.abs() + beside_tangent(0.5).abs())
        lag, mode = (
            0 * v if exact else solve(shift * at.mass * v) for v in (step, y.mode * dynamic)
        )
        error = (correction + lag - step) / 2  # of implicit Euler; without it the order is two

        length, eps = largest(step), torch.finfo(x.dtype).eps
        size, finite = (
            torch.maximum(largest(self.start), largest(x + step)),
            length + bend < torch.inf,
        )
        close = largest((correction.abs() - eps**0.5 * (x + step).abs()).relu()) <= eps**0.75 * size
        settled = is_newton & (bend <= eps**0.5 * size) & (close | (4 * bend >= length))

        # Above one, a step was too long.
        distance = torch.maximum(y.distance, largest(x + step - self.start))
        excess = bend / (
            length * torch.where(is_newton, _NEARLY_LINEAR, 0.5) + eps**0.75 * size + _TINY
        )
        inexact = (largest(error * dynamic) / (_ERROR * distance + _TINY)).sqrt()
        in_time = torch.maximum(inexact, _growth(y.mode * dynamic, mode * dynamic) / _GROWTH)
        excess = excess.where(is_newton, torch.maximum(excess, in_time))
        first_try = is_newton & (y.tries <= _PLAIN_STEPS)
        plain = first_try & (largest(dynamic) == 0)
        accepted = finite & (settled | (excess <= 1) | (plain & (y.tries < _PLAIN_STEPS)))

        change = torch.where(
            is_newton, correction.where(settled, 0.0), (correction - error) * dynamic
        )
        # Plain steps that have not settled may have gone anywhere.
        x = torch.where(accepted, x + step + change, self.start.where(plain, x))
        mode = (mode / largest(mode)).where(accepted & (largest(mode) > 0), y.mode)
        next_shift = _next_shift(at, shift, excess, accepted, slow=largest(lag) <= 0.01 * length)
        endless = accepted & (shift < 100 * eps * at.fastest)
        stuck = (is_newton & ~first_try & ~finite) | (~is_newton & endless)
        tries = (y.tries + 1).where(accepted, _PLAIN_STEPS + 1.0)
        status = SETTLED * (settled & finite).to(x) + GIVEN_UP * stuck.to(x)
        new = Progress(x, mode, next_shift, distance.where(accepted, y.distance), tries, status)
        return kept_if_done(y, new)


def _growth(before: Tensor, after: Tensor) -> Tensor:
    """h times the rate of a mode that grows, if a disturbance has turned into one.

    As that nears one, an implicit step would turn the mode's sign, and so change basins.
    """
    inner, norms = (before * after).sum(-1, keepdim=True), (after**2).sum(-1, keepdim=True)
    is_mode = inner**2 > 0.9 * norms * (before**2).sum(-1, keepdim=True)
    return (1 - inner / norms).where(is_mode, 0.0)


def _next_shift(
    at: Balance, shift: Tensor, excess: Tensor, accepted: Tensor, slow: Tensor
) -> Tensor:
    """Where the mass no longer slows a step, the next is Newton's."""
    factor = (1.25 * excess.where(excess < torch.inf, 10.0)).clamp(0.25, 10.0)
    in_time = (factor * shift).clamp(max=1 / _TINY).where(~(accepted & slow), 0.0)
    return torch.where(shift > 0, in_time, at.fastest.where(~accepted, 0.0))


def kept_if_done(old: Any, new: Any) -> Any:
    """The new state of an iteration, but for the rows that had ended already."""
    done = (old.status == SETTLED) | (old.status == GIVEN_UP)
    return type(old)(*(was.where(done, now) for was, now in zip(old, new, strict=True)))
