"""Looking a set-up over before a long run. Nothing here changes the system."""

import copy
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.errors import DivergenceError, FallbackWarning
from dynlearn.learning.alignment import alignment, edge_groups
from dynlearn.learning.forward import ForwardSupervisor
from dynlearn.learning.gradient import Yardstick
from dynlearn.learning.simulate import simulate
from dynlearn.learning.supervisor import Supervisor
from dynlearn.learning.wiring import Probe
from dynlearn.solvers import Solver, fused
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal
from dynlearn.training import Learner
from dynlearn.training.preparation import halved, prepare
from dynlearn.trial import Hold, Trial

Update = Mapping[str, Tensor]
_CLOSE = 0.05  # a change of an update that does not matter to learning
_LIGHTNING = 4e-4  # seconds that the trainer adds to an update, roughly


class Finding(NamedTuple):
    level: str
    topic: str
    text: str


def checks(learner: Learner, steps: int) -> Iterator[Finding]:
    """Findings on the first member's ideal model, at its present parameters."""
    system, solver = ideal(learner.member(0)), learner.solver
    supervisor = copy.copy(learner.supervisor)
    if isinstance(supervisor, ForwardSupervisor):
        eta = supervisor.eta if isinstance(supervisor.eta, float | int) else supervisor.eta[0]
        if supervisor.device is not None:
            yield Finding("note", "device", "It is not run; what follows is about its model.")
        supervisor = ForwardSupervisor(eta, supervisor.form, supervisor.centred, keep_runs=False)
    prepare(system, learner.tasks[:1], supervisor, learner.freeze_hidden)
    trial = learner.tasks[0].trial(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FallbackWarning)  # it is one of the findings
            update = supervisor(system, trial, solver).update
        yield _engine(system, solver)
        yield _step(system, trial, supervisor, solver, update)
        if isinstance(supervisor, ForwardSupervisor):
            yield _eta(system, trial, supervisor, solver, update)
    except DivergenceError as error:
        yield Finding("FAIL", "run", str(error))
        return
    descent = None
    try:
        descent = Yardstick(keep_runs=False)(system, trial, solver).update
        yield from _alignments(system, trial, update, descent)
    except DivergenceError:
        yield Finding("warning", "alignment", "The gradient overflows; the run may be chaotic.")
    yield from _idle(system, trial, update, descent)
    yield _duration(system, trial, supervisor, solver, steps, len(learner.rates))


def _engine(system: System, solver: Solver) -> Finding:
    if not solver.fused:
        return Finding("note", "solver", "torchdiffeq. model.solver.fused: true is far faster.")
    if reason := fused.reasons.get(type(system)):
        return Finding("warning", "solver", f"torchdiffeq, and not the fused solver: {reason}.")
    return Finding("ok", "solver", f"Fused {solver.method}.")


def _step(
    system: System, trial: Trial, supervisor: Supervisor, solver: Solver, update: Update
) -> Finding:
    coarse, fine = (float(simulate(system, trial, each).cost) for each in (solver, halved(solver)))
    cost = abs(coarse - fine) / (abs(fine) or 1)
    change = _distance(update, supervisor(system, trial, halved(solver)).update)
    text = f"Halving dt = {solver.dt:.3g} changes the cost by {cost:.2%}"
    text += f" and the update by {change:.2%}."
    if max(cost, change) <= _CLOSE:
        return Finding("ok", "step", text)
    return Finding("warning", "step", text + " Lower dt, unless the run is chaotic.")


def _eta(
    system: System, trial: Trial, supervisor: ForwardSupervisor, solver: Solver, update: Update
) -> Finding:
    eta = float(supervisor.eta)  # type: ignore[arg-type]
    gentler = ForwardSupervisor(eta / 2, supervisor.form, supervisor.centred, keep_runs=False)
    change = _distance(update, gentler(system, trial, solver).update)
    text = f"Halving eta = {eta:g} changes the update by {change:.2%}"
    if change <= _CLOSE:
        return Finding("ok", "eta", text + ": it is in the linear range.")
    remedy = "raise it: rounding dominates" if eta < 1e-8 else "lower it, or set centred: true"
    return Finding("warning", "eta", f"{text}: it is outside the linear range; {remedy}.")


def _alignments(system: System, trial: Trial, update: Update, descent: Update) -> Iterator[Finding]:
    for group, found in alignment(system, update, descent, edge_groups(system, trial)).items():
        if math.isnan(found.cosine):
            yield Finding("note", "alignment", f"{group}: undefined, since a vector is zero.")
        else:
            text = (
                f"{group}: cosine {found.cosine:+.2f}, {found.ratio:.2g} times the gradient's norm."
            )
            yield Finding("ok" if found.cosine > 0.1 else "warning", "alignment", text)


def _idle(
    system: System, trial: Trial, update: Update, descent: Update | None
) -> Iterator[Finding]:
    probe = Probe(system)
    nodes = torch.arange(system.nodes)
    held = [port.nodes[0] for port in trial.inputs if isinstance(port, Hold)]
    loose = nodes[~torch.isin(nodes, torch.cat(held))] if held else nodes
    acts, acts_on_loose = (probe.reaching(probe.coordinates(each))[0] for each in (nodes, loose))
    moving = False
    for name, w in system.named_parameters():
        if name not in update:
            yield Finding("note", "no update", f"{name} is frozen.")
            continue
        idle, constraint = update[name] == 0, system.constraints.get(name)
        nothing, everything = torch.zeros_like(idle), torch.ones_like(idle)
        fixed = nothing if constraint is None or constraint.mask is None else ~constraint.mask
        pinned = nothing if constraint is None else ~constraint.can_move(w.detach(), update[name])
        moving |= bool((~idle & ~pinned).any())
        reasons = [
            ("note", "are frozen", fixed & (w != 0)),
            (None, "are no edges", fixed),
            ("note", "press against a bound", pinned),
            ("warning", "do not enter the field", ~acts[name]),
            ("note", "act only on held nodes", ~acts_on_loose[name]),
            (
                "warning",
                "are out of the supervisor's reach, though the cost depends on them",
                nothing if descent is None else descent[name] != 0,
            ),
            (
                "warning",
                "do not affect the cost on this trial: their nodes are silent or cut off",
                everything,
            ),
        ]
        left = idle | pinned
        for level, reason, where in reasons:
            if (count := int((left & where).sum())) and level:
                yield Finding(
                    level, "no update", f"{count} of {name}'s {w.numel()} entries {reason}."
                )
            left &= ~where
    yield (
        Finding("ok", "update", "Every other parameter gets one.")
        if moving
        else Finding(
            "FAIL", "update", "No parameter gets one; check the inputs, target and wiring."
        )
    )


def _duration(
    system: System, trial: Trial, supervisor: Supervisor, solver: Solver, steps: int, members: int
) -> Finding:
    times: list[float] = []
    while len(times) < 20 and sum(times) < 1:
        began = time.perf_counter()
        supervisor(system, trial, solver)
        times.append(time.perf_counter() - began)
    each = members * sorted(times)[len(times) // 2] + _LIGHTNING
    text = f"About {1e3 * each:.3g} ms for each update"
    if steps > 0:
        total = each * steps
        amount = f"{total:.0f} s" if total < 120 else f"{total / 60:,.0f} min"
        text += f", so {amount} for {steps:,} unless a goal ends it sooner"
    return Finding("note", "time", text + ".")


def _distance(first: Update, second: Update) -> float:
    a, b = (torch.cat([w.flatten() for w in each.values()]) for each in (first, second))
    return float((a - b).norm() / b.norm()) if b.any() else float(a.any())
