"""Whether a system would stay at a root of its field, or leave it, or drift along a line of roots.

The Cayley transform `inverse(s M - J) (s M + J)` shrinks exactly the modes that decay, for any
s > 0. So a root is stable if some power of it is small.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.solvers.flow import Iteration
from dynlearn.solvers.matrices import DENSE, Dense
from dynlearn.solvers.steady.equations import Balance, Equations, disturbance, largest
from dynlearn.solvers.steady.newton import GIVEN_UP, SETTLED
from dynlearn.systems import System
from dynlearn.systems.masses import masses_of
from dynlearn.systems.state import Layout

_MOST_EIGENVALUES = 1500
_CYCLES = 100  # of Cayley transforms, before eigenvalues are computed


class Powers(NamedTuple):
    """A power of each row's Cayley transform, with its status as a column."""

    power: Tensor
    status: Tensor


@dataclass
class Squaring(Iteration):
    """Squares the Cayley transform of a small system, until it is seen to be small. It compiles."""

    equations: Equations
    x: Tensor
    layout: Layout

    def jump(self, system: System, y: Powers) -> Powers:
        at = self.equations.balance(system, self.x, DENSE)
        reach = _reach(at, DENSE)
        shift = at.fastest / largest(at.moving * reach).clamp(min=1) ** 0.5
        inverse = torch.linalg.inv_ex(at.shifted(DENSE, shift))[0]
        cayley = inverse * DENSE.by_column(2 * shift * at.mass) - DENSE.identity(inverse)
        cayley = cayley * DENSE.by_row(at.moving) * DENSE.by_column(at.moving)
        squared = (y.power.unsqueeze(-1) * y.power.unsqueeze(-3)).sum(-2)
        power = cayley.where(DENSE.by_row(largest(y.power.flatten(1)) == 0), squared)
        norm = largest(DENSE.row_sums(power.abs()))
        loose = largest(_floating(self.equations, at, DENSE, reach, self.layout).to(norm)) > 0
        lost = loose | ~(norm < torch.finfo(norm.dtype).max ** 0.4)
        status = torch.where(lost, GIVEN_UP, SETTLED * (norm < 0.5).to(norm))
        done = (y.status == SETTLED) | (y.status == GIVEN_UP)
        return Powers(y.power.where(DENSE.by_row(done | lost), power), y.status.where(done, status))


def floating(equations: Equations, at: Balance, pattern: Dense, layout: Layout) -> Tensor:
    """Mark the coordinates whose level nothing fixes: those that a tiny push would move far."""
    if not (reach := _reach(at, pattern)).isfinite().all():  # a matrix is exactly singular
        leak = (
            torch.finfo(reach.dtype).eps
            * 4
            * (at.sizes / at.mass.abs() + at.fastest * (at.sizes == 0))
        )
        reach = _reach(at, pattern, leak)
    return _floating(equations, at, pattern, reach, layout)


def growing_rates(at: Balance, pattern: Dense, system: System) -> Tensor:
    """For each row, the magnitude of the rate of a mode that does not decay; 0 if all decay."""
    reach, found = _reach(at, pattern), torch.zeros_like(at.fastest)
    # Where no coordinate inhibits another, as among resistors, it is enough that a push moves all
    # of them its own way.
    others = at.jacobian * pattern.by_row(at.mass.sign()) * (1 - pattern.identity(at.jacobian))
    stable = (others.flatten(1) >= 0).all(1) & ((reach > 0) | (at.moving == 0)).all(1)
    for row in (~stable).nonzero().flatten().tolist() if Layout.of(system).velocities else ():
        stable[row] = _loses_energy(pattern.scipy(at.jacobian[row]), at.moving[row], system)
    if stable.all():
        return found
    growth = _disturbed(at, pattern, float(largest(reach * at.moving).max()))
    for row in (~stable & ~(growth < 1e-6)).nonzero().flatten().tolist():
        if at.mass.shape[-1] > _MOST_EIGENVALUES:
            found[row] = 0 if growth[row] < 1 else at.fastest[row]
            continue
        moves = at.moving[row] > 0
        matrix = (pattern.dense(at.jacobian[row]) / at.mass[row, :, None])[moves][:, moves]
        rates = np.linalg.eigvals(matrix.double().numpy(force=True))
        slack = torch.finfo(at.mass.dtype).eps ** 0.6
        found[row] = float(np.abs(rates[rates.real >= -slack * np.abs(rates)]).max(initial=0))
    return found


def _reach(at: Balance, pattern: Dense, leak: Tensor | None = None) -> Tensor:
    """How far each coordinate goes under pushes that would move each by one, were the rest held."""
    push = (
        disturbance(at.mass)
        * at.mass.sign()
        * at.sizes.where(at.sizes > 0, at.mass.abs() * at.fastest)
        * at.moving
    )
    return pattern.solver(at.shifted(pattern, 0 * at.fastest if leak is None else leak))(push)


def _floating(
    equations: Equations, at: Balance, pattern: Dense, reach: Tensor, layout: Layout
) -> Tensor:
    far = ~(reach.abs() < torch.finfo(reach.dtype).eps ** -0.85)
    if layout.velocities:  # a mass that does not move at all is pinned, and not loose
        return far
    unread = pattern.column_sums(at.jacobian.abs() * pattern.by_row(at.moving)) == 0
    return far | ((equations.moving > at.moving) & unread)


def _loses_energy(jacobian: Any, moving: Tensor, system: System) -> bool:
    """Whether masses lie in a minimum of a potential, with a drag on every motion.

    A light drag would take the Cayley transforms very long to show.
    """
    from scipy.sparse import diags, identity

    layout, mass = Layout.of(system), masses_of(system)
    first, moves = layout.width - len(moving), moving.numpy(force=True) > 0
    x = np.concatenate([k * layout.nodes + np.arange(layout.nodes) for k in layout.velocities])
    x = x[(x >= first) & moves[(x - first).clip(0)]]
    v = layout.pushed(torch.from_numpy(x)).numpy()
    weights = diags(np.ones(len(v)) if mass is None else mass.double().numpy(force=True)[v])
    x, v = x - first, v - first
    if 2 * len(x) != moves.sum() or not moves[v].all():
        return False
    stiffness, drag = (-weights @ jacobian[v][:, each] for each in (x, v))
    kinematic = abs(jacobian[x][:, v] - identity(len(x))).sum() + abs(jacobian[x][:, x]).sum()
    lopsided = (
        abs(stiffness - stiffness.T).max()
        > 100 * np.finfo(jacobian.dtype).eps * abs(stiffness).max()
    )
    return (
        not kinematic and not lopsided and _is_positive(stiffness) and _is_positive(drag + drag.T)
    )


def _is_positive(matrix: Any) -> bool:
    """A symmetric matrix is positive definite if all its pivots are, with no row exchanged."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            matrix.tocsc().astype(float), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _disturbed(at: Balance, pattern: Dense, spread: float) -> Tensor:
    """The size of a disturbance in each row, after Cayley transforms on every scale of time."""
    shifts = [at.fastest * 8.0**-k for k in range(2 + int(np.log(max(spread, 1)) / np.log(8)))]
    solvers = [pattern.solver(at.shifted(pattern, shift)) for shift in shifts]
    v = disturbance(at.mass) * at.moving
    for _ in range(_CYCLES):
        for shift, solve in zip(shifts, solvers, strict=True):
            v = (2 * solve(shift * at.mass * v) - v) * at.moving
        if ((size := largest(v).flatten()) < 1e-6).all() or not size.max() < 1e12:
            break
    return size
