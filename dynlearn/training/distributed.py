"""One update shared by several processes. DDP averages nothing without a backward, so we do."""

import torch
import torch.distributed as dist

from dynlearn.errors import DivergenceError
from dynlearn.learning.rule import Contrast
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.systems import Ensemble, System
from dynlearn.trial import Trial, Trials


def contrast(
    supervisor: Supervisor, system: System | Ensemble, trial: Trial | Trials, solver: Solver
) -> Contrast:
    """Each process runs its share of the batch, and all get the mean over the whole of it."""
    rank, world = dist.get_rank(), dist.get_world_size()
    trials = [trial] if isinstance(trial, Trial) else list(trial)
    tunables = system.tunables()
    parts = [torch.zeros_like(w.detach()) for w in tunables.values()]
    parts.append(parts[0].new_zeros((len(system),) if isinstance(system, Ensemble) else ()))
    trouble: str | dict[int, str] = {}
    if rank < trials[0].batch:  # with fewer items than processes, the last ones idle
        shares = [each.split(world)[rank] for each in trials]
        try:
            own = supervisor(system, shares[0] if isinstance(trial, Trial) else shares, solver)
            weight = shares[0].batch / trials[0].batch
            parts = [weight * part for part in (*(own.update[n] for n in tunables), own.cost)]
            trouble = own.failed
        except DivergenceError as error:  # the others are waiting: fail together, below
            trouble = str(error)
    flat = torch.cat([*(part.flatten() for part in parts), parts[0].new_tensor([bool(trouble)])])
    dist.all_reduce(flat)
    failed: dict[int, str] = {}
    if flat[-1]:
        troubles: list[str | dict[int, str]] = [{}] * world
        dist.all_gather_object(troubles, trouble)
        for each in troubles:
            if isinstance(each, str):
                raise DivergenceError(each)
            failed |= each
    pieces = flat[:-1].split([part.numel() for part in parts])
    *update, cost = (piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True))
    return Contrast(dict(zip(tunables, update, strict=True)), cost, failed=failed)
