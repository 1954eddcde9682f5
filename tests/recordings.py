"""Recordings for tests: generated ones anywhere, and real ones where the user has them."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile


def utterance(speaker, digit, repetition, rate=48000):
    """A quiet vowel-like sound, as 16-bit samples that depend on the arguments alone.

    The digit sets the pitch, the glide of one formant and when the sound is loudest. Zero alone
    has two syllables.
    """
    rng = np.random.default_rng([speaker, digit, repetition])
    samples = int(rate * rng.uniform(0.5, 0.9))
    u = np.linspace(0, 1, samples, dtype=np.float32)

    pitch = (110 + 14 * digit + speaker / 2) * rng.uniform(0.96, 1.04) * (1.08 - 0.16 * u)
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    glide = (-1) ** digit * 0.6 * (u - 0.5)
    formant = (450 + 170 * (7 * digit % 10)) * rng.uniform(0.95, 1.05) * (1 + glide)
    voice = sum(
        (0.4 / k + np.exp(-(((k * pitch - formant) / 250) ** 2))) * np.sin(k * phase)
        for k in range(1, 13)
        if k * pitch[0] < rate / 2
    )
    loudest = 0.3 + 0.04 * (3 * digit % 10) + rng.uniform(-0.03, 0.03)
    syllables = [loudest, loudest + 0.45] if digit == 0 else [loudest]
    sound = voice * sum(np.exp(-(((u - peak) / 0.18) ** 2)) for peak in syllables)
    sound *= rng.uniform(400, 1200) / np.abs(sound).max()
    return np.round(sound + rng.normal(0, 2, samples)).astype(np.int16)


def write_corpus(root, speakers, digits, repetitions, rate=48000):
    """Write `root/data/NN/D_NN_R.wav` and return `root`. `repetitions` may be a count."""
    if isinstance(repetitions, int):
        repetitions = range(repetitions)
    for speaker, digit, repetition in itertools.product(map(int, speakers), digits, repetitions):
        path = Path(root, "data", f"{speaker:02d}", f"{digit}_{speaker:02d}_{repetition}.wav")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:  # Given a path, soundfile would sync each file to disk.
            soundfile.write(file, utterance(speaker, digit, repetition, rate), rate, "PCM_16")
    return Path(root)


def real_root():
    """The folder of real recordings named by DYNLEARN_AUDIOMNIST; skips the test if unset."""
    folder = os.environ.get("DYNLEARN_AUDIOMNIST")
    if not folder:
        pytest.skip("Set DYNLEARN_AUDIOMNIST to a folder of AudioMNIST recordings.")
    return Path(folder).expanduser()
