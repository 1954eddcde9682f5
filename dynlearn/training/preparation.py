"""What is settled before the first update: the scorer, frozen edges, and the trainer's options."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor

from dynlearn.compiler.tracing.wiring import into_outputs, leaves_outputs
from dynlearn.errors import InputError, require_choice, require_positive
from dynlearn.learning.resolution import halved
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.supervisors import NAMED
from dynlearn.systems import System
from dynlearn.systems.imperfections import Drift, Imperfection, imperfections_of
from dynlearn.systems.masses import has_algebraic_nodes
from dynlearn.systems.state import Layout
from dynlearn.tasks import Task
from dynlearn.training.members import AnySystem, Members


def finer(solver: Solver, system: AnySystem) -> Solver:
    """Learning exploits a coarse step, so a trained system is scored on a finer one."""
    if has_algebraic_nodes(Members(system)[0]):  # which only ros2 takes
        return halved(dataclasses.replace(solver, fused=False))
    if solver.adaptive:
        solver = dataclasses.replace(solver, rtol=solver.rtol / 10, atol=solver.atol / 10)
    elif solver.implicit:
        solver = dataclasses.replace(solver, method="radau", fused=False)
    else:
        solver = dataclasses.replace(solver, method="rk4", fused=False)
    return halved(solver)


def require_solver(solver: Any) -> None:
    if not isinstance(solver, Solver | None):
        raise InputError(f'The solver is {solver!r}; give one like dl.Solver("rk4", dt=0.01).')


def require_supervisor(supervisor: Any) -> None:
    if isinstance(supervisor, str):
        require_choice("supervisor", supervisor, NAMED)
    elif not isinstance(supervisor, Supervisor):
        raise InputError(
            f'The supervisor is {supervisor!r}; give a name such as "trace", or an object such as '
            "dl.TraceSupervisor()."
        )


def require_usable(trainer: Trainer) -> None:
    """Refuse the trainer's options that cannot work."""
    every = trainer.log_every_n_steps  # type: ignore[attr-defined]
    require_positive("trainer.log_every_n_steps", every, or_zero=trainer.barebones)
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(
            f"The precision {trainer.precision} has too few digits for the difference of two "
            "runs; drop it. For speed, set the model's dtype to float32."
        )


def require_no_drift(system: System, others: Sequence[Imperfection]) -> None:
    for part in (*(imperfections_of(system) or ()), *others):
        if isinstance(part, Drift):
            raise InputError(
                "Each trial starts again at t = 0, and a Drift would start again with it; use a "
                "streaming task, such as TrackingStream or TableStream."
            )


def add_learned_parts(
    system: AnySystem,
    start: bool | list[int | str],
    gains: bool,
    readout: tuple[int, int] | None,
    logarithms: Sequence[str],
) -> None:
    """Make the system learn its start, its gains, a readout, or parameters' logarithms."""
    if (members := Members(system)).shape and (start or gains or readout or logarithms):
        raise InputError(
            "An ensemble's form is fixed; call learn_start and the like on its members."
        )
    if start:
        members.module.learn_start(None if start is True else start)
    if gains:
        members.module.learn_gains()
    if readout:
        members.module.learn_readout(*readout)
    for name in logarithms:
        members.module.learn_logarithm(name)


def prepare(
    system: AnySystem, tasks: Sequence[Task], supervisor: Supervisor, freeze_hidden: bool
) -> None:
    """Freeze the hidden couplings if asked, and refuse a network that a nudge cannot enter."""
    if not tasks:
        if freeze_hidden:
            raise InputError("freeze_hidden needs a task's outputs; pass a Task as the datamodule.")
        return
    members, hidden = Members(system), []
    for index, task in enumerate(tasks):
        member, target = members[index], task.trial(0).target
        nodes = None if target is None else Layout.of(member).nodes_of(target)
        if nodes is None or not 0 <= nodes.min() <= nodes.max() < member.nodes:
            return  # the first update names the fault
        hidden.append({name: ~own for name, own in into_outputs(member, nodes).items()})
        hidden_learns = any(
            _any_trainable(member, name, where) for name, where in hidden[-1].items()
        )
        pushes = (supervisor.needs.push or supervisor.needs.hold) and not freeze_hidden
        if pushes and hidden_learns and nodes.unique().numel() < member.nodes:
            _require_outgoing_edge(member, nodes)
    for name in hidden[0] if freeze_hidden else ():
        members.freeze(name, [own[name] for own in hidden])


def _any_trainable(system: System, name: str, where: Tensor) -> bool:
    constraint = system.constraints.get(name)
    mask = None if constraint is None else constraint.mask
    return bool((where if mask is None else where & mask).any())


def _require_outgoing_edge(system: System, outputs: Tensor) -> None:
    if not leaves_outputs(system, outputs):
        raise InputError(
            f"No edge leads out of the outputs {outputs.unique().tolist()}, so a nudge cannot "
            "leave them and no hidden coupling can learn; add such an edge, use the trace "
            "supervisor, or set freeze_hidden."
        )
