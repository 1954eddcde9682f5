"""Data sets, as plain torch Datasets."""

from dynlearn.datasets.audiomnist import AudioMNIST, Recording, SpeakerInfo, fold_speakers
from dynlearn.datasets.sound import read_sound
from dynlearn.datasets.tables import TimeSeriesTables, read_table

__all__ = [
    "AudioMNIST",
    "Recording",
    "SpeakerInfo",
    "TimeSeriesTables",
    "fold_speakers",
    "read_sound",
    "read_table",
]
