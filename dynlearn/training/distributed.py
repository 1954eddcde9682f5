"""One update shared by several processes. Lightning's DDP averages what each puts into `.grad`."""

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


def share_of_contrast(
    supervisor: Supervisor, members: Members, trial: Trial | Trials, solver: Solver, loader: Any
) -> Contrast:
    """Run this process's share of the batch, or the trial that was dealt to it.

    The update is weighted so that the processes' mean is the whole batch's. The cost and the
    failures are already those of the whole batch.
    """
    system, dealt = members.system, isinstance(getattr(loader, "sampler", None), DistributedSampler)
    rank, world = dist.get_rank(), dist.get_world_size()
    trials = [trial] if isinstance(trial, Trial) else list(trial)
    update = {name: torch.zeros_like(w.detach()) for name, w in system.tunables().items()}
    cost = next(iter(update.values())).new_zeros(members.shape)
    failure: str | dict[int, str] = {}
    if dealt or rank < trials[0].batch:  # with fewer items than processes, the last ones idle
        shares = trials if dealt else [each.split(world)[rank] for each in trials]
        try:
            own = supervisor(system, shares[0] if isinstance(trial, Trial) else shares, solver)
            weight = 1 if dealt else world * shares[0].batch / trials[0].batch
            update |= {name: weight * change for name, change in own.update.items()}
            cost, failure = weight * own.cost, own.failed
        except DivergenceError as error:  # the others are waiting, so all fail together below
            failure = str(error)
    sums = torch.cat([cost.flatten(), cost.new_tensor([bool(failure)])])
    dist.all_reduce(sums)
    failed = _all_failures(failure) if sums[-1] else {}
    return Contrast(update, sums[:-1].view(cost.shape) / world, failed=failed)


def _all_failures(own: str | dict[int, str]) -> dict[int, str]:
    """The members that failed in any process. The failure of a single system is raised."""
    failures: list[str | dict[int, str]] = [{}] * dist.get_world_size()
    dist.all_gather_object(failures, own)
    failed: dict[int, str] = {}
    for each in failures:
        if isinstance(each, str):
            raise DivergenceError(each)
        failed |= each
    return failed
