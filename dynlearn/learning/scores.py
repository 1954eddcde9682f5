"""A run beside its trial's target: what the tasks score, and what the pictures show."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.errors import InputError
from dynlearn.learning.phases import RelativePhaseError
from dynlearn.learning.simulate import Run
from dynlearn.signals import is_fixed, sample
from dynlearn.solvers.grid import Grid
from dynlearn.trial import KEPT, Target, Trial


def against_target(trial: Trial, run: Run) -> tuple[Tensor, Tensor, Tensor]:
    """The outputs, their targets, and each one's weight in the cost: (times, batch, outputs)."""
    target, states = trial.target, run.states.cpu().double()
    if target is None:
        raise InputError("The trial has no target to compare with; give it one.")
    places, wanted, weight = _on_grid(trial, target, run)
    output = states.gather(-1, places.expand(*states.shape[:-1], -1))
    output = output if run.readings is None else run.readings.cpu().double()
    wanted = wanted.clone().expand_as(output)
    if isinstance(target.cost, RelativePhaseError):  # the turn that is nearest to the target
        output = wanted + (output - wanted + torch.pi) % (2 * torch.pi) - torch.pi
    return output, wanted, weight.clone().expand_as(output)


def _on_grid(trial: Trial, target: Target, run: Run) -> tuple[Tensor, Tensor, Tensor]:
    """A target's coordinates, values and weights. They take longer than a small run."""
    kept = CACHE.get(trial, _on_grid)
    if kept is not None and kept[0] is run.times and kept[1] is run.layout:
        return kept[2]
    weight = Grid(run.times).cost_weights(target.window, bool(target.times))[:, None, None]
    weight = weight * (target.spacing or 1)
    weight = weight * (1 if target.weight is None else sample(target.weight, run.times))
    places = run.layout.places(target) if run.layout else target.nodes
    found = places, sample(target.signal, run.times), weight
    if all(not s.requires_grad if isinstance(s, Tensor) else is_fixed(s) for s in target.signals()):
        CACHE.put(trial, _on_grid, (run.times, run.layout, found), KEPT, 2 * found[1].nbytes)
    return found


def relative_error(runs: Sequence[tuple[Trial, Run]]) -> float:
    """RMS error over the target's RMS, where the target is scored; for a zero target, RMS error."""
    error = size = total = 0.0
    for trial, run in runs:
        output, wanted, weight = against_target(trial, run)
        error += float((weight * (output - wanted) ** 2).sum())
        size += float((weight * wanted**2).sum())
        total += float(weight.sum())
    if not total:
        raise InputError("No target falls on the solver's grid; lower dt, or check the gaps.")
    return (error / (size or total)) ** 0.5


def mean_cost(runs: Sequence[tuple[Trial, Run]]) -> float:
    return sum(float(run.cost) * t.batch for t, run in runs) / sum(t.batch for t, _ in runs)
