"""Trials that the user made, or a plain data module of them, as a task."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor
from torch.utils.data import DataLoader

from dynlearn._calls import same_random_state
from dynlearn.errors import InputError, require_choice
from dynlearn.tasks.task import Task
from dynlearn.trial import Trial

Given = Trial | Iterable[Trial] | Mapping[str, Trial]
Data = Given | LightningDataModule
_FIRST_BATCHES = 32  # that are read of a loader without a length, which may never end


class GivenTrials(Task):
    """A task of the user's own trials. Each update takes the next training trial, in a cycle.

    Without validation trials, the training trials stand in for them; without test trials, the
    validation trials do.
    """

    def __init__(self, train: Given, validation: Given | None, test: Given | None) -> None:
        super().__init__()
        training = _named(train, "data", "training")
        self.training = list(training.values())
        self.cycle, self.has_validation = len(self.training), validation is not None
        val = training if validation is None else _named(validation, "validation", "validation")
        self._splits = {"val": val, "test": val if test is None else _named(test, "test", "test")}

    def trial(self, step: int) -> Trial:
        return self.training[step % len(self.training)]

    def steps_per_epoch(self) -> int:
        return len(self.training)

    def trials(self, split: str) -> dict[str, Trial]:
        require_choice("split", split, self._splits)
        return self._splits[split]


class LoadedTrials(GivenTrials):
    """A task that wraps a plain `LightningDataModule` of trials.

    Training iterates over its own loader, with that loader's shuffling and minibatches. Each loader
    is also read once here, for the trials that choose the step and give the scores.
    """

    def __init__(self, module: LightningDataModule) -> None:
        self.module = module
        with same_random_state():
            module.prepare_data()
            module.setup("fit")
            train, validation = _read(module.train_dataloader), _read(module.val_dataloader)
            module.setup("test")
            super().__init__(train or [], validation, _read(module.test_dataloader))

    def train_dataloader(self) -> Any:
        return self.module.train_dataloader()


class _Loaders(LightningDataModule):
    """A training loader, with the trials that were given beside it."""

    def __init__(self, train: DataLoader[Any], validation: Any, test: Any) -> None:
        super().__init__()
        self.train, self.validation, self.test = train, validation, test

    def train_dataloader(self) -> Any:
        return self.train

    def val_dataloader(self) -> Any:
        return [] if self.validation is None else self.validation

    def test_dataloader(self) -> Any:
        return [] if self.test is None else self.test


def as_task(data: Data, validation: Given | None = None, test: Given | None = None) -> Task:
    """Return the task itself, or make one that plays the given trials."""
    if isinstance(data, DataLoader):  # which may batch, shuffle, or never end
        return LoadedTrials(_Loaders(data, validation, test))
    if not isinstance(data, LightningDataModule):
        return GivenTrials(data, validation, test)
    if validation is not None or test is not None:
        raise InputError(
            "A task or a data module has its own validation and test trials; give it alone."
        )
    return data if isinstance(data, Task) else LoadedTrials(data)


def spare_task(data: Data, validation: Given | None = None, test: Given | None = None) -> Task:
    """Return a copy of `as_task`'s result, since a task stays bound to its first system."""
    return copy.copy(as_task(data, validation, test))


def _read(make_loader: Callable[[], Any]) -> list[Any] | None:
    """Read every trial of a data module's loader. Return None if the module has no such loader."""
    try:
        loader = make_loader()
    except MisconfigurationException:  # which Lightning's default hook raises
        return None
    return list(_flattened(loader)) or None


def _flattened(batches: Any) -> Iterator[Any]:
    """Yield the trials in a loader, a minibatch or a list of those, and anything else as it is."""
    batches = getattr(batches, "trials", batches)
    if isinstance(batches, Tensor | str) or not isinstance(batches, Iterable):
        yield batches
        return
    each = batches.values() if isinstance(batches, Mapping) else batches
    for batch in itertools.islice(each, _length(batches)):
        yield from _flattened(batch)


def _length(loader: Any) -> int:
    try:
        return len(loader)
    except TypeError:  # a DataLoader has the method even where its dataset has no length
        return _FIRST_BATCHES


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
