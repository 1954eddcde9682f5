"""The checks of a set-up before a long run. Nothing here changes a parameter."""

import copy
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from dynlearn._functional import copied
from dynlearn.errors import DivergenceError, FallbackWarning, NoGradientError
from dynlearn.learning.alignment import alignment, edge_groups
from dynlearn.learning.device import on_device
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.resolution import TO_ACCEPT, halved, judge_step
from dynlearn.learning.simulate import simulate
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver, fused
from dynlearn.solvers.schemes import SCHEMES
from dynlearn.supervisors.gradient import UnbiasedGradient
from dynlearn.supervisors.push_size import as_stated
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal, imperfections_of
from dynlearn.systems.system import reference_tensor
from dynlearn.training import Learner
from dynlearn.training.preparation import prepare
from dynlearn.trial import Trial
from dynlearn.tuning.advice import advice
from dynlearn.tuning.device_checks import device_findings
from dynlearn.tuning.findings import Finding, shown_name
from dynlearn.tuning.idle_parameters import check_idle_parameters
from dynlearn.tuning.rules import eta_of, typical_update
from dynlearn.tuning.snapshot import unchanged

Update = Mapping[str, Tensor]
_CLOSE = 0.05  # a change of an update that does not matter to learning
_DOWNHILL = 0.1  # a cosine below this is hardly better than chance


def checks(learner: Learner, run_device: bool = False) -> Iterator[Finding]:
    """Yield the findings on the first member's ideal model, at its present parameters.

    The supervisor's device is run only if that is asked for.
    """
    learner.settle_step()
    system, solver = ideal(learner.member(0)), learner.training_solver
    supervisor = copy.copy(learner.supervisor)
    device = supervisor.device
    if (eta := eta_of(supervisor)) is not None:
        vars(supervisor)["eta"] = as_stated(eta)  # so that a poor one is a finding, and no error
    if device is not None and not run_device:
        yield Finding("note", "device", "It is not run; what follows is about its model.")
    if device is not None:
        supervisor.device = None
    prepare(system, learner.tasks[:1], supervisor, learner.freeze_hidden)
    trial = learner.tasks[0].trial(0)
    if learner.stream is not None:
        text = f"What follows is about its beginning, up to t = {trial.duration:g}, as one trial."
        yield Finding("note", "stream", text)
    if learner.regulariser is not None:
        trial = trial.replace(regulariser=learner.regulariser)
    try:
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", FallbackWarning)  # it is one of the findings
            update = _update(supervisor, system, trial, solver)
        texts = [str(each.message) for each in notices if each.category is UserWarning]
        yield from _check_audit(system, trial, solver, texts)
        yield _check_solver(system, trial, solver, in_python=not learner.config)
        if not trial.steady:
            yield _check_step(system, trial, supervisor, solver, update)
        if eta is not None:
            yield _check_eta(system, trial, supervisor, solver, update)
        if imperfections_of(learner.member(0)) is not None:
            flawed = copied(learner.member(0))
            prepare(flawed, learner.tasks[:1], supervisor, learner.freeze_hidden)
            yield _check_imperfections(system, update, _update(supervisor, flawed, trial, solver))
        if run_device:
            yield from device_findings(on_device(supervisor, device), system, trial, solver, update)
    except DivergenceError as error:
        yield Finding("FAIL", "run", str(error))
        return
    descent = None
    try:
        descent = _update(UnbiasedGradient(keep_runs=False), system, trial, solver)
        yield from _check_alignment(system, trial, update, descent)
    except DivergenceError:
        yield Finding("warning", "alignment", "The gradient overflows; the run may be chaotic.")
    except NoGradientError as error:
        yield Finding("warning", "alignment", str(error))
    yield from check_idle_parameters(system, trial, update, descent)
    if descent is not None:
        resets, in_python = learner.stream is None, not learner.config
        yield from advice(system, trial, solver, descent, supervisor, resets, in_python, device)


def _update(supervisor: Supervisor, system: System, trial: Trial, solver: Solver) -> Update:
    """Compute an update and leave no trace, so that two updates have the same random draws."""
    with unchanged(system, supervisor):
        return typical_update(supervisor, system, trial, solver)


def _check_audit(
    system: System, trial: Trial, solver: Solver, notices: list[str]
) -> Iterator[Finding]:
    """Report the faults of `forward` that this supervisor tolerates; it has refused any other."""
    known = GriddedTrial(system, trial, solver)._field
    faults = [fault for fault in (*known.audit, *known.derivatives(system)) if fault]
    for text in (*(f"For other supervisors: {fault}." for fault in faults), *notices):
        yield Finding("warning", "audit", text)
    if not faults and not notices:
        text = "forward is real and repeatable, leaves x alone, keeps rows apart, reads its own "
        yield Finding(
            "ok", "audit", text + "parameters, and has the derivatives of finite differences."
        )


