"""Measuring alignment during training. It only watches: nothing here reaches the update.

The numbers are those of `dynlearn.alignment`. They are computed here in NumPy, for all members at
once, since torch's calls for one member take as long as twenty small updates.
"""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dynlearn.errors import DivergenceError, NoGradientError
from dynlearn.learning.alignment import _from_sums, edge_groups
from dynlearn.learning.contrast import mean_contrast
from dynlearn.learning.members import trial_of
from dynlearn.solvers import Solver
from dynlearn.supervisors.gradient import UnbiasedGradient
from dynlearn.systems.constraints import constraints_of
from dynlearn.training.history import History
from dynlearn.training.members import Members
from dynlearn.trial import Trial, Trials

Rows = dict[str, np.ndarray]  # for each parameter, a row of its entries for each member
_LONG = 8  # measurements in a row


class Reference(NamedTuple):
    """-dC/dw before an update, the bounded parameters then, and the members that it holds for."""

    descent: Rows
    bounded: dict[str, tuple[np.ndarray, float, float]]
    active: Sequence[int]


class AlignmentMonitor:
    def __init__(
        self, members: Members, solver: Solver, history: History, warns: bool = True
    ) -> None:
        self.members, self.history = members, history
        gradient = UnbiasedGradient(keep_runs=False)
        self._gradient = functools.partial(gradient, members.system, solver=solver)
        self._groups: dict[str, tuple[str, np.ndarray]] | None = None
        self._uphill, self._warned = [0] * members.count, not warns

    def reference(self, trials: Sequence[Trial | Trials], active: Sequence[int]) -> Reference:
        """Call it before the parameters move."""
        try:
            descent = mean_contrast(self._gradient, trials).update
        except (DivergenceError, NoGradientError):  # as on a chaotic run, or across a jump
            return Reference({}, {}, [])
        if self._groups is None:
            self._groups = self._edge_groups(trials[0])
        module, bounded = self.members.module, {}
        constraints, tunables = constraints_of(module), module.tunables()
        for name, w in tunables.items():
            if (own := constraints.get(name)) is not None and own.bounded:
                bounded[name] = self._rows(w), own.lower, own.upper
        rows = {  # a parameter with two names has one update, the sum of theirs
            name: sum(self._rows(descent[other]) for other in tunables if tunables[other] is w)
            for name, w in tunables.items()
        }
        return Reference(rows, bounded, active)  # type: ignore[arg-type]

    def rows(self, update: Mapping[str, Tensor]) -> Rows:
        return {name: self._rows(w) for name, w in update.items()}

    def measure(self, reference: Reference, update: Rows) -> dict[str, list[float]]:
        """Cosines and ratios of norms by group, the inner product, and its running mean."""
        sums = self._sums(reference, update) if reference.active else {}
        names = [f"{kind}/{group}" for kind in ("alignment", "norm_ratio") for group in sums]
        values = {name: [math.nan] * self.members.count for name in ("par/inner", *names)}
        inner, *rows = values.values()
        for k, (group, members) in enumerate(sums.items()):
            for index in reference.active:
                found = _from_sums(*members[index])
                rows[k][index], rows[len(sums) + k][index] = found.cosine, found.ratio
                if group == "all":
                    inner[index] = found.inner
                    self._uphill[index] = (self._uphill[index] + 1) * (found.cosine < 0)
        if max(self._uphill) >= _LONG and not self._warned:
            self._warned = True
            warnings.warn(
                f"The update has opposed the gradient in {_LONG} measurements in a row, so this "
                "rule may not train this system; check and compare try the others.",
                stacklevel=1,
            )
        means = {name: self.history.running_mean(name, row) for name, row in values.items()}
        return {**values, "par/mean_inner": means["par/inner"]}

    @np.errstate(all="ignore")
    def _sums(self, reference: Reference, update: Rows) -> dict[str, list[list[float]]]:
        """For each group and member: the inner product, and the two squared norms."""
        terms = {}
        for name, exact in reference.descent.items():
            ours = update[name]
            terms[name] = term = np.array([ours * exact, ours * ours, exact * exact])
            if name in reference.bounded:
                w, lower, upper = reference.bounded[name]
                term[:, ((w <= lower) & (ours < 0)) | ((w >= upper) & (ours > 0))] = 0
            if isinstance(share := self.members.module.share(name), Tensor):
                term *= self._rows(share)
        sums = {name: term.sum(-1) for name, term in terms.items()}
        sums = {"all": functools.reduce(np.add, sums.values()), **sums}
        for label, (name, where) in (self._groups or {}).items():
            sums[label] = terms[name].sum(-1, where=where)
        return {label: total.T.tolist() for label, total in sums.items()}

    def _edge_groups(self, batch: Trial | Trials) -> dict[str, tuple[str, np.ndarray]]:
        """A member that lacks a group has no entry in it, and so no alignment."""
        members, groups = self.members, dict[str, tuple[str, np.ndarray]]()
        for k in range(members.count):
            for label, (name, where) in edge_groups(members[k], trial_of(batch, k)).items():
                empty = np.zeros((members.count, where.numel()), bool)
                groups.setdefault(label, (name, empty))[1][k] = where.cpu().numpy().ravel()
        return groups

    def _rows(self, tensor: Tensor) -> np.ndarray:
        """A copy, since it is read only after later updates."""
        return tensor.numpy(force=True).reshape(self.members.count, -1).copy()
