"""Telling spoken digits apart, on AudioMNIST."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from dynlearn.errors import InputError, MissingDataError, require_positive
from dynlearn.learning.scores import mean_cost
from dynlearn.learning.simulate import Run
from dynlearn.signals import Sampled
from dynlearn.systems import System
from dynlearn.tasks.answers import is_file, with_labels
from dynlearn.tasks.baselines import linear_classifier, nearest_centroid
from dynlearn.tasks.digit_splits import SUBSETS, DigitSplits, Split
from dynlearn.tasks.features import FRAME_TIMES, Bands, Features
from dynlearn.tasks.jitter import Jitter
from dynlearn.tasks.task import KEPT_BYTES, Runner, Scores, minibatch
from dynlearn.trial import Force, Target, Trial

_CHUNK = 256  # utterances scored at once
_VARIANTS = 64  # of a jittered training set, played in turn


@dataclass(frozen=True, eq=False)
class Utterances(Trial):
    """A trial that also unpacks as `features, labels`, for models that are not dynamical systems.

    `features` is standardised float32 of shape (batch, frames, bands); `labels` index `digits`.
    """

    features: Any = None
    labels: Any = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.features, self.labels))

    def to(self, *args: Any, **kwargs: Any) -> Trial:
        device = self.labels.to(*args, **kwargs).device
        if device == self.labels.device:
            return self
        return self.replace(features=self.features.to(device), labels=self.labels.to(device))


class AudioMNISTDataModule(DigitSplits):
    """Tell spoken digits apart, on the AudioMNIST recordings.

    The features of an utterance push the first nodes, and each digit has one of the last nodes. At
    the time `read_at`, the spoken digit's node should be at +1 and the other digits' at -1.

    Metric: `accuracy`. The test split adds the number of `utterances`, and the accuracies of two
    plain classifiers on the same features up to `read_at`: `baseline_accuracy` (nearest centroid)
    and `linear_accuracy` (ridge regression).

    Args:
        root: The folder with the recordings.
        speaker: One speaker, a list to pool, or null for all that are present.
        digits: The digits to tell apart.
        download: Fetch the recordings that are missing.
        train_repetitions: How many utterances of each digit and speaker train; the rest test.
        held_out: Test on this speaker instead, and train on everything by the rest of `speaker`.
        fold: Use one of the authors' five splits by speaker instead. It needs the whole corpus,
            unless a list in `speaker` narrows it.
        features: By default the paper's three bands.
        jitter: Random changes to the training features; by default none.
        gain: The force for one standard deviation of a feature.
        batch_size: Utterances in each update; by default all the training ones.
        read_at: When the outputs are read.
        duration: The length of a run; the nudge acts between `read_at` and this.
        seed: Draws the training utterances and orders the batches.
    """

    worst: ClassVar = {"accuracy": 0.0, "baseline_accuracy": 0.0, "linear_accuracy": 0.0}
    path_arguments = ("root",)

    def __init__(
        self,
        root: str = "datasets/AudioMNIST",
        speaker: int | list[int] | None = 12,
        digits: Sequence[int] = (0, 1),
        download: bool = False,
        train_repetitions: int = 2,
        held_out: int | None = None,
        fold: int | None = None,
        features: Features | None = None,
        jitter: Jitter | None = None,
        gain: float = 400.0,
        batch_size: int | None = None,
        read_at: float = 0.7,
        duration: float = 0.74,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        require_positive("train_repetitions", train_repetitions)
        if batch_size is not None:
            require_positive("batch_size", batch_size)
        if len({*digits}) < max(2, len(digits)):
            raise InputError(f"digits is {list(digits)}; name two or more, each once.")
        if not 0 < read_at <= duration:
            raise InputError(f"read_at is {read_at}; give a time in the run, 0 to {duration}.")
        if fold is not None and held_out is not None:
            raise InputError("fold and held_out are two ways to split; give one of them.")
        self.root, self.speaker, self.digits, self.download = root, speaker, list(digits), download
        self.train_repetitions, self.held_out, self.fold = train_repetitions, held_out, fold
        self.features, self.gain, self.batch_size = features or Bands(), gain, batch_size
        self.read_at, self.duration, self.jitter = read_at, duration, jitter
        self.cycle = None if batch_size else _VARIANTS if jitter else 1
        self._cycled: dict[int, Trial] = {}
        self.speakers = []
        self._saved: dict[str, Any] = {}
        self._trials: dict[str, dict[str, Trial]] = {}

    def bind(self, system: System, run: Runner) -> None:
        if self.nodes is None:  # any trials so far have guessed where the outputs are
            self._cycled, self._trials = {}, {}
        super().bind(system, run)

    def trial(self, step: int) -> Trial:
        if self.cycle is None:
            return self._training(step)
        if (step := step % self.cycle) not in self._cycled:
            self._cycled[step] = self._training(step)
        return self._cycled[step]

    def trials(self, split: str) -> dict[str, Trial]:
        if split not in self._trials:
            chunks = zip(*(part.split(_CHUNK) for part in self._split(split)), strict=True)
            self._trials[split] = {
                f"{split} {k}": self._utterances(*c) for k, c in enumerate(chunks)
            }
        return self._trials[split]

    def score(self, system: System, run: Runner, split: str) -> Scores:
        right = cost = 0.0
        labels = self._split(split)[1]
        for trial, wanted in zip(self.trials(split).values(), labels.split(_CHUNK), strict=True):
            result = run(trial)
            right += float((self._choice(result) == wanted).sum())
            cost += mean_cost([(trial, result)]) * len(wanted)
        scores = {"accuracy": right / len(labels), "cost": cost / len(labels)}
        if split == "test":
            scores |= {"utterances": float(len(labels)), **self._baselines}
        return scores

    def read(self, path: Path) -> Trial:
        return self._utterances(self.features.of_file(path)[None], torch.zeros(1, dtype=torch.long))

    def outputs(self) -> dict[str, int]:
        return {
            f"digit{d}": node for d, node in zip(self.digits, self._output_nodes(), strict=True)
        }

    def decisions(self, run: Run) -> dict[str, list[Any]]:
        return {"digit": [self.digits[k] for k in self._choice(run).tolist()]}

    def predict(self, run: Runner, inputs: Any, scores: bool = False) -> Any:
        """The digit of a recording, or of each in a list. The scores are the outputs."""
        files = inputs if isinstance(inputs, list | tuple) else [inputs]
        if not files or not all(map(is_file, files)):
            raise InputError("Give the path of a recording, or a list of them.")
        runs = [run(self.read(Path(file))).at(self.read_at).cpu() for file in files]
        return with_labels(self.digits, torch.cat(runs)[:, self._output_nodes()], inputs, scores)

    def steps_per_epoch(self) -> int:
        count = len(self.splits["train"][1])
        return max(1, count // (self.batch_size or count))

    def prepare_data(self) -> None:
        if self.download and not self._saved:
            for subset in [None] if self.fold is None else SUBSETS.values():
                self._recordings(subset)

    def state_dict(self) -> dict[str, Any]:
        """Keep the standardisation, and small test features, so that `test` needs no recording."""
        state = {"scaling": self._scaling, "source": self._source(), "baselines": self._baselines}
        test = self._split("test")
        return {**state, "test": test} if test[0].nbytes <= KEPT_BYTES else state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved, self._cycled, self._trials = state_dict, {}, {}
        for stale in ("_scaling", "_baselines"):
            vars(self).pop(stale, None)

    def _split(self, split: str) -> Split:
        try:
            return self.splits[split]
        except MissingDataError:
            saved = self._saved
            if split == "test" and "test" in saved and saved["source"] == self._source():
                return saved["test"]
            raise

    @cached_property
    def _scaling(self) -> tuple[Tensor, Tensor]:
        """The training set's mean time course, and its SD about that in each band."""
        if self._saved:
            return self._saved["scaling"]
        features = self.splits["train"][0]
        mean = features.mean(0)
        return mean, (features - mean).square().mean((0, 1)).sqrt().clamp(min=1e-12)

    def _standardised(self, features: Tensor) -> Tensor:
        mean, spread = self._scaling
        if features.shape[-1] != len(spread):
            raise InputError(
                f"The checkpoint was trained on {len(spread)} bands and these features have "
                f"{features.shape[-1]}; keep the features that it was trained on."
            )
        return (features - mean) / spread

    @cached_property
    def _baselines(self) -> Scores:
        if self._saved.get("source") == self._source():
            return self._saved["baselines"]
        frames = self.read_at + 1e-9 >= FRAME_TIMES
        (train, labels), (test, wanted) = self.splits["train"], self.splits["test"]
        train, test = (self._standardised(x)[:, frames].flatten(1).double() for x in (train, test))
        methods = {"baseline_accuracy": nearest_centroid, "linear_accuracy": linear_classifier}
        return {
            name: float((method(train, labels, test) == wanted).double().mean())
            for name, method in methods.items()
        }

    def _training(self, step: int) -> Trial:
        features, labels = self.splits["train"]
        if self.batch_size is not None and self.batch_size < len(labels):
            rows = torch.tensor(minibatch(self, len(labels), self.batch_size, step))
            features, labels = features.index_select(0, rows), labels.index_select(0, rows)
        if self.jitter is not None:
            features = self.jitter(features, labels, self.random(3, step))
        return self._utterances(features, labels)

    def _output_nodes(self) -> list[int]:
        bands, classes = len(self._scaling[1]), len(self.digits)
        nodes = self.nodes or bands + classes
        if nodes < bands + classes:
            raise InputError(
                f"{bands} bands and {classes} digits need {bands + classes} nodes or more, and the "
                f"system has {nodes}; make it larger."
            )
        return list(range(nodes - classes, nodes))

    def _choice(self, run: Run) -> Tensor:
        return run.at(self.read_at)[:, self._output_nodes()].argmax(1).cpu()

    def _utterances(self, features: Tensor, labels: Tensor) -> Trial:
        features = self._standardised(features)
        drive = Sampled(FRAME_TIMES, self.gain * features.transpose(0, 1))
        wanted = 2.0 * torch.nn.functional.one_hot(labels, len(self.digits)) - 1
        return Utterances(
            self.duration,
            [Force(list(range(features.shape[-1])), drive)],
            Target(self._output_nodes(), wanted, times=[self.read_at]),
            features=features,
            labels=labels,
        )
