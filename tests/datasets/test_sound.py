import os
import struct
import subprocess
import sys
import wave

import numpy as np
import pytest
import soundfile
import torch

from dynlearn.datasets.sound import read_sound
from dynlearn.errors import DynlearnError, InputError, MissingDataError, TooLargeError
from dynlearn.tasks.features import import_torchaudio

TONE = 0.5 * np.sin(np.arange(20000) / 7)


def wav(samples, *, rate=8000, size=None, before_data=b""):
    """A 16-bit mono WAV built without soundfile, whose header may give any `size`."""
    data = np.asarray(samples, "<i2").tobytes()
    size = len(data) if size is None else size
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, rate, 2 * rate, 2, 16)
    total = min(36 + len(before_data) + size, 0xFFFFFFFF)
    start = struct.pack("<4sI4s", b"RIFF", total, b"WAVE")
    return start + layout + before_data + struct.pack("<4sI", b"data", size) + data


def refusal(path, kind=InputError):
    with pytest.raises(kind) as caught:
        read_sound(path)
    message = str(caught.value)
    assert str(path) in message
    assert "\n" not in message
    return message.replace(str(path), "")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "zéro un.wav"


def test_full_scale_is_one_and_the_level_is_left_alone(path):
    path.write_bytes(wav([0, 8192, -32768, 1], rate=44100))
    waveform, rate = read_sound(path)
    assert (rate, waveform.dtype) == (44100, torch.float32)
    assert waveform.tolist() == [[0, 0.25, -1, 2**-15]]


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems refuse such names.")
def test_a_name_that_is_not_utf8_is_read(tmp_path):
    path = tmp_path / os.fsdecode("zéro.wav".encode("latin-1"))
    path.write_bytes(wav([8192]))
    assert read_sound(path)[0].tolist() == [[0.25]]


def test_stereo_is_averaged(path):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 2, 8000, 0, "NONE", ""))
        file.writeframes(struct.pack("<4h", 16384, 0, 8192, -8192))
    assert read_sound(path)[0].tolist() == [[0.25, 0]]


ENCODINGS = [
    {"format": "WAV", "subtype": "PCM_24"},
    {"format": "WAV", "subtype": "PCM_24", "endian": "BIG"},
    {"format": "WAVEX", "subtype": "PCM_32"},
    {"format": "WAV", "subtype": "FLOAT"},
    {"format": "FLAC", "subtype": "PCM_24"},
]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_finer_encodings_keep_their_precision(path, encoding):
    soundfile.write(path, TONE, 8000, **encoding)
    np.testing.assert_allclose(read_sound(path)[0][0], TONE, atol=3e-7)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_file_cut_short_is_refused(path, encoding):
    soundfile.write(path, TONE, 8000, **encoding)
    path.write_bytes(path.read_bytes()[:-100])
    assert "truncated" in refusal(path)


@pytest.mark.parametrize("kind", ["RF64", "W64", "AIFF", "AU", "SVX"])
@pytest.mark.parametrize("lost", [2, 25000])
def test_other_containers_are_read_whole_and_refused_when_cut(path, kind, lost):
    soundfile.write(path, TONE, 8000, "PCM_16", format=kind)
    np.testing.assert_allclose(read_sound(path)[0][0], TONE, atol=2**-15)
    path.write_bytes(path.read_bytes()[:-lost])
    assert "truncated" in refusal(path)


def test_truncation_is_seen_behind_a_chunk_of_odd_size(path):
    content = wav(range(100), before_data=b"note\x03\0\0\0abc\0")
    path.write_bytes(content)
    assert read_sound(path)[0].shape == (1, 100)
    path.write_bytes(content[:-2])
    assert "promises 200 bytes of sound and 198 follow" in refusal(path)


@pytest.mark.parametrize("size", [0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000])
def test_a_streamed_wav_is_read_to_its_end(path, size):
    path.write_bytes(wav(range(100), size=size))
    assert (read_sound(path)[0] * 32768).tolist() == [list(range(100))]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (wav([]), "is empty"),
        (wav([1, 2])[:30], "not a readable"),
        (wav([1, 2], rate=0), "not a readable"),
        (b"<html>Sign in to this network</html>", "not a readable"),
    ],
    ids=["no bytes", "no samples", "half a header", "no rate", "web page"],
)
def test_what_is_not_sound_is_refused_with_a_remedy(path, content, cause):
    path.write_bytes(content)
    message = refusal(path)
    assert cause in message
    assert "Replace it" in message


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_samples_that_are_not_finite_are_refused(path, value):
    soundfile.write(path, [0.0, value], 8000, "FLOAT")
    assert "not finite" in refusal(path)


def test_a_missing_file_and_a_folder_are_told_apart(path):
    assert "does not exist" in refusal(path, MissingDataError)
    path.mkdir()
    assert "not a file" in refusal(path)


def test_ten_minutes_are_read_and_more_is_refused_without_decoding(path, monkeypatch):
    path.write_bytes(wav(np.zeros(6000), rate=10))
    assert read_sound(path)[0].shape == (1, 6000)
    path.write_bytes(wav(np.zeros(6001), rate=10))
    monkeypatch.delattr(soundfile.SoundFile, "read")
    assert "limit is 600 s" in refusal(path, TooLargeError)


@pytest.mark.parametrize(
    ("frames", "kind", "cause"),
    [(0, InputError, "does not state its length"), (10**8, TooLargeError, "800,000,000 samples")],
)
def test_a_flac_header_cannot_claim_unbounded_memory(path, frames, kind, cause):
    soundfile.write(path, np.zeros((100, 8)), 192000, format="FLAC")
    content = path.read_bytes()
    path.write_bytes(content[:22] + frames.to_bytes(4, "big") + content[26:])
    assert cause in refusal(path, kind)


@pytest.fixture
def fake_torchaudio(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "torchaudio", None)  # So that it is restored afterwards.
    del sys.modules["torchaudio"]
    return tmp_path / "torchaudio.py"


def test_a_working_torchaudio_is_returned(fake_torchaudio):
    fake_torchaudio.write_text("works = True")
    assert import_torchaudio().works


@pytest.mark.parametrize("kind", ["ImportError", "OSError", "RuntimeError"])
def test_a_broken_torchaudio_is_explained_in_one_line(fake_torchaudio, kind):
    fake_torchaudio.write_text(f"raise {kind}('libc10_cuda.so:\\n not found')")
    with pytest.raises(DynlearnError, match=r"libc10_cuda.so: not found.*pip install"):
        import_torchaudio()


@pytest.mark.slow
def test_importing_datasets_leaves_the_heavy_libraries_alone():
    code = "import sys, dynlearn.datasets; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torchaudio", "lightning", "matplotlib", "pandas"} & set(loaded)
