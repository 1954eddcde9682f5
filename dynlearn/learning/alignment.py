"""How well an update points along -dC/dw: the paper's "Probably Approximately Right" condition."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.compiler.tracing.wiring import into_outputs
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial

Groups = dict[str, tuple[str, Tensor]]


class Alignment(NamedTuple):
    """How well an update points along the direction of steepest descent, `-dC/dw`.

    A value that is undefined, because a vector is zero or overflowed, is NaN.

    Attributes:
        cosine: The cosine of the angle between the two.
        inner: Their inner product. The paper's "Probably Approximately Right" condition asks that
            it be positive on average.
        ratio: The update's norm over the gradient's.
    """

    cosine: float
    inner: float
    ratio: float


def edge_groups(system: System, trial: Trial) -> Groups:
    """Split each coupling into the edges that enter the trial's outputs, and the hidden rest.

    Returns:
        The groups `NAME/output` and `NAME/hidden` of each coupling that has both, for `alignment`.
    """
    groups = {}
    if trial.target is not None:
        for name, direct in into_outputs(system, Layout.of(system).nodes_of(trial.target)).items():
            if direct.any() and not direct.all():
                groups[f"{name}/output"], groups[f"{name}/hidden"] = (name, direct), (name, ~direct)
    return groups


def alignment(
    system: System,
    update: Mapping[str, Tensor],
    descent: Mapping[str, Tensor],
    groups: Groups | None = None,
) -> dict[str, Alignment]:
    """Measure how well an update points along the direction of steepest descent.

    Entries that the update presses against a bound cannot move, and are left out.

    Args:
        system: The system whose update it is.
        update: The update by name, such as a `Contrast`'s.
        descent: `-dC/dw` by name, such as the update of a `GradientSupervisor`.
        groups: Parts of parameters to measure as well, from `edge_groups`.

    Returns:
        An `Alignment` for `"all"`, for each parameter, and for each group.
    """
    terms = {}
    for name, w in system.tunables().items():
        ours, exact = update[name], descent[name]
        constraint = system.constraints.get(name)
        if constraint is not None and constraint.bounded:
            movable = constraint.can_move(w.detach(), ours)
            ours, exact = torch.where(movable, ours, 0), torch.where(movable, exact, 0)
        terms[name] = torch.stack([ours * exact, ours**2, exact**2]) * system.share(name)
    sums = {name: term.reshape(3, -1).sum(1) for name, term in terms.items()}
    sums = {"all": torch.stack(list(sums.values())).sum(0), **sums}
    for label, (name, where) in (groups or {}).items():
        sums[label] = terms[name][:, where].sum(1)
    return {label: _from_sums(*total.tolist()) for label, total in sums.items()}


def _from_sums(inner: float, ours: float, exact: float) -> Alignment:
    if not math.isfinite(inner + ours + exact):
        return Alignment(math.nan, math.nan, math.nan)
    ours, exact = math.sqrt(ours), math.sqrt(exact)
    cosine = inner / ours / exact if ours and exact else math.nan
    return Alignment(cosine, inner, ours / exact if exact else math.nan)
