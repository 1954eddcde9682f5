import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from recordings import real_root, utterance
from scipy import signal

from dynlearn import DynlearnError, InputError
from dynlearn.datasets import AudioMNIST
from dynlearn.tasks import Bands, Features, LogMel, features
from dynlearn.tasks.features import cached_features

SOUND = utterance(12, 3, 0) / 32768
KINDS = [Bands(), Bands(smoothing=0.04, centre=0.3, equalise=True), LogMel()]
FRAMES = np.arange(51) * 0.02


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DYNLEARN_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def reads(monkeypatch):
    """The names of the recordings that are decoded from here on."""
    names, read = [], features.read_sound
    monkeypatch.setattr(features, "read_sound", lambda path: names.append(path.name) or read(path))
    return names


def write(name="clean.wav", sound=SOUND, rate=48000, subtype="PCM_16"):
    with Path(name).open("wb") as file:
        soundfile.write(file, sound, rate, subtype)
    return Path(name).absolute()


def distance(kind, path, clean):
    wanted = kind.of_file(clean)
    return float((kind.of_file(path) - wanted).norm() / wanted.norm())


def spectrogram(size, hop):
    """Magnitudes of SOUND, as (frames, bins), with a frame centred on every hop."""
    second = np.pad(np.pad(SOUND, (0, 48000 - len(SOUND))), size // 2, "reflect")
    frames = np.lib.stride_tricks.sliding_window_view(second, size)[::hop]
    return np.abs(np.fft.rfft(frames * signal.get_window("hann", size)))


@pytest.mark.parametrize(
    ("kind", "bins"), [(Bands(), [1, 2, 3]), (Bands([400, 2000], 0.03, exponent=0.5), [2, 11])]
)
def test_bands_are_smoothed_fourier_magnitudes_over_their_rms(kind, bins):
    window = signal.windows.gaussian(801, kind.smoothing * 400)
    smooth = signal.convolve(spectrogram(256, 120)[:, bins], window[:, None], "same", "direct")
    wanted = smooth[::8] ** kind.exponent
    wanted /= np.sqrt(np.mean(wanted**2))
    assert np.allclose(kind.of_file(write()), wanted, atol=1e-6)


def test_log_mel_is_the_power_under_triangles_on_the_mel_scale():
    mels = np.linspace(*(2595 * np.log10(1 + hertz / 700) for hertz in (100, 8000)), 18)
    corners, hertz = 700 * (10 ** (mels / 2595) - 1), np.fft.rfftfreq(1024, 1 / 48000)
    triangles = np.stack([np.interp(hertz, corners[k : k + 3], [0, 1, 0]) for k in range(16)], 1)
    power = spectrogram(1024, 960) ** 2 @ triangles
    assert np.allclose(LogMel().of_file(write()), np.log(power / power.mean() + 0.01), atol=1e-4)


@pytest.mark.parametrize("spoken", [0.15, 0.7])
def test_centring_puts_a_sound_at_the_same_time_wherever_it_was_spoken(spoken):
    t = np.arange(48000) / 48000
    burst = write(sound=0.1 * np.sin(2 * np.pi * 375 * t) * np.exp(-(((t - spoken) / 0.04) ** 2)))
    for kind, wanted in ((Bands(), spoken), (Bands(centre=0.4), 0.4)):
        level = kind.of_file(burst)[:, 1].numpy()
        assert np.average(FRAMES, weights=level) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "sound", "subtype"),
    [
        ("stereo.wav", np.stack([SOUND, SOUND], 1), "PCM_16"),
        ("one side.wav", np.stack([0 * SOUND, SOUND], 1), "PCM_16"),
        ("24 bits.wav", SOUND, "PCM_24"),
        ("float.wav", SOUND, "FLOAT"),
        ("louder.wav", 7.3 * SOUND, "FLOAT"),
        ("zéro.flac", SOUND, "PCM_16"),
        ("UPPER.WAV", SOUND, "PCM_16"),
        ("UPPER.FLAC", SOUND, "PCM_24"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_encoding_gives_the_clean_files_features(name, sound, subtype):
    path, clean = write(name, sound, subtype=subtype), write()
    assert max(distance(kind, path, clean) for kind in KINDS) < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [16000, 22050, 44100, 96000])
def test_another_rate_gives_nearly_the_clean_files_features(rate):
    path, clean = write("other.wav", signal.resample_poly(SOUND, rate, 48000), rate), write()
    assert max(distance(kind, path, clean) for kind in KINDS) < 0.01


def test_a_rate_with_no_factor_in_common_is_resampled_too():
    t = np.arange(len(SOUND) * 44101 // 48000) / 44101
    path = write("odd.wav", np.interp(t, np.arange(len(SOUND)) / 48000, SOUND), 44101)
    assert distance(Bands(), path, write()) < 0.01


@pytest.mark.parametrize("rate", [16000, 44100])
def test_real_recordings_at_another_rate_give_nearly_their_own_features(rate):
    recordings = AudioMNIST(real_root()).recordings
    for recording in recordings[:: len(recordings) // 11 + 1]:
        sound = signal.resample_poly(soundfile.read(recording.path)[0], rate, 48000)
        path = write("other.wav", sound, rate)
        assert max(distance(kind, path, recording.path) for kind in KINDS) < 0.02


def test_a_rate_too_low_for_the_bands_is_refused():
    path = write(sound=signal.resample_poly(SOUND, 1, 6), rate=8000)
    with pytest.raises(InputError, match="8000 Hz, holds nothing above 4000 Hz"):
        cached_features(LogMel(), [path])
    assert Bands().of_file(path).shape == (51, 3)


def test_only_silence_is_cut_off_after_the_first_second():
    second = np.concatenate([SOUND, np.zeros(48000 - len(SOUND))])
    assert (
        distance(Bands(), write("quiet.wav", np.concatenate([second, SOUND / 100])), write()) == 0
    )
    with pytest.raises(InputError, match=r"long\.wav goes on after its first second"):
        Bands().of_file(write("long.wav", np.concatenate([second, SOUND])))


def test_silence_is_refused_by_name():
    with pytest.raises(InputError, match=r"quiet\.wav is silent"):
        Bands().of_file(write("quiet.wav", np.zeros(100)))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Bands([]), "frequencies"),
        (lambda: Bands([30000]), "frequencies"),
        (lambda: Bands(smoothing=0), "smoothing"),
        (lambda: Bands(centre=300), "centre"),
        (lambda: LogMel(bands=0), "bands"),
        (lambda: LogMel(low=9000), "low < high"),
    ],
)
def test_a_bad_setting_is_named(make, said):
    with pytest.raises(InputError, match=said):
        make()


