"""A trial's cost and regulariser as they are now, with keys that change whenever they do."""

import functools
from collections.abc import Hashable
from typing import Any

from torch import Tensor

from dynlearn.compiler.tracing.behaviour import Behaviour
from dynlearn.compiler.tracing.traced_field import TracedField
from dynlearn.costs import L2, Cost, CrossEntropy, PhaseError, Regulariser, SquaredError
from dynlearn.errors import InputError, first_line
from dynlearn.learning.phases import RelativePhaseError
from dynlearn.learning.trial_grid import TrialGrid
from dynlearn.readouts import Reading
from dynlearn.solvers.flow import Opaque
from dynlearn.systems import System
from dynlearn.trial import Target, Trial

_SHIPPED_COSTS: dict[type, Opaque] = {
    kind: Opaque(kind(), kind) for kind in (SquaredError, PhaseError, CrossEntropy)
}
_UNIT_L2 = Opaque(L2(1.0), L2)


class Objective:
    """`behaviours` are those of a cost that had to be called. Hold `TRACE_LOCK` to make one."""

    def __init__(
        self, trial: Trial, system: System, known: TracedField, gridding: TrialGrid
    ) -> None:
        self.behaviours: list[Behaviour] = []
        self.cost = self._cost(trial.target, system, known, gridding) if trial.target else None
        self.regulariser, self.strength = trial.regulariser and _UNIT_L2, 1.0
        if type(trial.regulariser) is L2:  # whose strength may follow a schedule
            self.strength = float(trial.regulariser.strength)
        elif trial.regulariser is not None:
            function = functools.partial(trial.regulariser, system)
            found = known.behaviour(system, Regulariser, function, lambda: [known.x])
            self.regulariser = Opaque(trial.regulariser, found.key)
        keys = self.cost and self.cost.key, self.regulariser and self.regulariser.key
        self.key = *keys, self.strength

    def _cost(
        self, target: Target, system: System, known: TracedField, gridding: TrialGrid
    ) -> Opaque:
        if type(cost := target.cost) in _SHIPPED_COSTS and not vars(cost):
            return _SHIPPED_COSTS[type(cost)]
        functions: list[Any] = [cost, cost.slope][: 1 + (type(cost).slope is not Cost.slope)]
        if isinstance(cost, Reading):
            key, cost = _shipped_key(cost), cost.bound(system, gridding.layout.nodes_of(target))
            if key is not None:
                return Opaque(cost, (key, cost.nodes))
            functions = [functools.partial(_after_reading, cost, f, known.t) for f in functions]
        shape = gridding.batch, gridding.drive.outputs.shape[-1]
        args = lambda: [known.x.new_full(shape, value) for value in (0.6, 0.4)]  # noqa: E731
        self.behaviours = [
            known.behaviour(system, (k, shape), f, args) for k, f in enumerate(functions)
        ]
        return Opaque(cost, tuple(each.key for each in self.behaviours))


def _shipped_key(cost: Reading) -> Hashable:
    """For a reading that is known to depend on nothing but its plain attributes."""
    if type(cost) is RelativePhaseError and vars(cost).keys() == {"centre"}:
        plain = {*map(type, cost.centre)} <= {float, int}
        return (RelativePhaseError, *cost.centre) if plain else None
    return None


def _after_reading(cost: Reading, function: Any, t: Tensor, output: Tensor, other: Tensor) -> Any:
    try:
        reading = cost.read(t, output)
    except RuntimeError as error:
        raise InputError(
            f"The cost cannot read the target's {output.shape[-1]} outputs ({first_line(error)}); "
            "give the target as many nodes as the readout takes."
        ) from error
    return function(reading, other[:, :1].expand_as(reading))
