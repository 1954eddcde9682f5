"""From a recording to a few slow signals that can drive a network."""

import abc
import contextlib
import functools
import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from dynlearn._files import atomic_write, cache_folder
from dynlearn.datasets import read_sound
from dynlearn.datasets.sound import import_torchaudio
from dynlearn.errors import InputError, require_positive

RATE = 48_000
FRAME_TIMES = torch.arange(51, dtype=torch.float64) * 0.02


class Features(abc.ABC):
    """Turns one second of sound at 48 kHz into (51, bands): a frame every 20 ms from t = 0."""

    _version: ClassVar[int] = 1  # part of the cache's key

    @property
    @abc.abstractmethod
    def highest(self) -> float:
        """The highest frequency that is used, in Hz."""

    @abc.abstractmethod
    def __call__(self, second: Tensor) -> Tensor: ...

    def of_file(self, path: Path) -> Tensor:
        """The features of a file's first second, whatever its rate; shorter ones are padded."""
        waveform, rate = read_sound(path)
        if rate < 2 * self.highest:
            warnings.warn(
                f"Recordings at {rate} Hz hold nothing above {rate / 2:g} Hz, but the bands reach "
                f"{self.highest:g} Hz; use recordings at a higher rate, or lower bands.",
                stacklevel=2,
            )
        if waveform.shape[-1] > 1.001 * rate:
            warnings.warn(f"Only the first second of {path.name} is used; trim it.", stacklevel=2)
        sound = waveform[0, :rate].double()
        if not sound.any():
            raise InputError(f"{path} is silent; replace it, or take it out of the folder.")
        if rate != RATE:
            sound = _resampler(rate)(sound)
        return self(torch.nn.functional.pad(sound, (0, RATE - len(sound)))).float()


@dataclass(frozen=True)
class Bands(Features):
    """Magnitudes at a few frequencies of a 256-point Hann spectrogram, over their joint RMS.

    Args:
        frequencies: In Hz; each goes to the nearest multiple of 187.5.
        smoothing: The SD, in seconds, of the Gaussian that smooths them onto the frames.
        exponent: The power to which the magnitudes are raised; below 1 it compresses them.
        centre: Shift each utterance so that the centre of its energy in these bands falls at this
            time. By default it stays where it was recorded.
    """

    frequencies: Sequence[float] = (187.5, 375.0, 562.5)
    smoothing: float = 0.01
    exponent: float = 1.0
    centre: float | None = None

    def __post_init__(self) -> None:
        require_positive("smoothing", self.smoothing)
        require_positive("exponent", self.exponent)
        if not self.frequencies or not all(0 <= f <= RATE / 2 for f in self.frequencies):
            raise InputError(f"Give one or more frequencies between 0 and {RATE // 2} Hz.")

    @property
    def highest(self) -> float:
        return max(self.frequencies)

    def __call__(self, second: Tensor) -> Tensor:
        bins = [round(frequency * 256 / RATE) for frequency in self.frequencies]
        magnitudes = _transform("Spectrogram", n_fft=256, hop_length=120, power=1)(second)[bins].T
        times = torch.arange(len(magnitudes), dtype=torch.float64) * 120 / RATE
        if self.centre is not None:
            energy = magnitudes.square().sum(1)
            times = times + self.centre - (energy * times).sum() / energy.sum()
        kernel = torch.exp(-0.5 * ((FRAME_TIMES[:, None] - times) / self.smoothing) ** 2)
        frames = (kernel @ magnitudes) ** self.exponent
        return frames / frames.square().mean().sqrt()


@dataclass(frozen=True)
class LogMel(Features):
    """log(power / its mean over the utterance + floor) in mel bands, from a 1,024-point FFT."""

    bands: int = 16
    low: float = 100.0
    high: float = 8000.0
    floor: float = 0.01

    def __post_init__(self) -> None:
        for name in ("bands", "floor"):
            require_positive(name, getattr(self, name))
        if not 0 <= self.low < self.high <= RATE / 2:
            raise InputError(f"The mel bands need 0 <= low < high <= {RATE // 2} Hz.")

    @property
    def highest(self) -> float:
        return self.high

    def __call__(self, second: Tensor) -> Tensor:
        mel = {"n_mels": self.bands, "f_min": self.low, "f_max": self.high}
        power = _transform("MelSpectrogram", sample_rate=RATE, n_fft=1024, hop_length=960, **mel)(
            second
        )
        return torch.log(power / power.mean() + self.floor).T


def cached_features(features: Features, paths: Sequence[Path]) -> Tensor:
    """(files, frames, bands). One recording is in memory at a time, and the result is cached."""
    if type(features) not in (Bands, LogMel):  # nothing tells when a user's code has changed
        return torch.stack([features.of_file(path) for path in paths])
    files = [(str(path), (stat := path.stat()).st_size, stat.st_mtime_ns) for path in paths]
    key = hashlib.sha256(repr((features, features._version, files)).encode()).hexdigest()[:32]
    entry = cache_folder() / "features" / f"{key}.pt"
    with contextlib.suppress(Exception):  # absent or damaged: make it again
        stored, digest = torch.load(entry, weights_only=True)
        if digest == _digest(stored):
            return stored
    stored = torch.stack([features.of_file(path) for path in paths])
    with contextlib.suppress(OSError), atomic_write(entry) as file:
        torch.save((stored, _digest(stored)), file)
    return stored


def _digest(features: Tensor) -> str:
    return hashlib.sha256(features.numpy().tobytes()).hexdigest()


@functools.cache
def _transform(name: str, **settings: Any) -> torch.nn.Module:
    return getattr(import_torchaudio().transforms, name)(**settings).double()


def _resampler(rate: int) -> torch.nn.Module:
    return _transform("Resample", orig_freq=rate, new_freq=RATE, lowpass_filter_width=32)
