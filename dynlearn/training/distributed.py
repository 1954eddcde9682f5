"""One update shared by several processes. DDP averages nothing without a backward, so we do."""

from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import DistributedSampler

from dynlearn.errors import DivergenceError
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.training.members import Members
from dynlearn.trial import Trial, Trials


def shared_contrast(
    supervisor: Supervisor, members: Members, trial: Trial | Trials, solver: Solver, loader: Any
) -> Contrast:
    """Each process runs its share of the batch, or the trial dealt to it; all get the mean."""
    system, dealt = members.system, isinstance(getattr(loader, "sampler", None), DistributedSampler)
    rank, world = dist.get_rank(), dist.get_world_size()
    trials = [trial] if isinstance(trial, Trial) else list(trial)
    tunables = system.tunables()
    parts = [torch.zeros_like(w.detach()) for w in tunables.values()]
    parts.append(parts[0].new_zeros(members.shape))
    failure: str | dict[int, str] = {}
    if dealt or rank < trials[0].batch:  # with fewer items than processes, the last ones idle
        shares = trials if dealt else [each.split(world)[rank] for each in trials]
        try:
            own = supervisor(system, shares[0] if isinstance(trial, Trial) else shares, solver)
            weight = 1 / world if dealt else shares[0].batch / trials[0].batch
            parts = [weight * part for part in (*(own.update[n] for n in tunables), own.cost)]
            failure = own.failed
        except DivergenceError as error:  # the others are waiting: fail together, below
            failure = str(error)
    flat = torch.cat([*(part.flatten() for part in parts), parts[0].new_tensor([bool(failure)])])
    dist.all_reduce(flat)
    failed: dict[int, str] = {}
    if flat[-1]:
        failures: list[str | dict[int, str]] = [{}] * world
        dist.all_gather_object(failures, failure)
        for each in failures:
            if isinstance(each, str):
                raise DivergenceError(each)
            failed |= each
    pieces = flat[:-1].split([part.numel() for part in parts])
    *update, cost = (piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True))
    return Contrast(dict(zip(tunables, update, strict=True)), cost, failed=failed)
