"""What the tasks on a set of examples share: the splits, the batches, and a classifier's scores."""

import abc
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.datasets.labelled import Labelled
from dynlearn.errors import InputError, MissingDataError, require_count
from dynlearn.learning.simulate import Run
from dynlearn.systems import System
from dynlearn.tasks.baselines import linear_classifier
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, Task, minibatch
from dynlearn.trial import Trial

Split = tuple[Tensor, Tensor]  # the examples, and each one's place among the classes


class Examples(Task):
    """A task whose trials are batches of examples, of which a share is kept for validation."""

    worst: ClassVar = {"accuracy": 0.0, "linear_accuracy": 0.0, "validation_accuracy": 0.0}
    _chunk = 100  # examples scored at once

    def __init__(self, validation: float, batch_size: int, seed: int | None) -> None:
        super().__init__(seed)
        require_count("batch_size", batch_size)
        if not 0 < validation < 1:
            raise InputError(f"validation is {validation}; give a share between 0 and 1.")
        self.validation, self.batch_size = validation, batch_size
        self._saved: dict[str, Any] = {}
        self._trials: dict[str, dict[str, Trial]] = {}

    @cached_property
    def classes(self) -> list[Any]:
        """The labels, in the order of the outputs."""
        return self._saved["classes"] if "classes" in self._saved else self._find_classes()

    @abc.abstractmethod
    def class_scores(self, run: Run) -> Tensor:
        """Return a row for each item of a run, with a score for each of the `classes`."""

    def choices(self, run: Run) -> Tensor:
        """Return the answer for each item of a run, as a place in `classes`."""
        return self.class_scores(run).argmax(1)

    def steps_per_epoch(self) -> int:
        return max(1, len(self.split("train")[1]) // self.batch_size)

    def trial(self, step: int) -> Trial:
        return self._examples(*self._batch(step))

    def trials(self, split: str) -> dict[str, Trial]:
        if split not in self._trials:
            chunks = zip(*(part.split(self._chunk) for part in self.split(split)), strict=True)
            parts = (part for chunk in chunks for part in self._examples(*chunk).each_part)
            self._trials[split] = {f"{split} {k}": part for k, part in enumerate(parts)}
        return self._trials[split]

    def score(self, system: System, run: Runner, split: str) -> Scores:
        wanted, cost, answers = self.split(split)[1], 0.0, []
        for trial in self.trials(split).values():
            answers.append(self._answers(result := run(trial)))
            cost += float(result.cost) * trial.batch / len(wanted)
        scores = {**self._metrics(torch.cat(answers), wanted), "cost": cost}
        if split != "test":
            return scores
        if not self._has_test:
            return {f"validation_{name}": value for name, value in scores.items()}
        return scores if self._baseline is None else {**scores, "linear_accuracy": self._baseline}

    def split(self, split: str) -> Split:
        """Return the examples of "train", "val" or "test", and each one's place in `classes`."""
        try:
            return self._splits.get(split, self._splits["val"])
        except MissingDataError:
            if split == "test" and self._saved.get("test") is not None:
                return self._saved["test"]
            raise

    def decisions(self, run: Run) -> dict[str, list[Any]]:
        return (
            {"class": [self.classes[k] for k in self.choices(run).tolist()]} if self.classes else {}
        )

    def state_dict(self) -> dict[str, Any]:
        """Keep the classes, and the test examples if they are small: `test` then needs no file."""
        test = self.split("test")
        kept = test if test[0].nbytes <= KEPT_BYTES else None
        return {
            "classes": self.classes,
            "test": kept,
            "baseline": self._baseline,
            "has_test": self._has_test,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved, self._trials = state_dict, {}
        for stale in ("classes", "_splits", "_baseline"):
            vars(self).pop(stale, None)

    def _kept(self, kind: type, arguments: dict[str, Any], **state: Any) -> dict[str, Any] | None:
        """`_without_data`, for a task of this kind; None for a subclass of the user's."""
        if not type(self).__module__.startswith("dynlearn."):
            return None
        state |= {"classes": self.classes}
        return {"kind": kind.__name__, "arguments": arguments, "state": state}

    @abc.abstractmethod
    def _load(self) -> dict[str, Labelled]:
        """Read the part "train", and any "test"."""

    @abc.abstractmethod
    def _examples(self, x: Tensor, y: Tensor | None) -> Trial:
        """Make a trial of these examples. Without answers it has no target."""

    def _find_classes(self) -> list[Any]:
        if len(found := np.unique(self._parts["train"][1]).tolist()) < 2:
            raise InputError("All examples have one label; give two classes or more.")
        return found

    def _batch(self, step: int) -> Split:
        x, y = self.split("train")
        rows = torch.tensor(minibatch(self, len(y), min(self.batch_size, len(y)), step))
        return x.index_select(0, rows), y.index_select(0, rows)

    def _answers(self, run: Run) -> Tensor:
        return self.choices(run)

    def _metrics(self, answers: Tensor, wanted: Tensor) -> Scores:
        return {"accuracy": float((answers == wanted).double().mean())}

    def _as_tensors(self, x: np.ndarray, y: np.ndarray) -> Split:
        places = {label: k for k, label in enumerate(self.classes)}
        if unknown := sorted({*y.tolist()} - places.keys()):
            raise InputError(f"The label {unknown[0]!r} is not among those that train; drop it.")
        return as_examples(x), torch.tensor([places[k] for k in y.tolist()])

    @cached_property
    def _parts(self) -> dict[str, Labelled]:
        return self._load()

    @cached_property
    def _splits(self) -> dict[str, Split]:
        splits = {name: self._as_tensors(*part) for name, part in self._parts.items()}
        x, y = splits["train"]
        if len(y) < 2:
            raise InputError("There is one example; give enough to train and to validate.")
        order = torch.from_numpy(self.random(1).permutation(len(y)))
        count = min(max(1, round(self.validation * len(y))), len(y) - 1)
        parts = {"val": order[:count], "train": order[count:]}
        splits |= {name: (x[rows], y[rows]) for name, rows in parts.items()}
        return {
            name: part if name == "train" else self._in_order(part) for name, part in splits.items()
        }

    def _in_order(self, examples: Split) -> Split:
        """The examples in the order in which their trials have them."""
        return examples

    @property
    def _has_test(self) -> bool:
        try:
            return "test" in self._splits
        except MissingDataError:
            return self._saved.get("has_test", self._saved["baseline"] is not None)

    @cached_property
    def _baseline(self) -> float | None:
        """The test accuracy of ridge regression. It is None without test examples, or classes."""
        try:
            if "test" not in self._splits or not self.classes:
                return None
        except MissingDataError:
            return self._saved["baseline"]
        (train, labels), (test, wanted) = self._splits["train"], self._splits["test"]
        train, test = map(self._for_baseline, (train, test))
        size = train.std().clamp(min=1e-300)
        return float(
            (linear_classifier(train / size, labels, test / size) == wanted).double().mean()
        )

    def _for_baseline(self, x: Tensor) -> Tensor:
        step = -(-x[0].numel() // 2000)  # the regression's cost grows as the cube of this
        return x[:, ::step].flatten(1).double()


def as_examples(x: np.ndarray) -> Tensor:
    """A copy in float64. Bytes, as in images, stay bytes until a batch is drawn."""
    return torch.from_numpy(np.array(x, np.uint8 if x.dtype == np.uint8 else np.float64, order="C"))
