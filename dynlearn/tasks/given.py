"""Trials that the user made, as a task."""

from collections.abc import Iterable, Mapping
from typing import Any

from dynlearn.errors import InputError, require_choice
from dynlearn.tasks.task import Task
from dynlearn.trial import Trial

Given = Trial | Iterable[Trial] | Mapping[str, Trial]
Data = Given | Task


class GivenTrials(Task):
    """Each update takes the next training trial, round and round.

    Without validation trials, the training trials stand in for them; without test trials, the
    validation trials do.
    """

    def __init__(self, train: Given, validation: Given | None, test: Given | None) -> None:
        super().__init__()
        training = _named(train, "data", "training")
        self.training = list(training.values())
        self.cycle = len(self.training)
        val = training if validation is None else _named(validation, "validation", "validation")
        self._splits = {"val": val, "test": val if test is None else _named(test, "test", "test")}

    def trial(self, step: int) -> Trial:
        return self.training[step % len(self.training)]

    def trials(self, split: str) -> dict[str, Trial]:
        require_choice("split", split, self._splits)
        return self._splits[split]


def as_task(data: Data, validation: Given | None = None, test: Given | None = None) -> Task:
    if not isinstance(data, Task):
        return GivenTrials(data, validation, test)
    if validation is not None or test is not None:
        raise InputError("A task has its own validation and test trials; give it alone.")
    return data


def _named(given: Any, argument: str, name: str) -> dict[str, Trial]:
    if isinstance(given, Mapping):
        trials = {str(key): trial for key, trial in given.items()}
    elif isinstance(given, Iterable) and not isinstance(given, str):
        trials = {}
        for k, trial in enumerate(given):
            trials[f"{name} {k}"] = trial
            if not isinstance(trial, Trial):  # an array, say, whose other rows are no better
                break
    else:
        trials = {name: given}
    if not trials or not all(isinstance(trial, Trial) for trial in trials.values()):
        raise InputError(
            f"{argument} is {'not made of trials' if trials else 'empty'}; give a dynlearn.Trial "
            f"or a list of them{', or a task' * (argument == 'data')}. Arrays go into a trial as "
            "dynlearn.Sampled(times, values), and tables into dynlearn.tasks.TimeSeries."
        )
    for key, trial in trials.items():
        if trial.target is None:
            raise InputError(f"The trial {key!r} has no target to learn or to score; give it one.")
    return trials
