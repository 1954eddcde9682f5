"""What the functions are given: telling the kinds apart, and refusing what does not fit."""

import numbers
import sys
from typing import TYPE_CHECKING, Any, NoReturn, TypeGuard

from dynlearn.errors import InputError
from dynlearn.learning.simulate import Run
from dynlearn.readouts import Reading
from dynlearn.systems import System
from dynlearn.systems.state import Layout, Variables
from dynlearn.trial import Trial

if TYPE_CHECKING:
    from dynlearn.training.trained import Trained

_HINTS = {
    "Contrast": "dynlearn.simulate(system, trial, solver) makes a Run.",
    "Ensemble": "Pick one member, as ensemble[0].",
    "Learner": "dynlearn.training.Trained(learner) makes a Trained.",
}


def is_trained(value: Any) -> TypeGuard["Trained"]:
    """Tell a Trained without importing Lightning: if one exists, its module has been loaded."""
    module = sys.modules.get("dynlearn.training.trained")
    return module is not None and isinstance(value, module.Trained)


def refuse(name: str, value: Any, wanted: str) -> NoReturn:
    kind = type(value).__name__
    raise InputError(f"{name} is of type {kind}; give {wanted}. {_HINTS.get(kind, '')}".strip())


def before_and_after(subject: Any, before: Any) -> tuple[System | None, System]:
    """The two systems to compare. A Trained's `before` is by default its snapshot of step 0."""
    trained = subject if is_trained(subject) else None
    after = subject if trained is None else trained.system
    if not isinstance(after, System):
        refuse("The first argument", subject, "a Trained or a System")
    if trained is not None:
        kept = trained.snapshot_steps()
        if isinstance(before, numbers.Integral) and before not in kept:
            raise InputError(f"No snapshot was kept at step {before}; the steps are {kept}.")
        if isinstance(before, numbers.Integral) or (before is None and 0 in kept):
            before = trained.snapshot(int(before or 0))
    before = before.system if is_trained(before) else before
    if not isinstance(before, System | None):
        refuse("before", before, "the System as it was, or for a Trained a snapshot's step")
    if before is after:
        raise InputError(
            "before is the same object as the system, which training changes in place; keep "
            "before = copy.deepcopy(system) before you train."
        )
    return before, after


def run_and_trial(subject: Any, trial: Any, item: int, usage: str) -> tuple[Run, Trial | None]:
    """The run to draw, with its trial. A Trained plays the trial first."""
    if isinstance(subject, Trial | System):
        raise InputError(
            f"The first argument is a {'Trial' if isinstance(subject, Trial) else 'System'}; the "
            f"order is {usage}, with run = dynlearn.simulate(system, trial, solver)."
        )
    if not isinstance(trial, Trial | None):
        refuse("trial", trial, f"one Trial; the order is {usage}")
    if is_trained(subject):
        if (trial := trial or subject.example()) is None:
            raise InputError("This Trained has no task, or its data are gone; give a trial too.")
        subject = subject.run(trial)
    if not isinstance(subject, Run):
        refuse("The first argument", subject, "a Run or a Trained")
    if subject.states.ndim == 4:
        raise InputError(
            f"This is the run of an ensemble of {subject.states.shape[1]}; draw one member's, "
            "from dynlearn.simulate(ensemble[0], trial, solver)."
        )
    if subject.states.ndim != 3 or len(subject.states) != len(subject.times):
        raise InputError(
            f"The run has {len(subject.times)} times and states of shape "
            f"{tuple(subject.states.shape)}; they must be (times, batch, nodes)."
        )
    if trial is not None:
        _require_own(subject, trial)
    batch = subject.states.shape[1]
    if isinstance(item, bool) or not isinstance(item, numbers.Integral) or not 0 <= item < batch:
        raise InputError(f"item is {item!r}, and the batch has {batch}; give 0 to {batch - 1}.")
    return subject, trial


def layout_of(run: Run) -> Layout:
    """Return a run's layout. One that was put together by hand has one variable on each node."""
    return run.layout or Layout(Variables("x"), run.states.shape[-1])


def _require_own(run: Run, trial: Trial) -> None:
    def refuse_trial(reason: str) -> NoReturn:
        raise InputError(
            f"The run is not of this trial: {reason}; give the trial that was simulated, or "
            "simulate this one."
        )

    end, batch, slack = float(run.times[-1]), run.states.shape[1], 1e-6 * trial.duration
    if abs(end - trial.duration) > slack:
        refuse_trial(f"it ends at t = {end:g}, and the trial at {trial.duration:g}")
    if batch != trial.batch:
        refuse_trial(f"it has a batch of {batch}, and the trial of {trial.batch}")
    for port in trial.ports:
        try:
            layout_of(run).places(port)
        except InputError as error:
            raise InputError(f"The run is not of this trial. {error}") from error
    if (target := trial.target) is None:
        return
    if isinstance(target.cost, Reading) != (run.readings is not None):
        refuse_trial("only one of the two reads its outputs through a readout or as phases")
    jumps = run.times[1:][run.times.diff() == 0]
    if target.times is not None and (
        len(jumps) != len(target.times)
        or (jumps - jumps.new_tensor(target.times)).abs().max() > slack
    ):
        refuse_trial("it was not scored at the target's instants")