def test_the_cache_answers_until_the_settings_or_a_file_change(reads):
    paths = [write("a.wav"), write("b.wav", SOUND[::-1])]
    first = cached_features(Bands(), paths)
    assert cached_features(Bands(), paths).equal(first)
    assert reads == ["a.wav", "b.wav"]
    assert cached_features(Bands([375]), paths).shape == (2, 51, 1)
    write("b.wav")  # another sound of the same size
    assert cached_features(Bands(), paths).equal(first[[0, 0]])


@pytest.mark.parametrize("damage", ["emptied", "cut", "altered"])
def test_a_damaged_entry_is_made_again(damage, reads):
    paths = [write()]
    first = cached_features(Bands(), paths)
    (entry,) = Path("cache").rglob("*.pt")
    whole, numbers = entry.read_bytes(), first.numpy().tobytes()
    altered = whole.replace(numbers, numbers[::-1])
    entry.write_bytes({"emptied": b"", "cut": whole[:-100], "altered": altered}[damage])
    for _ in range(2):
        assert cached_features(Bands(), paths).equal(first)
    assert len(reads) == 2


def test_a_cache_that_cannot_be_written_is_done_without():
    Path("cache").write_text("A file, where the folder should be.")
    assert cached_features(Bands(), [write()])[0].equal(Bands().of_file(write()))


def test_a_users_features_are_never_stale():
    class Constant(Features):
        highest, value = 0.0, 1.0

        def __call__(self, second):
            return torch.full((51, 1), self.value)

    kind, paths = Constant(), [write()]
    cached_features(kind, paths)
    kind.value = 2.0
    assert cached_features(kind, paths).unique().tolist() == [2.0]


def test_recordings_do_not_pile_up_in_memory():
    path = write()
    Bands().of_file(path)
    tracemalloc.start()  # It sees the decoded sounds, which are NumPy's.
    try:
        cached_features(Bands(), [path] * 30)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    one = 4 * len(SOUND)
    assert one < peak < 5 * one


def test_without_torchaudio_audio_says_how_to_mend_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    features._transform.cache_clear()
    with pytest.raises(DynlearnError, match=r"torchaudio cannot be imported.*pip install"):
        cached_features(Bands(), [write()])


def test_equalised_bands_keep_their_shapes_in_time_at_unit_rms():
    soundfile.write("word.wav", SOUND, 48000)
    plain, equalised = (Bands(equalise=flag).of_file(Path("word.wav")) for flag in (False, True))
    assert plain.square().mean(0).std() > 0.1
    torch.testing.assert_close(equalised, plain / plain.square().mean(0).sqrt())
