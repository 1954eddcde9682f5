"""The perturbation supervisor: Spall's simultaneous perturbation, which needs no model at all.

With a random sign s_i for each parameter,

    dw_i = -alpha (C(w + size s) - C(w - size s)) / (2 size s_i).
"""

from typing import Any

import numpy as np
from torch import Tensor

from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, DeviceTrial
from dynlearn.learning.drive import Drive, ScoredFlow
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.local_rule import local_rule
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal
from dynlearn.trial import Trial

_USUAL_SIZE = 0.01
_SHARES = 1e-4, 0.05  # of a parameter's largest entry, between which the default size stays


class PerturbationSupervisor(Supervisor):
    """For a black box: it only sets the parameters and reads the cost. It is right on average.

    It moves every parameter by `+size` or `-size` at random for one run, and the other way for a
    second. The cost that it reports is the mean of those two runs' costs, and it keeps neither run.

    Args:
        size: How far each parameter is moved either way, or a dict by parameter. By default it
            is 0.01, kept between 0.01% and 5% of the parameter's largest entry, whatever its units.
        seed: Draws the signs.
        device: Make the runs on this device. The system then only holds the parameters.
    """

    runs = 2
    _why_reset = "it compares two runs from the same start"

    def __init__(
        self,
        size: float | dict[str, float] | None = None,
        seed: int = 0,
        device: Device | None = None,
    ) -> None:
        for value in size.values() if isinstance(size, dict) else [size]:
            require_positive("The perturbation's size", _USUAL_SIZE if value is None else value)
        require_count("seed", seed, least=0)
        self.size, self.seed, self.updates = size, seed, 0
        self.device = device

    def state_dict(self) -> dict[str, Any]:
        return {"updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates = state["updates"]

    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        gridded = GriddedTrial(system, trial, solver)
        if gridded.drive.target is None:
            raise InputError("The trial has no target, so there is nothing to learn; give it one.")
        tunables = gridded.tunables()
        names = {w: name for name, w in reversed(tunables.items())}  # a parameter's first name
        own = {name: w.data for name, w in tunables.items() if names[w] == name}
        sizes, seed = [w.numel() for w in own.values()], self.seed
        drawn = gridded.draw(
            lambda count: np.random.default_rng([seed, count]).uniform(-1, 1, sum(sizes)),
            self.updates,
        )
        draws = dict(zip(own, drawn.split(sizes), strict=True))
        ends = {
            name: self._ends(gridded, name, w, draws[name].view_as(w)) for name, w in own.items()
        }
        before = {name: w.clone() for name, w in own.items()}
        runs = []
        try:
            for side in range(2):
                for name, w in own.items():
                    w.copy_(ends[name][side])
                runs.append(self._run(system, trial, solver))
        finally:
            for name, w in own.items():
                w.copy_(before[name])
        rise, update = runs[0].cost - runs[1].cost, {}
        for name, w in tunables.items():
            above, below = ends.get(name, (w.detach(), w.detach()))
            # Tied entries are summed into one update, so each gives its share.
            update[name] = (system.share(name) * rise / (below - above)).where(above != below, 0)
            if name in runs[0].update:
                update[name] = update[name] + (runs[0].update[name] + runs[1].update[name]) / 2
        self.updates += 1
        return gridded.contrast(update, (runs[0].cost + runs[1].cost) / 2, whole=True)

    def _ends(
        self, gridded: GriddedTrial, name: str, w: Tensor, draws: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A parameter moved both ways, as far as its constraints allow."""
        system = gridded.system
        size: Any = self.size
        name, logarithm = system.stored_as(name)
        if isinstance(size, dict):
            require_choice("parameter of size", name, size)
            size = size[name]
        elif size is None:
            size = _USUAL_SIZE if logarithm or not w.numel() else _default_size(w)
        if (limits := system.constraints.get(name)) is None:
            return w + size * draws.sign(), w - size * draws.sign()
        shift = size * (draws if limits.partner is None else draws + limits.opposite(draws)).sign()

        def bounded(moved: Tensor) -> Tensor:
            if logarithm is None:
                return moved.clamp(limits.lower, limits.upper)
            return logarithm.right_inverse(logarithm(moved).clamp(limits.lower, limits.upper))

        above, below = bounded(w + shift), bounded(w - shift)
        if limits.mask is None:
            return above, below
        return above.where(limits.mask, w), below.where(limits.mask, w)

    def _run(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        """The cost as it is measured, and the regulariser's own update before any constraints."""
        if self.device is None:
            gridded = GriddedTrial(system, trial, solver)
            run = gridded.solve(ScoredFlow(gridded.noisy_drive()), gridded.start, name="perturbed")
            return Contrast(run.update, run.cost)
        played = DeviceTrial(self.device, system, trial, solver)
        cost = played.at_points(Drive.cost, states := played.filled(played.play())).sum()
        if trial.regulariser is None:
            return Contrast({}, cost)
        # Two equal runs leave the regulariser's update, whose tied entries are summed again later.
        update = local_rule(ideal(system), trial, states, states, 1.0, solver).update
        return Contrast({name: system.share(name) * dw for name, dw in update.items()}, cost)


def _default_size(w: Tensor) -> Tensor:
    largest = w.abs().where(w.isfinite(), 0).amax()
    size = (_SHARES[0] * largest).clamp(min=_USUAL_SIZE).minimum(_SHARES[1] * largest)
    return size.where(largest > 0, _USUAL_SIZE)
