"""How well an update points along -dC/dw: the paper's "Probably Approximately Right" condition."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.tracing.wiring import into_outputs
from dynlearn.trial import Trial

Groups = dict[str, tuple[str, Tensor]]


class Alignment(NamedTuple):
    """PAR asks that `inner` be positive on average. `ratio` is |update| / |gradient|.

    What is undefined, because a vector is zero or overflowed, is NaN.
    """

    cosine: float
    inner: float
    ratio: float


def edge_groups(system: System, trial: Trial) -> Groups:
    """Each coupling split into the edges into the trial's outputs and the hidden ones."""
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
    """The alignment of `update` with `descent` = -dC/dw: "all", each parameter, and each group.

    Entries that the update presses against a bound cannot move, and are left out.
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
