"""Measuring alignment during training. It only watches: nothing here reaches the update."""

import math
from collections.abc import Sequence

from dynlearn.errors import DivergenceError
from dynlearn.learning.alignment import Groups, alignment, edge_groups
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.supervisors.gradient import UnbiasedGradient
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.training.history import History, by_name
from dynlearn.trial import Trial, Trials


class Monitor:
    def __init__(self, system: System | Ensemble, solver: Solver, history: History) -> None:
        self.system, self.solver, self.history = system, solver, history
        self.yardstick = UnbiasedGradient(keep_runs=False)
        self.groups: dict[int, Groups] = {}

    def measure(
        self, trial: Trial | Trials, contrast: Contrast, members: Sequence[int]
    ) -> dict[str, list[float]]:
        """Cosines and ratios of norms by group, the inner product, and its running mean."""
        system = self.system
        rows: list[dict[str, float]] = [{} for _ in range(self.history.members)]
        try:
            descent = self.yardstick(system, trial, self.solver).update
        except DivergenceError:  # on a chaotic run the gradient can overflow
            members = []
        for index in members:
            pair = contrast.update, descent
            member = system[index] if isinstance(system, Ensemble) else system
            if member is not system:
                pair = tuple({name: w[index] for name, w in each.items()} for each in pair)  # type: ignore[assignment]
            if index not in self.groups:
                own = trial if isinstance(trial, Trial) else trial[index]
                self.groups[index] = edge_groups(member, own)
            found = alignment(member, *pair, self.groups[index])
            rows[index] = {f"alignment/{group}": each.cosine for group, each in found.items()}
            rows[index] |= {f"norm_ratio/{group}": each.ratio for group, each in found.items()}
            rows[index]["par/inner"] = found["all"].inner
        values = {"par/inner": [math.nan] * len(rows), **by_name(rows)}
        means = {name: self.history.running_mean(name, row) for name, row in values.items()}
        return {**values, "par/mean_inner": means["par/inner"]}
