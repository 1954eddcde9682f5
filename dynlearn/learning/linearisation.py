"""A system's response to small changes about one state: its modes, masses and reciprocity."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._limits import require_at_most
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.solvers.grid import Grid
from dynlearn.solvers.plan import Plan
from dynlearn.systems import System
from dynlearn.systems.state import Layout

_SYMMETRIC = 1e-9
_NEUTRAL = 1e-6  # of the fastest rate; a slower mode is a conserved quantity or a free phase


@dataclass
class _Rows(Flow):
    """Records one row of dF/dx at each point of its grid. The state stays as it starts."""

    t: float
    unit: Any

    def record(self, system: System, y: Tensor) -> Tensor:
        return torch.func.vjp(lambda x: system(self.t, x), y)[1](self.unit.expand_as(y))[0][0]


class Linearisation:
    """The ideal model's response to small changes about one state, at the run's last time.

    Args:
        gridded: The trial on its grid. The state may have at most 1,000 coordinates.
        x: A batch of states, of which the first is used.

    Attributes:
        jacobian: dF/dx, as a NumPy array. It is zero for the coordinates that cannot move, because
            they are held or pinned, and wherever it is not finite.
    """

    MAX_WIDTH = 1000

    def __init__(self, gridded: GriddedTrial, x: Tensor) -> None:
        self.layout = gridded.layout
        jacobian, moves = jacobian_at(gridded, x)
        self.jacobian, self.moves = jacobian.double().numpy(force=True), moves.numpy(force=True)
        stiffness, damping = (
            part.numpy(force=True) for part in couplings(self.layout, jacobian.double())
        )
        self._coupling = stiffness + 1j * damping

    @staticmethod
    def is_symmetric(gridded: GriddedTrial, x: Tensor) -> Tensor:
        """Whether the system is reciprocal about `x` with equal masses. It can be compiled."""
        parts = couplings(gridded.layout, jacobian_at(gridded, x)[0])
        asymmetry: Any = sum(((part - part.T) ** 2).sum() for part in parts)
        return asymmetry <= 2 * _SYMMETRIC**2 * sum((part**2).sum() for part in parts)

    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of the Jacobian, over the coordinates that can move."""
        return np.linalg.eigvals(self.jacobian[self.moves][:, self.moves])

    def masses(self) -> np.ndarray:
        """For each coordinate, the factor m that best makes `m_a J_ab = m_b J_ba`.

        These are masses, capacitances or inductances, up to one factor, and may differ in sign.
        """
        return self.fit()[0]

    def nonreciprocity(self, masses: np.ndarray) -> float:
        """How far the system is from reciprocal, given its `masses`.

        It is 0 if each coupling equals its opposite, and about 1 if the two are unrelated.
        """
        own = masses.reshape(self.layout.count, -1)[_kept(self.layout)].flatten()
        return _asymmetry(self._coupling, own)

    def fit(self) -> tuple[np.ndarray, float]:
        """The `masses` and their `nonreciprocity`, together."""
        coupling, layout = self._coupling, self.layout
        if (plain := _asymmetry(coupling)) > _SYMMETRIC:
            fitted = _fitted(coupling)
            if (left := _asymmetry(coupling, fitted)) < plain / 2:
                by_variable = dict(
                    zip(_kept(layout), fitted.reshape(-1, layout.nodes), strict=True)
                )
                by_variable |= {v: by_variable[x] for x, v in layout.velocities.items()}
                return np.concatenate([by_variable[k] for k in range(layout.count)]), left
        return np.ones(layout.width), plain


def jacobian_at(gridded: GriddedTrial, x: Tensor) -> tuple[Tensor, Tensor]:
    """A `Linearisation`'s Jacobian, and which coordinates can move. It can be traced."""
    width, fused = gridded.layout.width, gridded.solver.fused
    require_at_most(
        "coordinates to linearise", width, Linearisation.MAX_WIDTH, "use a smaller system"
    )
    plan = Plan(Grid(torch.arange(width + 1)), Solver(fused=fused))
    units = Series(torch.eye(width + 1, width, dtype=x.dtype, device=x.device))
    flow = _Rows(gridded.times.numpy()[-1].item(), units)
    rows = gridded.solve(flow, _finite(x[:1]), plan=plan).records
    rows = _finite(rows[:width])  # type: ignore[index]
    moves = (gridded.drive.unheld(torch.ones_like(x)).sum(0) != 0) & (rows.abs().sum(1) != 0)
    return rows * moves * moves[:, None], moves


def couplings(layout: Layout, jacobian: Tensor) -> tuple[Tensor, Tensor]:
    """The stiffness between different coordinates, and the damping times a typical frequency."""
    kept, blocks = _kept(layout), jacobian.view(layout.count, layout.nodes, layout.count, -1)
    pushed = [layout.velocities.get(k, k) for k in kept]

    def part(columns: list[int]) -> Tensor:
        return torch.cat([torch.cat([blocks[a, :, b] for b in columns], 1) for a in pushed])

    stiffness = part(kept)
    others = 1 - torch.eye(len(stiffness), dtype=jacobian.dtype, device=jacobian.device)
    if not layout.velocities:
        return stiffness * others, torch.zeros_like(stiffness)
    second = others.new_tensor([k in layout.velocities for k in kept]).repeat_interleave(
        layout.nodes
    )
    omega = ((stiffness.diagonal().abs() * second).sum() / second.sum()).sqrt()
    return stiffness * others, part(pushed) * (others * second) * omega.where(omega > 0, 1.0)


def _kept(layout: Layout) -> list[int]:
    """The variables that are not velocities."""
    return [k for k in range(layout.count) if k not in layout.velocities.values()]


def _finite(x: Tensor) -> Tensor:
    return x.where(x.abs() < math.inf, 0.0)


def slowest_decay(gridded: GriddedTrial, x: Tensor) -> float:
    """The time constant of the slowest mode that decays about the state `x`.

    It is zero if no mode decays, if the state has over 1,000 coordinates, or if the system's
    `forward` has no derivative by the state.
    """
    if x.shape[-1] > Linearisation.MAX_WIDTH or gridded._field.derivatives(gridded.system).state:
        return 0.0
    rates = Linearisation(gridded, x).eigenvalues()
    decays = -rates.real[-rates.real > _NEUTRAL * np.abs(rates).max(initial=0)]
    return float(1 / decays.min()) if len(decays) else 0.0


def _asymmetry(coupling: np.ndarray, masses: np.ndarray | None = None) -> float:
    if masses is not None:
        root = np.abs(masses) ** 0.5
        coupling = (np.sign(masses) * root)[:, None] * coupling / root
    difference = coupling - coupling.T
    whole = 2 * np.vdot(coupling, coupling).real
    return math.sqrt(np.vdot(difference, difference).real / (whole or 1))


def _fitted(coupling: np.ndarray) -> np.ndarray:
    """Ratios of masses along the tree of the strongest two-way couplings, in any units."""
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    strength = np.abs(coupling * coupling.T)
    weakness = np.divide(strength.max(), strength, np.zeros_like(strength), where=strength > 0)
    tree, masses = minimum_spanning_tree(weakness), np.zeros(len(coupling))
    while not masses.all():
        masses[root := np.flatnonzero(masses == 0)[0]] = 1
        order, parents = breadth_first_order(tree, root, directed=False)
        for a, b in zip(parents[order[1:]], order[1:], strict=True):
            ratio = coupling[a, b] / coupling[b, a]
            masses[b] = np.copysign(
                np.clip(abs(masses[a] * ratio), 1e-60, 1e60), masses[a] * ratio.real
            )
    return masses
