"""Which rule to try: what kind of system this is, and how well each rule's update points."""

import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

from dynlearn.compiler.tracing.wiring import MOST_HOPS
from dynlearn.errors import DynlearnError
from dynlearn.learning.alignment import alignment, edge_groups
from dynlearn.learning.device import Device, on_device
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.supervisors import HARDWARE
from dynlearn.systems import System
from dynlearn.trial import Trial
from dynlearn.tuning.device_checks import refusal
from dynlearn.tuning.findings import Finding, shown_name
from dynlearn.tuning.rules import (
    Character,
    causal_rules,
    character,
    choose_eta,
    eta_of,
    rules_for,
    typical_update,
)
from dynlearn.tuning.snapshot import unchanged

_GOOD = 0.7  # the cosine, in its worst group, from which a rule with simpler hardware is preferred
_RINGS = 2.0  # a quality factor
_DRAWS = 4  # of perturbations


def advice(
    system: System,
    trial: Trial,
    solver: Solver,
    descent: Mapping[str, Tensor],
    chosen: Supervisor,
    resets: bool = True,
    in_python: bool = False,
    device: Device | None = None,
) -> Iterator[Finding]:
    """Describe the system, make one update with each causal rule, and recommend one.

    Args:
        system: The system, at its present parameters.
        trial: The trial that each rule plays.
        solver: Integrates the runs.
        descent: The steepest descent -dC/dw, with which each update is compared.
        chosen: The user's supervisor, which stands in for the rule of its kind.
        resets: If false, only the rules that can learn from a stream are tried.
        in_python: Spell the advice as an argument of `fit`, and not as a command's options.
        device: Try only the rules that can run on this device. They are tried on its model.
    """
    found = character(system, trial, solver)
    yield from _described(found)
    groups, worst = edge_groups(system, trial), {}
    rules = _candidates(system, trial, solver, found, chosen)
    for name, rule in rules.items():
        if not resets and type(rule).continued is Supervisor.continued:
            continue
        if device is not None and (why := refusal(on_device(rule, device), system, trial, solver)):
            yield Finding("note", "rules", f"{name} cannot be used: {why}")
            continue
        try:
            with warnings.catch_warnings(), unchanged(system, rule):
                warnings.simplefilter("ignore")  # what they would warn of shows in the cosines
                updates = [
                    typical_update(rule, system, trial, solver)
                    for _ in range(_DRAWS if name == "perturbation" else 1)
                ]
        except DynlearnError as error:
            yield Finding("note", "rules", f"{name} cannot be used: {error}")
            continue
        each = [alignment(system, update, descent, groups) for update in updates]
        # A group that the cost does not depend on has no ratio; one that gets no update scores 0.
        cosines = {
            group: float(np.mean([np.nan_to_num(own[group].cosine) for own in each]))
            for group, first in each[0].items()
            if not math.isnan(first.ratio)
        }
        worst[name] = min(cosines.values(), default=math.nan)
        listed = ", ".join(
            f"{shown_name(group)} {cosine:+.2f}" for group, cosine in cosines.items()
        )
        runs = f"{rule.runs} run{'s' * (rule.runs != 1)} an update"
        yield Finding("note", "rules", f"{name}, {runs}: {listed or 'the gradient is zero'}.")
    local = {n: c for n, c in worst.items() if n != "perturbation" and not math.isnan(c)}
    if local:
        measured = device is not None
        asked = {name: _how_to_ask(name, rule, in_python, measured) for name, rule in rules.items()}
        yield Finding("note", "try", _recommended(local, found, asked, resets))


def _described(found: Character) -> Iterator[Finding]:
    if not math.isnan(found.quality):
        share = found.nonreciprocity
        kind = "Reciprocal" if share < 0.02 else "Nearly reciprocal" if share < 0.25 else "Directed"
        text = f"{kind}: the non-reciprocity is {share:.2f}, where unrelated directions give 1."
        yield Finding("note", "reciprocity", text)
        kind = "It rings" if found.quality > _RINGS else "Well damped"
        text = f"{kind}: the largest quality factor is {found.quality:.3g}, and the slowest mode"
        yield Finding("note", "damping", f"{text} has the time constant {found.memory:.3g}.")
    hops = f"{found.hops} hop{'s' * (found.hops != 1)}{' or more' * (found.hops == MOST_HOPS)}"
    text = f"The farthest parameter is {hops} from an output."
    yield Finding("note", "depth", text)


def _candidates(
    system: System, trial: Trial, solver: Solver, found: Character, chosen: Supervisor
) -> dict[str, Supervisor]:
    eta = eta_of(chosen) or choose_eta(system, trial, solver)
    sizes = {}
    for name, w in system.tunables().items():
        plain, logarithm = system.stored_as(name)  # which moves by factors
        sizes[plain] = 1.0 if logarithm else float(w.detach().abs().max()) or 1.0
    rules = rules_for(trial, solver, found, eta, sizes)
    return {
        name: chosen if type(chosen) is type(rules[name]) else rules[name]
        for name in causal_rules(trial)
    }


def _how_to_ask(name: str, rule: Supervisor, in_python: bool, measured: bool) -> str:
    if measured and in_python:
        return f'supervisor="{name}", device=...'
    if measured:
        return f"--supervisor {name} --model.supervisor.device ..."
    if in_python:
        return f'supervisor="{name}"'
    options = f"--supervisor {name}"
    for key in ("horizon", "taps", "every") if name == "relay" else ():
        options += f" --model.supervisor.{key} {value:g}" if (value := getattr(rule, key)) else ""
    return options


def _recommended(
    worst: dict[str, float], found: Character, asked: dict[str, str], resets: bool
) -> str:
    """Recommend the simplest rule that is good in every group, or else the best one."""
    rings = found.quality > _RINGS
    # Near a resonance these two can be right at the start, and go wrong once the phases move.
    good = [n for n in worst if worst[n] >= _GOOD and not (rings and n in ("forward", "trace"))]
    name = good[0] if good else max(worst, key=worst.__getitem__)
    if worst[name] < 0.1 and not resets:
        return "No rule that needs no reset points downhill in every group here; train on trials."
    if worst[name] < 0.1:
        return (
            f"{asked['perturbation']}. No local rule points downhill in every group here, and it "
            "is right on average. On a chaotic run the gradient is no guide: use compare."
        )
    reasons = {
        "forward": "with inertia, the response to a push lags"
        if rings
        else "a push does not travel as the adjoint does",
        "echo": "the system is not reciprocal"
        if found.nonreciprocity > 0.02
        else "the run is too far from linear for an echo",
        "probe": "the probe's kernels are slow to learn here, or depend on the state",
        "trace": "a trace reaches one hop" if found.hops > 1 else "a trace drops the loops",
    }
    simpler = [reasons[other] for other in [*worst][: [*worst].index(name)]]
    text = f"{asked[name]}. Its worst group has cosine {worst[name]:+.2f}, and it {HARDWARE[name]}."
    text += f" Simpler rules are less sure: {'; '.join(simpler)}." if simpler else ""
    return text + " This is one update before training; compare settles it."
