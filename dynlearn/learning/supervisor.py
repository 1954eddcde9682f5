"""What every supervisor is."""

import abc

import torch
from torch import Tensor

from dynlearn.errors import DivergenceError
from dynlearn.learning.rule import Contrast
from dynlearn.learning.staging import AnyTrial
from dynlearn.solvers import Solver
from dynlearn.solvers.fused.kernel import pool
from dynlearn.systems import Ensemble, System
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.trial import Trial


class Supervisor(abc.ABC):
    """Makes a clamped run to contrast with the free one. A subclass writes `contrast`.

    Unless the subclass sets `takes_ensembles`, an ensemble's members come to it one at a time.
    """

    takes_ensembles = False

    @abc.abstractmethod
    def contrast(self, system: System, trial: Trial, solver: Solver) -> Contrast: ...

    def __call__(
        self, system: System | Ensemble, trial: AnyTrial, solver: Solver | None = None
    ) -> Contrast:
        solver = solver or Solver()
        if isinstance(system, Ensemble) and not self.takes_ensembles:
            return self._one_by_one(system, trial, solver)
        if solver.threads > 1 and self.takes_ensembles and _divisible(system, trial, solver):
            return self._in_threads(system, trial, solver)  # type: ignore[arg-type]
        return self.contrast(system, trial, solver)  # type: ignore[arg-type]

    def _one_by_one(self, ensemble: Ensemble, trial: AnyTrial, solver: Solver) -> Contrast:
        trials = [trial] * len(ensemble) if isinstance(trial, Trial) else trial
        parts, failed = [], {}
        for index, (member, own) in enumerate(zip(ensemble, trials, strict=True)):
            try:
                parts.append(self.contrast(member, own, solver))
            except DivergenceError as error:
                failed[index] = str(error).split(";")[0]
                lost = {name: w.detach() * torch.nan for name, w in member.tunables().items()}
                parts.append(Contrast(lost, next(iter(lost.values())).sum()))
        update = {name: torch.stack([p.update[name] for p in parts]) for name in parts[0].update}
        runs = (_joined(parts, "free", torch.stack), _joined(parts, "clamped", torch.stack))
        return Contrast(update, torch.stack([p.cost for p in parts]), parts[0].times, *runs, failed)

    def _in_threads(self, system: System, trial: Trial, solver: Solver) -> Contrast:
        shares = trial.split(solver.threads)
        parts = list(pool(len(shares)).map(lambda own: self.contrast(system, own, solver), shares))

        def mean(values: list[Tensor]) -> Tensor:
            weighted = (v * (s.batch / trial.batch) for v, s in zip(values, shares, strict=True))
            return torch.stack(list(weighted)).sum(0)

        update = {name: mean([part.update[name] for part in parts]) for name in parts[0].update}
        runs = (_joined(parts, "free", torch.cat), _joined(parts, "clamped", torch.cat))
        return Contrast(update, mean([part.cost for part in parts]), parts[0].times, *runs)


def _divisible(system: System | Ensemble, trial: AnyTrial, solver: Solver) -> bool:
    """Whether threads may share the batch. They would draw noise in no fixed order."""
    single = isinstance(system, System) and imperfections_of(system) is None
    return solver.fused and single and isinstance(trial, Trial) and trial.batch > 1


def _joined(parts: list[Contrast], run: str, join: object) -> Tensor | None:
    runs = [getattr(part, run) for part in parts]
    return None if any(each is None for each in runs) else join(runs, 1)  # type: ignore[operator,no-any-return]
