"""Reading sound files, and refusing those that cannot be trusted."""

import os
import re
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from dynlearn.errors import InputError, MissingDataError, TooLargeError

MAX_SECONDS = 600
# A header can claim any rate and any number of channels, so seconds alone do not bound memory.
MAX_SAMPLES = MAX_SECONDS * 192_000 * 2

# A program that writes sound to a pipe cannot go back to fill in the size. It leaves
# 0xFFFFFFFF or a number near 2 GiB, and no file within the limits above is that large.
_PLACEHOLDER_SIZE = 0x7F00_0000
# libsndfile reads a file that is cut short without an error, but notes the sizes in its log.
_SIZES = re.compile(r"(?:data|SSND|BODY|riff|Riff size|Data Size) *: (\d+) \(should be (\d+)\)")
_UNKNOWN_FRAMES = 2**63 - 1
_REPLACE = "Replace it with a good copy, or delete it and download it again."


def read_sound(path: str | os.PathLike[str]) -> tuple[Tensor, int]:
    """Read a sound file. Its channels are averaged, and one longer than 600 s is refused.

    Returns:
        A float32 waveform of shape (1, samples), with full scale at 1, and its rate in Hz.
    """
    with _open(Path(path)) as sound:
        _require_usable_length(sound, path)
        try:
            samples = sound.read(sound.frames, dtype="float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise InputError(f"{path} is truncated or damaged. {_REPLACE}") from error
        # The length in the header of a lossy format is only an estimate.
        if len(samples) == 0 or (sound.format == "FLAC" and len(samples) < sound.frames):
            raise InputError(f"{path} is truncated or damaged. {_REPLACE}")
        rate = sound.samplerate
    if not np.isfinite(samples).all():
        raise InputError(f"{path} holds samples that are not finite. {_REPLACE}")
    samples /= samples.shape[1]  # Before the sum, which could otherwise overflow.
    return torch.from_numpy(samples.sum(axis=1)).unsqueeze(0), rate


def read_sample_rate(path: str | os.PathLike[str]) -> int:
    """Return the rate in Hz without decoding the sound."""
    with _open(Path(path)) as sound:
        return sound.samplerate


def _open(path: Path) -> soundfile.SoundFile:
    try:
        if not path.exists():
            raise MissingDataError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{path} is not a file. Give the path of a WAV or FLAC file.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. {_REPLACE}")
        path.open("rb").close()
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    try:
        # As text, soundfile cannot encode the Latin-1 accents that old archives leave in names.
        return soundfile.SoundFile(path if os.name == "nt" else os.fsencode(path))
    except (soundfile.SoundFileError, TypeError) as error:  # TypeError: a headerless .raw file.
        raise InputError(f"{path} is not a readable WAV or FLAC file. {_REPLACE}") from error


def _require_usable_length(sound: soundfile.SoundFile, path: str | os.PathLike[str]) -> None:
    for promised, present in _SIZES.findall(sound.extra_info):
        if int(present) < int(promised) < _PLACEHOLDER_SIZE:
            raise InputError(
                f"{path} is truncated: its header promises {promised} bytes of sound "
                f"and {present} follow. {_REPLACE}"
            )
    if sound.frames == 0:
        raise InputError(f"{path} is empty: it has a header and no sound. {_REPLACE}")
    if sound.frames == _UNKNOWN_FRAMES:
        raise InputError(f"{path} does not state its length. Convert it to WAV.")
    seconds = sound.frames / sound.samplerate
    if seconds > MAX_SECONDS:
        raise TooLargeError(
            f"{path} lasts {seconds:.1f} s and the limit is {MAX_SECONDS} s. "
            "Cut it into shorter files."
        )
    if sound.frames * sound.channels > MAX_SAMPLES:
        raise TooLargeError(
            f"{path} holds {sound.frames * sound.channels:,} samples and the limit is "
            f"{MAX_SAMPLES:,}. Cut it, resample it or mix it down."
        )
