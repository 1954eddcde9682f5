"""Which rule to try: what kind of system this is, and how well each rule's update points."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import DynlearnError
from dynlearn.learning.alignment import alignment, edge_groups
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.simulate import simulate
from dynlearn.learning.supervisors.echo import EchoSupervisor
from dynlearn.learning.supervisors.forward import ForwardSupervisor
from dynlearn.learning.supervisors.perturbation import PerturbationSupervisor
from dynlearn.learning.supervisors.relay import RelaySupervisor
from dynlearn.learning.supervisors.supervisor import Supervisor
from dynlearn.learning.supervisors.trace import TraceSupervisor
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.tracing.wiring import hops_to_parameters
from dynlearn.trial import Trial

_GOOD = 0.7  # the cosine, in its worst group, from which a rule with simpler hardware is preferred
_RINGS = 2.0  # a quality factor
_DRAWS = 4  # of perturbations
_NEEDS = {
    "forward": "only reads and pushes the outputs",
    "echo": "only records the error and plays it backward",
    "trace": "needs one run and one hop of feedback",
    "relay": "needs a memory at each node and a reverse channel on each edge",
}


class Finding(NamedTuple):
    level: str
    topic: str
    text: str


class Character(NamedTuple):
    """What decides between the rules. A system too large to linearise has only its `hops`."""

    hops: int
    nonreciprocity: float = math.nan
    quality: float = math.nan  # the largest of any mode that swings within the run, or else 0.5
    memory: float = math.nan  # the time in which the slowest mode decays
    fastest: float = math.nan  # rate


def character(system: System, trial: Trial, solver: Solver) -> Character:
    """About the mean state of the second half of a run."""
    assert trial.target is not None
    hops, gridded = (
        hops_to_parameters(system, Layout.of(system).nodes_of(trial.target)),
        GriddedTrial(system, trial, solver),
    )
    if gridded.layout.width > Linearisation.MAX_WIDTH:
        return Character(hops)
    run = simulate(system, trial, solver)
    model = Linearisation(gridded, run.states[run.times >= trial.duration / 2].mean(0))
    rates = model.eigenvalues()
    if not (fastest := float(np.abs(rates).max(initial=0))):
        return Character(hops)
    decays = np.maximum(np.abs(rates.real), 1e-9 * fastest)
    swings = np.abs(rates.imag) * trial.duration > math.pi  # a slower one has no time to ring
    quality = float((np.abs(rates) / decays)[swings].max(initial=1) / 2)
    memory = float(1 / decays[np.abs(rates) > 1e-9 * fastest].min())
    return Character(hops, model.nonreciprocity(model.masses()), quality, memory, fastest)


def advice(
    system: System,
    trial: Trial,
    solver: Solver,
    descent: Mapping[str, Tensor],
    chosen: Supervisor,
    resets: bool = True,
) -> Iterator[Finding]:
    """`descent` is -dC/dw. The `chosen` supervisor's settings serve for the rule of its kind.

    Without `resets`, only the rules that can learn from a stream are tried.
    """
    found = character(system, trial, solver)
    yield from _described(found)
    groups, worst = edge_groups(system, trial), {}
    rules = _candidates(system, trial, solver, found, chosen)
    for name, rule in rules.items():
        if not resets and type(rule).continued is Supervisor.continued:
            continue
        try:
            with warnings.catch_warnings():  # what they would warn of shows in the cosines
                warnings.simplefilter("ignore")
                updates = [
                    rule(system, trial, solver).update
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
        listed = ", ".join(f"{group} {cosine:+.2f}" for group, cosine in cosines.items())
        runs = f"{rule.runs} run{'s' * (rule.runs != 1)} an update"
        yield Finding("note", "rules", f"{name}, {runs}: {listed or 'the gradient is zero'}.")
    if local := {name: worst[name] for name in _NEEDS if not math.isnan(worst.get(name, math.nan))}:
        yield Finding("note", "try", _recommended(local, found, rules["relay"], resets))


def _described(found: Character) -> Iterator[Finding]:
    if not math.isnan(found.quality):
        share = found.nonreciprocity
        kind = "Reciprocal" if share < 0.02 else "Nearly reciprocal" if share < 0.25 else "Directed"
        text = f"{kind}: the non-reciprocity is {share:.2f}, where unrelated directions give 1."
        yield Finding("note", "reciprocity", text)
        kind = "It rings" if found.quality > _RINGS else "Well damped"
        text = f"{kind}: the largest quality factor is {found.quality:.3g}, and the slowest mode"
        yield Finding("note", "damping", f"{text} has the time constant {found.memory:.3g}.")
    text = f"The farthest parameter is {found.hops} hop{'s' * (found.hops != 1)} from an output."
    yield Finding("note", "depth", text)


def _candidates(
    system: System, trial: Trial, solver: Solver, found: Character, chosen: Supervisor
) -> dict[str, Supervisor]:
    eta = 1e-3 if next(iter(system.tunables().values())).dtype == torch.float64 else 0.1
    eta = chosen.eta if "eta" in chosen.per_member else eta  # type: ignore[attr-defined]
    horizon = float(f"{np.fmin(trial.duration, (3 + found.hops) * found.memory):.2g}")
    spacing = np.fmax(solver.dt, 0.25 / found.fastest)
    taps = max(1, math.ceil(horizon / spacing - 1e-9))
    every = max(1, round(horizon / solver.dt / 16))
    sizes = {n: 0.01 * (float(w.detach().abs().max()) or 1) for n, w in system.tunables().items()}
    masses = None if math.isfinite(found.quality) else 1.0
    rules = {
        "forward": ForwardSupervisor(eta, keep_runs=False),
        "echo": EchoSupervisor(eta, masses),
        "trace": TraceSupervisor(keep_runs=False),
        "relay": RelaySupervisor(horizon, taps, every=every),
        "perturbation": PerturbationSupervisor(sizes),
    }
    return {name: chosen if type(chosen) is type(rule) else rule for name, rule in rules.items()}


def _recommended(worst: dict[str, float], found: Character, relay: Supervisor, resets: bool) -> str:
    """The first rule, in the order of `_NEEDS`, that is good in every group; or else the best."""
    rings = found.quality > _RINGS
    # Near a resonance these two can be right at the start, and go wrong once the phases move.
    good = [n for n in worst if worst[n] >= _GOOD and not (rings and n in ("forward", "trace"))]
    name = good[0] if good else max(worst, key=worst.__getitem__)
    if worst[name] < 0.1 and not resets:
        return "No rule that needs no reset points downhill in every group here; train on trials."
    if worst[name] < 0.1:
        return (
            "--supervisor perturbation. No local rule points downhill in every group here, and it "
            "is right on average. On a chaotic run the gradient is no guide: use compare."
        )
    options = f"--supervisor {name}"
    for key in ("horizon", "taps", "every") if name == "relay" else ():
        options += f" --model.supervisor.{key} {value:g}" if (value := getattr(relay, key)) else ""
    reasons = {
        "forward": "with inertia, the response to a push lags"
        if rings
        else "a push does not travel as the adjoint does",
        "echo": "the system is not reciprocal"
        if found.nonreciprocity > 0.02
        else "the run is too far from linear for an echo",
        "trace": "a trace reaches one hop" if found.hops > 1 else "a trace drops the loops",
    }
    simpler = [reasons[other] for other in [*worst][: [*worst].index(name)]]
    text = f"{options}. Its worst group has cosine {worst[name]:+.2f}, and it {_NEEDS[name]}."
    text += f" Simpler rules are less sure: {'; '.join(simpler)}." if simpler else ""
    return text + " This is one update before training; compare settles it."
