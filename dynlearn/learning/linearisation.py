"""A system's response to small changes about one state: its modes, masses and reciprocity."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn._limits import require_at_most
from dynlearn.compiler.tracing.traced_field import KEPT
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.recording import computed, constant, contiguous
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, Series
from dynlearn.solvers.plan import Plan
from dynlearn.systems import System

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
        jacobians: dF/dx for each member, as a NumPy array. It is zero for the coordinates that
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
                units = units if gridded.members else units[:, 0]
                plan = Plan(torch.arange(width + 1), Solver(fused=fused))
                return plan, Series(units.contiguous())

        key = Linearisation, width, count, fused, x.dtype, x.device
        plan, units = CACHE.made(gridded.system, key, make, KEPT)
        constant(units.values)
        state = contiguous(computed(torch.nan_to_num, x[..., :1, :]))
        rows = gridded.solve(_Rows(float(gridded.times[-1]), units), state, plan=plan).records
        assert rows is not None
        self._rows = rows[:width].view(width, count, width).transpose(0, 1)
        unheld = gridded.drive.unheld(torch.ones_like(x)).any(-2).reshape(count, width)
        self._unheld = unheld.numpy(force=True)
        layout = self.layout
        self._kept = [k for k in range(layout.count) if k not in layout.velocities.values()]
        places = np.arange(width).reshape(layout.count, -1)
        own = places[self._kept].flatten()
        pushed = places[[layout.velocities.get(k, k) for k in self._kept]].flatten()
        # Where the stiffnesses and the dampings are in a Jacobian.
        self._blocks = width * pushed[:, None] + np.stack([own, pushed])[:, None]
        self._second = (pushed != own).astype(float)
        self.read()

    def read(self) -> None:
        """Bring the Jacobians up to date, after a replay has repeated their run."""
        found = self._rows.numpy(force=True).astype(float, order="C")
        if not math.isfinite(np.vdot(found, found)):
            found = np.nan_to_num(found, posinf=0, neginf=0)
        self.moves = self._unheld & found.any(-1)
        self.jacobians = found
        if not self.moves.all():
            found *= self.moves[:, None] & self.moves[:, :, None]

    def eigenvalues(self, member: int = 0) -> np.ndarray:
        """The eigenvalues of a member's Jacobian, over the coordinates that can move."""
        moves = self.moves[member]
        return np.linalg.eigvals(self.jacobians[member][moves][:, moves])

    def masses(self, member: int = 0) -> np.ndarray:
        """For each coordinate, the factor m that best makes `m_a J_ab = m_b J_ba`.

        These are masses, capacitances or inductances, up to one factor, and may differ in sign.
        """
        return self.fit(member)[0]

    def nonreciprocity(self, masses: np.ndarray, member: int = 0) -> float:
        """How far a member is from reciprocal, given its `masses`.

        It is 0 if each coupling equals its opposite, and about 1 if the two are unrelated.
        """
        own = masses.reshape(self.layout.count, -1)[self._kept].flatten()
        return _asymmetry(self._coupling(member), own)

    def fit(self, member: int) -> tuple[np.ndarray, float]:
        """A member's `masses` and their `nonreciprocity`, together."""
        coupling, layout = self._coupling(member), self.layout
        if (plain := _asymmetry(coupling)) > _SYMMETRIC:
            fitted = _fitted(coupling)
            if (left := _asymmetry(coupling, fitted)) < plain / 2:
                by_variable = dict(zip(self._kept, fitted.reshape(-1, layout.nodes), strict=True))
                by_variable |= {v: by_variable[x] for x, v in layout.velocities.items()}
                return np.concatenate([by_variable[k] for k in range(layout.count)]), left
        return np.ones(layout.width), plain

    def _coupling(self, member: int) -> np.ndarray:
        """Stiffness + i omega damping between different coordinates, at a typical omega."""
        blocks = self.jacobians[member].take(self._blocks)
        coupling, second = blocks[0].astype(complex), self._second
        if inertial := len(self.layout.velocities) * self.layout.nodes:
            omega = math.sqrt(np.abs(blocks[0].diagonal()).dot(second) / inertial) or 1.0
            coupling.imag = blocks[1] * (omega * second)
        coupling.ravel()[:: len(coupling) + 1] = 0
        return coupling


def slowest_decay(gridded: GriddedTrial, x: Tensor) -> float:
    """The time constant of the slowest mode that decays about the state `x`.

    It is zero if no mode decays, if the state has over 1,000 coordinates, or if the system's
    `forward` has no derivative by the state.
    """
    if x.shape[-1] > Linearisation.MAX_WIDTH or gridded._known.derivatives(gridded.system).state:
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
