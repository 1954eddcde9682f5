"""What a Trainer may be given: a task, any loader of trials, or a plain list of them."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.data_connector import _DataLoaderSource
from torch.utils.data._utils.collate import default_collate_fn_map

from dynlearn.tasks.task import Batches
from dynlearn.trial import Trial


class Minibatch:
    """Trials that a DataLoader drew together. They need not be alike, so they run one by one."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.trials = trials


def trials_in(batch: Any) -> Sequence[Any]:
    return batch.trials if isinstance(batch, Minibatch) else [batch]


def _collate(trials: Sequence[Trial], **_: Any) -> Trial | Minibatch:
    return trials[0] if len(trials) == 1 else Minibatch(trials)


default_collate_fn_map[Trial] = _collate  # torch's documented way to add a type


class _Source(_DataLoaderSource):
    def dataloader(self) -> Any:
        return _wrapped(super().dataloader())


def _wrapped(loader: Any) -> Any:
    if isinstance(loader, Trial):
        return Batches([loader])
    if isinstance(loader, list | tuple):
        plain = all(isinstance(each, Trial) for each in loader)
        return Batches(loader) if plain else [_wrapped(each) for each in loader]
    return loader


def _as_it_is(data: Any) -> Any:
    return data


def attach(trainer: Trainer) -> dict[str, Any]:
    """Let the trainer take lists of trials, and return what this call was given, by split.

    Lightning has no public way to either. `trainer.datamodule` may be left from an earlier call.
    """
    loops: dict[str, Any] = {
        "fit": {"train": trainer.fit_loop, "val": trainer.fit_loop.epoch_loop.val_loop},
        "validate": {"val": trainer.validate_loop},
        "test": {"test": trainer.test_loop},
        "predict": {"test": trainer.predict_loop},
    }
    # The solver converts a trial's values itself. The plugin would try to write into the trial.
    trainer.precision_plugin.convert_input = _as_it_is  # type: ignore[method-assign]
    given = {}
    for split, loop in loops[trainer.state.fn.value].items():  # type: ignore[union-attr]
        given[split] = loop._data_source.instance
        loop._data_source = _Source(given[split], loop._data_source.name)
    return given