def _check_solver(system: System, trial: Trial, solver: Solver, in_python: bool) -> Finding:
    if trial.steady and not fused.fallback_reason(system):
        return Finding("ok", "solver", "The system settles in a stable steady state.")
    solver = GriddedTrial(system, trial, solver).solver
    if not solver.fused:
        needs = (
            ""
            if solver.method in SCHEMES or not isinstance(solver.method, str)
            else f", with {' or '.join(SCHEMES)},"
        )
        setting = "Solver(fused=True)" if in_python else "model.solver.fused: true"
        text = f"torchdiffeq's {solver.method}. {setting}{needs} is far faster."
        return Finding("note", "solver", text)
    if reason := fused.fallback_reason(system):
        return Finding("warning", "solver", f"torchdiffeq, and not the fused solver: {reason}.")
    return Finding("ok", "solver", f"Fused {solver.method}.")


def _check_step(
    system: System, trial: Trial, supervisor: Supervisor, solver: Solver, update: Update
) -> Finding:
    errors = judge_step([trial], solver, functools.partial(simulate, system))
    change = _distance(update, _update(supervisor, system, trial, halved(solver)))
    text = f"Halving dt = {solver.dt:.3g} changes the run by {errors.states:.2%}, the cost by "
    text += f"{errors.cost:.2%} and the update by {change:.2%}."
    if errors.within(TO_ACCEPT) and change <= _CLOSE:
        return Finding("ok", "step", text)
    if errors.signals > TO_ACCEPT.signals:
        text += f" The grid misses {min(errors.signals, 1):.0%} of a signal's variation. Lower dt."
        return Finding("warning", "step", text)
    return Finding("warning", "step", text + " Lower dt, unless the run is chaotic.")


def _check_eta(
    system: System, trial: Trial, supervisor: Any, solver: Solver, update: Update
) -> Finding:
    eta = float(supervisor.eta)
    rounds = eta < 10 * torch.finfo(reference_tensor(system).dtype).eps ** 0.5
    if not any(w.any() for w in update.values()):
        remedy = "; rounding may swallow the nudge, so raise eta" if rounds else ""
        return Finding("warning", "eta", f"At eta = {eta:g} the update is zero{remedy}.")
    gentler = copy.copy(supervisor)
    gentler.eta = eta / 2
    change = _distance(update, _update(gentler, system, trial, solver))
    text = f"Halving eta = {eta:g} changes the update by {change:.2%}"
    if change <= _CLOSE:
        return Finding("ok", "eta", text + ": it is in the linear range.")
    if rounds:
        return Finding("warning", "eta", text + ": rounding dominates; raise it.")
    remedy = (
        "lower it" if getattr(supervisor, "centred", True) else "lower it, or set centred: true"
    )
    text += f": it is outside the linear range. Unless the run is chaotic, {remedy}."
    return Finding("warning", "eta", text)


def _check_imperfections(system: System, update: Update, flawed: Update) -> Finding:
    found = alignment(system, flawed, update)["all"]
    if math.isnan(found.cosine):
        return Finding("note", "flaws", "Their effect is undefined, since an update is zero.")
    text = f"With the imperfections, one update has cosine {found.cosine:+.2f} with the ideal one"
    text += f", and {_times(found.ratio)} its norm."
    if found.cosine > 0.5:
        return Finding("ok", "flaws", text)
    return Finding("warning", "flaws", text + " Against noise, raise eta or lower the rate.")


def _times(ratio: float) -> str:
    return f"{ratio:,.0f} times" if 10 <= ratio < 1e6 else f"{ratio:.2g} times"


def _check_alignment(
    system: System, trial: Trial, update: Update, descent: Update
) -> Iterator[Finding]:
    for label, found in alignment(system, update, descent, edge_groups(system, trial)).items():
        group = shown_name(label)
        if math.isnan(found.cosine):
            yield Finding("note", "alignment", f"{group}: undefined, since a vector is zero.")
        else:
            text = (
                f"{group}: cosine {found.cosine:+.2f}, {_times(found.ratio)} the gradient's norm."
            )
            yield Finding("ok" if found.cosine > _DOWNHILL else "warning", "alignment", text)


def _distance(first: Update, second: Update) -> float:
    a, b = (torch.cat([w.flatten() for w in each.values()]) for each in (first, second))
    return float((a - b).norm() / b.norm()) if b.any() else float(a.any())
