"""Measuring alignment during training. It only watches: nothing here reaches the update."""

import functools
import math
import warnings
from collections.abc import Sequence

from dynlearn.errors import DivergenceError
from dynlearn.learning.alignment import Groups, alignment, edge_groups
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.supervisors.gradient import UnbiasedGradient
from dynlearn.solvers import Solver
from dynlearn.training.history import History, by_name
from dynlearn.training.loaders import mean_contrast
from dynlearn.training.members import Members
from dynlearn.trial import Trial, Trials

_LONG = 8  # measurements in a row


class AlignmentMonitor:
    def __init__(self, members: Members, solver: Solver, history: History) -> None:
        self.members, self.solver, self.history = members, solver, history
        self.gradient = UnbiasedGradient(keep_runs=False)
        self.groups: dict[int, Groups] = {}
        self._uphill, self._warned = [0] * members.count, False

    def measure(
        self, trials: Sequence[Trial | Trials], contrast: Contrast, active: Sequence[int]
    ) -> dict[str, list[float]]:
        """Cosines and ratios of norms by group, the inner product, and its running mean."""
        members = self.members
        rows: list[dict[str, float]] = [{} for _ in range(members.count)]
        gradient = functools.partial(self.gradient, members.system, solver=self.solver)
        try:
            descent = mean_contrast(gradient, trials).update
        except DivergenceError:  # on a chaotic run the gradient can overflow
            active = []
        for index in active:
            if index not in self.groups:
                self.groups[index] = edge_groups(members[index], members.trial(trials[0], index))
            update, wanted = (members.select(each, index) for each in (contrast.update, descent))
            found = alignment(members[index], update, wanted, self.groups[index])
            rows[index] = {f"alignment/{group}": each.cosine for group, each in found.items()}
            rows[index] |= {f"norm_ratio/{group}": each.ratio for group, each in found.items()}
            rows[index]["par/inner"] = found["all"].inner
            self._uphill[index] = (self._uphill[index] + 1) * (found["all"].cosine < 0)
        if max(self._uphill) >= _LONG and not self._warned:
            self._warned = True
            warnings.warn(
                f"The update has opposed the gradient in {_LONG} measurements in a row, so this "
                "rule may not train this system; `dynlearn check` compares the rules.",
                stacklevel=1,
            )
        values = {"par/inner": [math.nan] * len(rows), **by_name(rows)}
        means = {name: self.history.running_mean(name, row) for name, row in values.items()}
        return {**values, "par/mean_inner": means["par/inner"]}
