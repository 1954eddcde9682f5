"""What is settled before the first update: the scorer, frozen edges, and a checkpoint's state."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dynlearn.errors import InputError
from dynlearn.learning.forward import ForwardSupervisor
from dynlearn.learning.supervisor import Supervisor
from dynlearn.learning.wiring import into_outputs, leaves_outputs
from dynlearn.solvers import Solver, reference
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import members_of
from dynlearn.tasks import Task


def finer(solver: Solver) -> Solver:
    """Learning exploits a coarse step, so a trained system is scored on a finer one."""
    if solver.method in reference.ADAPTIVE:
        solver = dataclasses.replace(solver, rtol=solver.rtol / 10, atol=solver.atol / 10)
    else:
        solver = dataclasses.replace(solver, method="rk4", fused=False)
    return halved(solver)


def halved(solver: Solver) -> Solver:
    first_dt = solver.first_dt and solver.first_dt / 2
    return dataclasses.replace(
        solver, dt=solver.dt / 2, first_dt=first_dt, growth=solver.growth**0.5
    )


def prepare(
    system: System | Ensemble, tasks: Sequence[Task], supervisor: Supervisor, freeze_hidden: bool
) -> None:
    """Freeze the hidden couplings if asked, and refuse a network that a nudge cannot enter."""
    if not tasks:
        if freeze_hidden:
            raise InputError("freeze_hidden needs a task's outputs; pass a Task as the datamodule.")
        return
    hidden = []
    for member, task in zip(members_of(system), tasks, strict=True):
        target = task.trial(0).target
        if target is None or not 0 <= target.nodes.min() <= target.nodes.max() < member.nodes:
            return  # the first update names the fault
        hidden.append({name: ~own for name, own in into_outputs(member, target.nodes).items()})
        stranded = any(_movable(member, name, where) for name, where in hidden[-1].items())
        pushes = isinstance(supervisor, ForwardSupervisor) and not freeze_hidden
        if pushes and stranded and target.nodes.unique().numel() < member.nodes:
            _require_exit(member, target.nodes)
    for name in hidden[0] if freeze_hidden else ():
        if isinstance(system, Ensemble):
            for member, own in zip(list(system), hidden, strict=True):
                member.freeze(name, own[name])
            system.stacked.freeze(name, torch.stack([own[name] for own in hidden]))
        else:
            system.freeze(name, hidden[0][name])


def _movable(system: System, name: str, where: Tensor) -> bool:
    constraint = system.constraints.get(name)
    mask = None if constraint is None else constraint.mask
    return bool((where if mask is None else where & mask).any())


def _require_exit(system: System, outputs: Tensor) -> None:
    if not leaves_outputs(system, outputs):
        raise InputError(
            f"No edge leads out of the outputs {outputs.unique().tolist()}, so a nudge cannot "
            "leave them and no hidden coupling can learn; add such an edge, use the trace "
            "supervisor, or set freeze_hidden."
        )


def restored_state(
    module: nn.Module, saved: dict[str, Tensor], overridden: Sequence[str]
) -> dict[str, Tensor]:
    """A checkpoint's tensors, but for the buffers whose path has a part in `overridden`."""
    state = dict(module.state_dict())
    parameters = dict(module.named_parameters())
    for key, value in state.items():
        parts = set(key.split("."))
        if key not in parameters and parts & set(overridden):
            continue
        if key in saved and saved[key].shape == value.shape:
            state[key] = saved[key]
        elif not parts & {"constraints", "imperfections"}:
            raise InputError(
                f"The checkpoint has no {key} of shape {tuple(value.shape)}; it was made with "
                "another system or ensemble. Drop the options that change it."
            )
    return state
