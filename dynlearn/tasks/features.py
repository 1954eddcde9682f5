"""From a recording to a few slow signals that can drive a network."""

import abc
import contextlib
import functools
import hashlib
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

import torch
from torch import Tensor

from dynlearn._files import atomic_write, cache_folder
from dynlearn.datasets import read_sound
from dynlearn.errors import DynlearnError, InputError, require_positive

RATE = 48_000
FRAME_TIMES = torch.arange(51, dtype=torch.float64) * 0.02
_NEGLIGIBLE = 0.01  # of a recording's energy


class Features(abc.ABC):
    """The base of the features, which turn a recording into a few slow signals."""

    _version: ClassVar[int] = 2  # part of the cache's key

    @property
    @abc.abstractmethod
    def highest(self) -> float:
        """The highest frequency that is used, in Hz."""

    @abc.abstractmethod
    def __call__(self, second: Tensor) -> Tensor:
        """Turn one second of sound, 48,000 samples, into features of shape (51, bands).

        There is a frame every 20 ms, from t = 0.
        """

    def of_file(self, path: Path) -> Tensor:
        """Return the features of a file's first second, at any rate. A shorter file is padded."""
        waveform, rate = read_sound(path)
        if rate < 2 * self.highest:
            raise InputError(
                f"{path}, at {rate} Hz, holds nothing above {rate / 2:g} Hz, but the bands reach "
                f"{self.highest:g} Hz; use recordings at a higher rate, or lower bands."
            )
        sound = waveform[0, :rate].double()
        if not sound.any():
            raise InputError(
                f"The first second of {path} is silent; trim it, replace it, or take it out."
            )
        power = (waveform[0].double() - waveform.mean()).square()
        if power[rate:].sum() > _NEGLIGIBLE * power.sum():
            raise InputError(
                f"The sound in {path} goes on after its first second, where the features end; "
                "trim it to the second that has the word."
            )
        second = torch.nn.functional.pad(sound, (0, rate - len(sound)))
        if rate != RATE:
            # By its Fourier series: torchaudio's filter bank takes gigabytes at a rate like 44,101.
            second = torch.fft.irfft(torch.fft.rfft(second, norm="forward"), RATE, norm="forward")
        return self(second).float()


@dataclass(frozen=True)
class Bands(Features):
    """The default features: a spectrogram's magnitudes at a few frequencies.

    The spectrogram has a 256-point Hann window, and the magnitudes are divided by their joint RMS.

    Args:
        frequencies: In Hz; each goes to the nearest multiple of 187.5.
        smoothing: The SD, in seconds, of the Gaussian that smooths them onto the frames.
        exponent: The power to which the magnitudes are raised; below 1 it compresses them.
        centre: Shift each utterance so that the centre of its energy in these bands falls at this
            time. By default it stays where it was recorded.
        equalise: Bring each band to unit RMS on its own. Their shapes in time are then all that is
            left, and not their balance, which varies from one utterance to the next.
    """

    frequencies: Sequence[float] = (187.5, 375.0, 562.5)
    smoothing: float = 0.01
    exponent: float = 1.0
    centre: float | None = None
    equalise: bool = False

    def __post_init__(self) -> None:
        require_positive("smoothing", self.smoothing)
        require_positive("exponent", self.exponent)
        if self.centre is not None and not 0 <= self.centre <= 1:
            raise InputError(f"centre is {self.centre}; give a time between 0 and 1 s.")
        if not self.frequencies or not all(0 <= f <= RATE / 2 for f in self.frequencies):
            raise InputError(f"Give one or more frequencies between 0 and {RATE // 2} Hz.")

    @property
    def highest(self) -> float:
        return max(self.frequencies)

    def __call__(self, second: Tensor) -> Tensor:
        _require_one_axis(second)
        bins = [round(frequency * 256 / RATE) for frequency in self.frequencies]
        magnitudes = _transform("Spectrogram", n_fft=256, hop_length=120, power=1)(second)[bins].T
        times = torch.arange(len(magnitudes), dtype=torch.float64) * 120 / RATE
        if self.centre is not None:
            energy = magnitudes.square().sum(1)
            times = times + self.centre - (energy * times).sum() / energy.sum()
        kernel = torch.exp(-0.5 * ((FRAME_TIMES[:, None] - times) / self.smoothing) ** 2)
        frames = (kernel @ magnitudes) ** self.exponent
        if self.equalise:
            frames = frames / frames.square().mean(0).sqrt().clamp(min=1e-300)
        return frames / frames.square().mean().sqrt()


@dataclass(frozen=True)
class LogMel(Features):
    """Features that are the log power in mel bands, from a 1,024-point FFT.

        log(power / its mean over the utterance + floor)

    Args:
        bands: The number of bands.
        low: The lowest frequency, in Hz.
        high: The highest frequency, in Hz.
        floor: Keeps the logarithm of silence finite.
    """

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
        _require_one_axis(second)
        mel = {"n_mels": self.bands, "f_min": self.low, "f_max": self.high}
        power = _transform("MelSpectrogram", sample_rate=RATE, n_fft=1024, hop_length=960, **mel)(
            second
        )
        return torch.log(power / power.mean() + self.floor).T


def cached_features(features: Features, paths: Sequence[Path]) -> Tensor:
    """Return the files' features, of shape (files, frames, bands), from the cache if possible."""
    if type(features) not in (Bands, LogMel):  # nothing tells when a user's code has changed
        return torch.stack([features.of_file(path) for path in paths])
    stats = ((str(path), path.stat()) for path in paths)
    files = [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]
    key = hashlib.sha256(repr((features, features._version, files)).encode()).hexdigest()[:32]
    entry = cache_folder() / "features" / f"{key}.pt"
    try:
        stored, digest = torch.load(entry, weights_only=True)
        whole = digest == _digest(stored)
    except Exception:  # absent, or damaged in any way
        whole = False
    if not whole:
        stored = torch.stack([features.of_file(path) for path in paths])
        # On a full disk torch.save raises RuntimeError.
        with contextlib.suppress(OSError, RuntimeError), atomic_write(entry) as file:
            torch.save((stored, _digest(stored)), file)
    return stored


def _require_one_axis(second: Tensor) -> None:
    if second.ndim != 1:
        raise InputError(
            f"Features take ({RATE},) samples at {RATE} Hz, not shape {tuple(second.shape)}, and "
            "a waveform does not tell its rate. Give them to AudioMNIST as the whole transform, "
            "or call .of_file(path)."
        )


def _digest(features: Tensor) -> str:
    return hashlib.sha256(features.numpy().tobytes()).hexdigest()


def import_torchaudio() -> ModuleType:
    """Import torchaudio when it is first needed, so that all else works without it."""
    try:
        return importlib.import_module("torchaudio")
    except Exception as error:  # A build for another torch can fail in almost any way.
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise DynlearnError(
            f"torchaudio cannot be imported beside torch {torch.__version__} ({cause}). "
            "Install the two together, both as CPU builds or both for the same CUDA: "
            "pip install --force-reinstall torch torchaudio"
        ) from error


@functools.cache
def _transform(name: str, **settings: Any) -> torch.nn.Module:
    return getattr(import_torchaudio().transforms, name)(**settings).double()
