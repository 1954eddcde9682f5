"""What a supervisor returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from dynlearn.systems import System
from dynlearn.systems.constraints import constraints_of
from dynlearn.systems.imperfections import imperfections_of
from dynlearn.systems.logarithms import stored_name

RUNS = "free", "clamped", "readings"  # the attributes whose first axis is time


@dataclass
class Contrast:
    """What a supervisor returns: the update, and the free run's cost.

    Each argument is also an attribute. For an ensemble, the update and the cost have the members'
    axis in front, and the runs have it after the times.

    Args:
        update: For each tunable by name, its change per unit learning rate, `dw / alpha`.
        cost: The free run's cost, **without the regulariser**.
        times: The times of the runs.
        free: The free run, of shape (times, batch, nodes), or `None` if it was not kept.
        clamped: The clamped run, likewise.
        failed: The members of an ensemble that diverged, each with the reason. Their updates are
            NaN.
    """

    update: dict[str, Tensor]
    cost: Tensor
    times: Tensor | None = None
    free: Tensor | None = None
    clamped: Tensor | None = None
    failed: dict[int, str] = field(default_factory=dict)
    # Whether the fused solver made it. The optimizer then compiles its step too.
    _fused: bool = field(default=False, kw_only=True, repr=False, compare=False)


def mean_contrast(contrast: Callable[[Any], Contrast], trials: Sequence[Any]) -> Contrast:
    """The mean over every item of every trial's batch. Of several trials, no runs are kept."""
    if len(trials) == 1:
        return contrast(trials[0])
    items, mean = sum(trial.batch for trial in trials), Contrast({}, 0.0)  # type: ignore[arg-type]
    for trial in trials:
        part, share = contrast(trial), trial.batch / items
        mean.update = {n: mean.update.get(n, 0) + share * w for n, w in part.update.items()}
        mean.cost, mean._fused = mean.cost + share * part.cost, part._fused
        mean.failed |= part.failed
    return mean


def constrained(system: System, update: dict[str, Tensor]) -> dict[str, Tensor]:
    """The update of the parameters that really exist: masked, and summed over tied entries."""
    constraints = constraints_of(system)
    return {
        name: value if (constraint := constraints.get(name)) is None else constraint.project(value)
        for name, value in update.items()
    }


def project_and_bias(
    system: System, update: dict[str, Tensor], share: float = 1.0
) -> dict[str, Tensor]:
    """A solver's update as the device makes it, with `share` of its bias."""
    update = constrained(system, update)
    for part in imperfections_of(system) or ():
        for name, bias in part.bias().items():
            if name in update or (name := stored_name(system, name)) in update:
                update[name] = update[name].add(bias, alpha=share)
    return update
