"""Each rule with settings that suit a system: its modes, its depth, and its units."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.compiler.tracing.wiring import hops_to_parameters
from dynlearn.errors import DivergenceError, DynlearnError, InputError
from dynlearn.learning.arguments import positive_values
from dynlearn.learning.executors import eager
from dynlearn.learning.gridded import GriddedTrial
from dynlearn.learning.linearisation import Linearisation
from dynlearn.learning.simulate import simulate
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.supervisors.echo import EchoSupervisor
from dynlearn.supervisors.forward import ForwardSupervisor
from dynlearn.supervisors.gradient import GradientSupervisor
from dynlearn.supervisors.perturbation import PerturbationSupervisor
from dynlearn.supervisors.probe import ProbeSupervisor
from dynlearn.supervisors.push_size import DEFAULT_ETA
from dynlearn.supervisors.relay import RelaySupervisor
from dynlearn.supervisors.trace import TraceSupervisor
from dynlearn.systems import System
from dynlearn.systems.imperfections import ideal, is_noisy
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Trial

CAUSAL = ("forward", "echo", "probe", "trace", "relay", "perturbation")  # simplest hardware first


def causal_rules(trial: Trial) -> tuple[str, ...]:
    """Those of the causal rules that are for this kind of trial."""
    return ("forward", "perturbation") if trial.steady else CAUSAL


class Character(NamedTuple):
    """The properties of a system that decide between the rules.

    A system that is too large to linearise has only its `hops`.

    Attributes:
        hops: The most edges that lie between a parameter and an output.
        nonreciprocity: It is 0 for a reciprocal system, and 1 where the two directions of an edge
            are unrelated.
        quality: The largest quality factor of a mode that swings within the run, or else 0.5.
        memory: The time in which the slowest mode decays.
        fastest: The rate of the fastest mode.
    """

    hops: int
    nonreciprocity: float = math.nan
    quality: float = math.nan
    memory: float = math.nan
    fastest: float = math.nan


class SuitedRules(NamedTuple):
    """Every shipped rule by its name, and the `character` from which their settings follow."""

    rules: dict[str, Supervisor]
    character: Character


def character(system: System, trial: Trial, solver: Solver) -> Character:
    """Linearise the system about the mean state of the second half of a run, and describe it."""
    assert trial.target is not None
    hops = hops_to_parameters(system, Layout.of(system).nodes_of(trial.target))
    gridded = GriddedTrial(system, trial, solver)
    if gridded.layout.width > Linearisation.MAX_WIDTH or trial.steady:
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


def rules_for(
    trial: Trial, solver: Solver, found: Character, eta: float, sizes: Mapping[str, float]
) -> dict[str, Supervisor]:
    """Build every shipped rule, by its name. `sizes` has each parameter's typical size."""
    horizon = float(f"{np.fmin(trial.duration or 1.0, (3 + found.hops) * found.memory):.2g}")
    spacing = np.fmax(solver.dt, 0.25 / found.fastest)
    taps = max(1, math.ceil(horizon / spacing - 1e-9))
    every = max(1, round(horizon / solver.dt / 16))
    masses = None if math.isfinite(found.quality) else 1.0
    return {
        "forward": ForwardSupervisor(eta, keep_runs=False),
        "centred": ForwardSupervisor(eta, centred=True, keep_runs=False),
        "echo": EchoSupervisor(eta, masses, keep_runs=False),
        "probe": ProbeSupervisor(keep_runs=False),
        "trace": TraceSupervisor(keep_runs=False),
        "random": TraceSupervisor(random_feedback=True, keep_runs=False),
        "relay": RelaySupervisor(horizon, taps, every=every),
        "perturbation": PerturbationSupervisor(
            {n: float(f"{v / 100:.2g}") for n, v in sizes.items()}
        ),
        "gradient": GradientSupervisor(keep_runs=False),
    }


def typical_update(
    supervisor: Supervisor, system: System, trial: Trial, solver: Solver
) -> Mapping[str, Tensor]:
    """Compute an update, after those that the supervisor's memory needs to `warm_up`."""
    for _ in range(supervisor.warm_up if solver.fused else min(supervisor.warm_up, 10)):
        eager(supervisor, system, trial, solver)
    return eager(supervisor, system, trial, solver).update


def eta_of(supervisor: Supervisor) -> float | None:
    """Return a supervisor's eta, or None if it does not push. Of several, return the first."""
    eta = getattr(supervisor, "eta", None)
    pushes = eta is not None and (supervisor.needs.push or supervisor.needs.hold)
    return positive_values("eta", eta)[0] if pushes else None


def choose_eta(system: System, trial: Trial, solver: Solver, measured: bool = False) -> float:
    """Find a power of ten whose push is small beside the state, and above rounding or noise.

    Runs that are to be `measured` on a device are taken to have noise.
    """
    noisy = measured or is_noisy(system)
    precise = reference_tensor(system).dtype == torch.float64
    low, high = (0.03, 0.3) if noisy else (1e-8, 1e-3) if precise else (3e-3, 3e-2)
    model, power = ideal(system) if is_noisy(system) else system, round(math.log10(DEFAULT_ETA))
    first = trial.each_part[0]
    with warnings.catch_warnings(), contextlib.suppress(InputError):  # which a rule then reports
        warnings.simplefilter("ignore")
        for _ in range(6):
            try:
                contrast = eager(ForwardSupervisor(10.0**power), model, first, solver)
            except DivergenceError:
                power -= 4
                continue
            assert contrast.free is not None and contrast.clamped is not None
            push, size = (contrast.clamped - contrast.free).abs().max(), contrast.free.abs().max()
            if not size or not contrast.cost or low <= (share := float(push / size)) <= high:
                break
            power += round(math.log10(math.sqrt(low * high) / (share or 1e-16)))
    return float(f"1e{power if precise else max(power, -2)}")


def suited_rules(
    system: System, trial: Trial, solver: Solver, sizes: Mapping[str, float], measured: bool
) -> SuitedRules:
    """Measure a system and call `rules_for`. It also takes a field that has no derivative."""
    try:
        found = character(system, trial, solver)
    except (DynlearnError, RuntimeError):
        found = Character(0)
    eta = choose_eta(system, trial, solver, measured)
    return SuitedRules(rules_for(trial, solver, found, eta, sizes), found)
