"""What `check` finds of a device: which rules it can follow, and how far it is from its model."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.alignment import alignment
from dynlearn.learning.device import StandIn, counting_runs, measure
from dynlearn.learning.executors import eager
from dynlearn.learning.simulate import simulate
from dynlearn.learning.supervisor import Supervisor
from dynlearn.solvers import Solver
from dynlearn.solvers.grid import Grid
from dynlearn.systems import System
from dynlearn.trial import Trial
from dynlearn.tuning.findings import Finding
from dynlearn.tuning.problem import silenced
from dynlearn.tuning.snapshot import unchanged

_FAR = 0.5  # of the run's RMS, from which a model says little of its device
_NOISY = 0.1


class _AskedToRunError(Exception):
    pass


class _Idle(StandIn):
    """Has a device's probes and actuators, and stops a rule just before its first run."""

    def set_parameters(self, _: Any) -> None:
        pass

    def run(self, *_: Any) -> NoReturn:
        raise _AskedToRunError


def refusal(rule: Supervisor, system: System, trial: Trial, solver: Solver) -> str | None:
    """Say why a rule cannot take a system or its device, if so. The device is not touched."""
    if rule.device is not None:
        rule = copy.copy(rule)
        rule.device = _Idle(rule.device)
    try:
        with unchanged(system, rule), silenced():
            eager(rule, system, trial, solver)
    except InputError as error:
        return str(error)
    except _AskedToRunError:
        pass
    return None


def device_findings(
    rule: Supervisor, system: System, trial: Trial, solver: Solver, on_model: Mapping[str, Tensor]
) -> Iterator[Finding]:
    """Play the trial twice on the rule's device, and make one update there."""
    if why := refusal(rule, system, trial, solver):
        yield Finding("FAIL", "device", why)
        return
    with counting_runs() as count, unchanged(system, rule):
        first, second = (measure(rule.device, system, trial, solver).states for _ in range(2))
        update = None if rule.warm_up else eager(rule, system, trial, solver).update
    model = simulate(system, trial, solver)
    span = Grid(model.times).weights.sqrt().to(first)[:, None, None]  # a kick's points have none
    first, second, probed = span * first, span * second, first.isfinite()
    size = float(first[probed].norm()) or 1.0
    noise = float((second - first)[probed].norm()) / 2**0.5 / size
    apart = float((span * model.states - first)[probed].norm()) / size
    text = f"At its probes, it differs from its model by {apart:.1%}, and its noise is {noise:.1%}."
    if apart > _FAR:
        text += " The other findings are about the model, and may not hold for it."
    yield Finding("warning" if apart > _FAR or noise > _NOISY else "ok", "device", text)
    if update is not None:
        cosine = alignment(system, update, on_model)["all"].cosine
        text = f"One update on it has cosine {cosine:+.2f} with the same rule's on the model."
        yield Finding("ok" if cosine > 0.5 else "warning", "device", text)
    yield Finding("note", "device", f"This check made {count.runs:,} runs of it.")
