"""Data sets, as plain torch Datasets."""

from dynlearn.datasets.audiomnist import (
    AudioMNIST,
    Recording,
    SpeakerInfo,
    collate_clips,
    fold_speakers,
)
from dynlearn.datasets.mnist1d import MNIST1D
from dynlearn.datasets.pieces import read_pieces
from dynlearn.datasets.sound import read_sound
from dynlearn.datasets.tables import Table, TimeSeriesTables, read_table
from dynlearn.datasets.tanks import cascaded_tanks

__all__ = [
    "MNIST1D",
    "AudioMNIST",
    "Recording",
    "SpeakerInfo",
    "Table",
    "TimeSeriesTables",
    "cascaded_tanks",
    "collate_clips",
    "fold_speakers",
    "read_pieces",
    "read_sound",
    "read_table",
]
