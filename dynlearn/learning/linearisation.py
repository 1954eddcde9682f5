"""A system's response to small changes about one state: its modes, masses and reciprocity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_at_most
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.solvers.plan import Plan
from dynlearn.systems import System
from dynlearn.tracing.examined import KEPT

_SYMMETRIC = 1e-9


@dataclass
class _Rows(Flow):
    """Records one row of dF/dx at each point of its grid. The state stays as it starts."""

    t: float
    unit: Any

    def record(self, system: System, y: Tensor) -> Tensor:
        return torch.func.vjp(lambda x: system(self.t, x), y)[1](self.unit.expand_as(y))[0][0]


class Linearisation:
    """The ideal model at the end of the run's time, about the first item of the batch `x`.

    `jacobians` has dF/dx for each member, as a NumPy array. It is zero for the coordinates that
    cannot move, because they are held or pinned, and wherever it is not finite.
    """

    MAX_WIDTH = 1000

    def __init__(self, gridded: GriddedTrial, x: Tensor) -> None:
        self.layout, width = gridded.layout, gridded.layout.width
        require_at_most("coordinates to linearise", width, self.MAX_WIDTH, "use a smaller system")
        count, fused = gridded.members or 1, gridded.solver.fused

        def make() -> tuple[Plan, Series]:
            with torch.inference_mode(False):
                units = torch.eye(width + 1, width).to(x)[:, None].expand(-1, count, -1)
                units = units.contiguous() if gridded.members else units[:, 0]
                return Plan(torch.arange(width + 1), Solver(fused=fused)), Series(units)

        key = Linearisation, width, count, fused, x.dtype, x.device
        plan, units = CACHE.made(gridded.system, key, make, KEPT)
        state = x[..., :1, :].nan_to_num().contiguous()
        rows = gridded.solve(_Rows(float(gridded.duration), units), state, plan=plan).records
        assert rows is not None
        found = rows[:width].reshape(width, count, width).transpose(0, 1).double().numpy(force=True)
        found = np.nan_to_num(found, posinf=0, neginf=0)
        unheld = gridded.drive.unheld(torch.ones_like(x)).any(-2).reshape(count, width)
        self.moves = unheld.numpy(force=True) & found.any(-1)
        self.jacobians = found * self.moves[:, None] * self.moves[:, :, None]

    def eigenvalues(self, member: int = 0) -> np.ndarray:
        """Of the coordinates that can move."""
        moves = self.moves[member]
        return np.linalg.eigvals(self.jacobians[member][moves][:, moves])

    def masses(self, member: int = 0) -> np.ndarray:
        """For each coordinate, the factor m that best makes m_a J_ab = m_b J_ba.

        These are masses, capacitances or inductances, up to one factor, and may differ in sign.
        """
        coupling = self._coupling(member)
        found = np.ones(len(coupling))
        if (plain := _asymmetry(coupling, found)) > _SYMMETRIC:
            fitted = _fitted(coupling)
            found = fitted if _asymmetry(coupling, fitted) < plain / 2 else found
        by_variable = dict(zip(self._kept(), found.reshape(-1, self.layout.nodes), strict=True))
        by_variable |= {v: by_variable[x] for x, v in self.layout.velocities.items()}
        return np.concatenate([by_variable[k] for k in range(self.layout.count)])

    def nonreciprocity(self, masses: np.ndarray, member: int = 0) -> float:
        """0 if each coupling equals its opposite, and about 1 if the two are unrelated."""
        own = masses.reshape(self.layout.count, -1)[self._kept()].flatten()
        return _asymmetry(self._coupling(member), own)

    def _kept(self) -> list[int]:
        return [k for k in range(self.layout.count) if k not in self.layout.velocities.values()]

    def _coupling(self, member: int) -> np.ndarray:
        """Stiffness + i omega damping between different coordinates, at a typical omega."""
        layout, kept = self.layout, self._kept()
        places = np.arange(layout.width).reshape(layout.count, -1)
        own, pushed = places[kept].flatten(), places[[layout.velocities.get(k, k) for k in kept]]
        rows = self.jacobians[member][pushed.flatten()]
        coupling, second = rows[:, own].astype(complex), pushed.flatten() != own
        if second.any():
            omega = np.abs(coupling.diagonal()[second]).mean() ** 0.5 or 1.0
            coupling += 1j * omega * rows[:, pushed.flatten()] * second
        np.fill_diagonal(coupling, 0)
        return coupling


def _asymmetry(coupling: np.ndarray, masses: np.ndarray) -> float:
    root = np.abs(masses) ** 0.5
    scaled = (np.sign(masses) * root)[:, None] * coupling / root
    return float(np.linalg.norm(scaled - scaled.T) / (2**0.5 * np.linalg.norm(scaled) or 1))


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
