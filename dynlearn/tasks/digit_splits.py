"""Which of AudioMNIST's recordings train, validate and test, and their features."""

import itertools
from functools import cached_property

import torch
from torch import Tensor

from dynlearn.datasets import AudioMNIST, Recording
from dynlearn.errors import InputError
from dynlearn.tasks.features import Features, cached_features
from dynlearn.tasks.task import Task

SUBSETS = {"train": "train", "val": "validation", "test": "test"}  # of a fold
_VALIDATED = 256  # training utterances at most, where there is no fold
Split = tuple[Tensor, Tensor]


class DigitSplits(Task):
    """The data of `AudioMNISTDataModule`, which sets and explains these attributes."""

    root: str
    speaker: int | list[int] | None
    digits: list[int]
    download: bool
    train_repetitions: int
    held_out: int | None
    fold: int | None
    features: Features
    speakers: list[int]  # those whose recordings have been read

    @cached_property
    def splits(self) -> dict[str, Split]:
        """Each split has raw features and labels. Without a fold, "val" is training data."""
        if self.fold is not None:
            return {key: self._load(self._recordings(name)) for key, name in SUBSETS.items()}
        recordings = self._recordings()
        features, labels = self._load(recordings)
        if self.held_out is None:
            train = self._draw_training(recordings, features)
        else:
            train = torch.tensor([each.speaker != self.held_out for each in recordings])
        if train.all() or not train.any():
            remedy = f"lower train_repetitions from {self.train_repetitions}"
            if self.held_out is not None:
                remedy = f"held_out must be one of two or more speakers; found {self.speakers}"
            raise InputError(f"The split leaves nothing to train or to test on: {remedy}.")
        rows = train.nonzero().flatten()
        val = rows[self.random(1).permutation(len(rows))[:_VALIDATED]]
        chosen = {"train": rows, "val": val, "test": ~train}
        return {name: (features[rows], labels[rows]) for name, rows in chosen.items()}

    def _source(self) -> str:
        """Spell the settings that decide the test set, apart from where the recordings lie."""
        split = self.train_repetitions, self.held_out, self.fold, self.seed
        return repr((self.speaker, self.digits, split, self.features))

    def _recordings(self, subset: str | None = None) -> list[Recording]:
        speakers = None if self.fold is not None and self.speaker == 12 else self.speaker
        if speakers is not None and self.held_out is not None:
            listed = [speakers] if isinstance(speakers, int | str) else speakers
            speakers = [*listed, self.held_out]
        recordings = AudioMNIST(
            self.root, self.download, speakers, self.digits, fold=self.fold, subset=subset
        ).recordings
        self.speakers = sorted({*self.speakers, *(each.speaker for each in recordings)})
        return recordings

    def _load(self, recordings: list[Recording]) -> Split:
        by_speaker = itertools.groupby(recordings, lambda each: each.speaker)
        parts = [cached_features(self.features, [r.path for r in own]) for _, own in by_speaker]
        return torch.cat(parts), torch.tensor([self.digits.index(r.digit) for r in recordings])

    def _draw_training(self, recordings: list[Recording], features: Tensor) -> Tensor:
        """Mark the recordings that train. Duplicates in the corpus stay on one side."""
        train = torch.zeros(len(recordings), dtype=torch.bool)
        groups = itertools.groupby(enumerate(recordings), lambda r: (r[1].speaker, r[1].digit))
        for (speaker, digit), group in groups:
            twins: dict[bytes, list[int]] = {}
            for row, _ in group:
                twins.setdefault(features[row].numpy().tobytes(), []).append(row)
            sets, wanted = list(twins.values()), self.train_repetitions
            for k in self.random(0, speaker, digit).permutation(len(sets)):
                if len(sets[k]) <= wanted:
                    train[sets[k]] = True
                    wanted -= len(sets[k])
        return train
