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
from dynlearn.readouts import Reading
from dynlearn.solvers.flow import Opaque
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.trial import Target, Trial

_SHIPPED_COSTS: dict[type, Opaque] = {
    kind: Opaque(kind(), kind) for kind in (SquaredError, PhaseError, CrossEntropy)
}
_UNIT_L2 = Opaque(L2(1.0), L2)


class Objective:
    """A trial's cost and regulariser. Hold `TRACE_LOCK` to make one.

    `behaviours` are those of a cost that had to be called to find its key.
    """

    def __init__(self, trial: Trial, system: System, field: TracedField, layout: Layout) -> None:
        self.behaviours: list[Behaviour] = []
        self.cost = trial.target and self._cost(trial.target, trial.batch, system, field, layout)
        self.regulariser, self.strength = trial.regulariser and _UNIT_L2, 1.0
        if type(trial.regulariser) is L2:  # whose strength may follow a schedule
            self.strength = float(trial.regulariser.strength)
        elif trial.regulariser is not None:
            function = functools.partial(trial.regulariser, system)
            found = field.behaviour_of(system, Regulariser, function, lambda: [field.x])
            self.regulariser = Opaque(trial.regulariser, found.key)
        self.key = self.cost and self.cost.key, self.regulariser and self.regulariser.key

    def _cost(
        self, target: Target, batch: int, system: System, field: TracedField, layout: Layout
    ) -> Opaque:
        if type(cost := target.cost) in _SHIPPED_COSTS and not vars(cost):
            return _SHIPPED_COSTS[type(cost)]
        functions: list[Any] = [cost, cost.slope][: 1 + (type(cost).slope is not Cost.slope)]
        if isinstance(cost, Reading):
            key, cost = _shipped_key(cost), cost.bound(system, layout.nodes_of(target))
            if key is not None:
                return Opaque(cost, (key, cost.nodes))
            functions = [functools.partial(_after_reading, cost, f, field.t) for f in functions]
        shape = batch, layout.places(target).shape[-1]
        args = lambda: [field.x.new_full(shape, value) for value in (0.6, 0.4)]  # noqa: E731
        self.behaviours = [
            field.behaviour_of(system, (k, shape), f, args) for k, f in enumerate(functions)
        ]
        return Opaque(cost, tuple(each.key for each in self.behaviours))


def same_objective(a: Trial, b: Trial) -> bool:
    """Whether two trials are known to have one cost and regulariser, without calling either."""
    first, second = a.target and a.target.cost, b.target and b.target.cost
    kind = type(first)
    shipped = kind is type(second) and (kind in _SHIPPED_COSTS or kind is RelativePhaseError)
    same = first is second or (shipped and vars(first) == vars(second))
    return same and a.regulariser is b.regulariser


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
