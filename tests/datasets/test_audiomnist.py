import itertools
import json
import shutil
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from recordings import real_root, utterance, write_corpus
from torch.utils.data import DataLoader

from dynlearn.datasets import AudioMNIST, collate_clips, fold_speakers
from dynlearn.errors import InputError, MissingDataError
from dynlearn.tasks import Bands, LogMel


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("corpus"), [36, 2, 6], [1, 0], [10, 2], rate=8000)


def keys(data):
    return [(r.speaker, r.digit, r.repetition) for r in data.recordings]


def test_an_item_is_the_sound_with_its_rate_and_labels(root):
    waveform, *rest = AudioMNIST(root)[-1]
    assert rest == [8000, 1, 36, 10]
    assert all(type(value) is int for value in rest)
    assert waveform.dtype == torch.float32
    assert (waveform * 32768).tolist() == [utterance(36, 1, 10, 8000).tolist()]


def test_the_order_is_numeric_by_speaker_digit_and_repetition(root):
    expected = list(itertools.product([2, 6, 36], [0, 1], [2, 10]))
    assert keys(AudioMNIST(root)) == expected
    assert keys(AudioMNIST(root, speakers=[36, "6", 2, "02"], digits=[1, 0])) == expected


def test_metadata_has_the_relative_path_in_place_of_the_waveform(root):
    assert AudioMNIST(root).get_metadata(0) == (str(Path("data/02/0_02_2.wav")), 8000, 0, 2, 2)


def test_a_transform_lets_a_loader_batch_the_items(root):
    data = AudioMNIST(root, transform=lambda waveform: waveform[:, :100])
    waveforms, _, digits, _, _ = next(iter(DataLoader(data, batch_size=4)))
    assert waveforms.shape == (4, 1, 100)
    assert digits.tolist() == [0, 0, 1, 1]


def test_clips_of_unequal_length_are_padded_and_their_lengths_kept(root):
    loader = DataLoader(AudioMNIST(root, speakers=2), batch_size=4, collate_fn=collate_clips)
    waveforms, rates, digits, speakers, repetitions, lengths = next(iter(loader))
    sounds = [utterance(2, d, r, 8000).tolist() for d in (0, 1) for r in (2, 10)]
    longest = max(map(len, sounds))
    assert lengths.tolist() == [len(sound) for sound in sounds] != [longest] * 4
    assert (waveforms * 32768).tolist() == [[s + [0] * (longest - len(s))] for s in sounds]
    labels = torch.stack([rates, digits, speakers, repetitions])
    assert labels.tolist() == [[8000] * 4, [0, 0, 1, 1], [2] * 4, [2, 10, 2, 10]]


def test_clips_with_time_first_are_refused_with_the_remedy(root):
    data = AudioMNIST(root, transform=lambda waveform: waveform.T)
    with pytest.raises(InputError, match="put time last"):
        collate_clips([data[0], data[1]])


@pytest.mark.parametrize("rate", [16000, 48000])
def test_features_as_the_transform_see_the_files_own_rate(tmp_path, rate):
    tone = 0.1 * np.sin(2 * np.pi * 750 * np.arange(rate // 2) / rate)
    soundfile.write(tmp_path / "3_12_0.wav", tone, rate)
    features, *rest = AudioMNIST(tmp_path, transform=Bands([375, 750, 2250]))[0]
    assert rest == [rate, 3, 12, 0]
    assert features[10].argmax() == 1
    mel = AudioMNIST(tmp_path, transform=LogMel())[0][0]
    assert (mel.shape, mel.dtype) == ((51, 16), torch.float32)
    centres = 700 * (np.geomspace(1 + 100 / 700, 1 + 8000 / 700, 18)[1:-1] - 1)
    assert mel[10].argmax() == np.abs(centres - 750).argmin()


@pytest.mark.parametrize("features", [Bands(), LogMel()])
def test_features_inside_another_transform_say_why_they_cannot_work(root, features):
    with pytest.raises(InputError, match=r"does not tell its rate.*whole transform"):
        AudioMNIST(root, transform=lambda waveform: features(waveform))[0]


def test_torchaudios_subset_names_work_with_or_without_a_fold(root):
    assert fold_speakers(3, "training") == fold_speakers(3, "train")
    assert fold_speakers(3, "testing") == fold_speakers(3, "test")
    assert len(AudioMNIST(root, speakers=[2, 6, 36], subset="training")) == 12
    data = AudioMNIST(root, speakers=[2, 6, 36], fold=1, subset="testing")
    assert {recording.speaker for recording in data.recordings} == {6}


@pytest.mark.parametrize("speakers", [36, "36", ["36"], np.int64(36), torch.tensor([36])])
def test_a_speaker_may_be_a_number_or_text(root, speakers):
    assert keys(AudioMNIST(root, speakers=speakers, digits=0, repetitions=[2])) == [(36, 0, 2)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"speakers": 61}, "no speaker 61.*1 to 60"),
        ({"speakers": "twelve"}, "no speaker 'twelve'"),
        ({"speakers": True}, "no speaker True"),
        ({"speakers": []}, "empty"),
        ({"digits": [1.5]}, "no digit 1.5"),
        ({"repetitions": [50]}, "0 to 49"),
        ({"repetitions": 10}, r"range\(10\) or \[10\]"),
        ({"download": ""}, "True or False"),
        ({"fold": 0}, "together"),
        ({"fold": 1}, "together"),
        ({"transform": LogMel}, r"such as LogMel\(\)"),
        ({"fold": 5, "subset": "test"}, "0 to 4"),
        ({"fold": 0, "subset": "valid"}, "Did you mean 'validation'"),
        ({"fold": 0, "subset": "test", "speakers": 2}, "Choose from: 5, 13"),
    ],
)
def test_a_bad_argument_is_named(root, arguments, message):
    with pytest.raises(InputError, match=message):
        AudioMNIST(root, **arguments)


def test_a_missing_speaker_is_never_replaced(root):
    with pytest.raises(MissingDataError) as caught:
        AudioMNIST(root, speakers=[12, 36])
    (line,) = str(caught.value).splitlines()
    for part in ["speaker 12.", "present: 2, 6, 36.", "download=True", "--data.download true"]:
        assert part in line


def test_each_named_speaker_must_have_each_named_digit_and_repetition(tmp_path):
    write_corpus(tmp_path, [2], [0, 1], 1, rate=8000)
    write_corpus(tmp_path, [6], [0], 1, rate=8000)
    assert len(AudioMNIST(tmp_path, speakers=[2, 6])) == 3
    with pytest.raises(MissingDataError, match=r"speaker 6, digit 1\."):
        AudioMNIST(tmp_path, speakers=[2, 6], digits=[0, 1])
    with pytest.raises(MissingDataError, match=r"repetition 1 \(and 1 more\)"):
        AudioMNIST(tmp_path, repetitions=range(3))


def test_a_wrong_root_is_explained_and_not_created(tmp_path):
    with pytest.raises(MissingDataError, match=r"no AudioMNIST recordings.*download=True"):
        AudioMNIST(tmp_path / "typo")
    assert not (tmp_path / "typo").exists()
    (tmp_path / "master.zip").touch()
    with pytest.raises(InputError, match="unpack"):
        AudioMNIST(tmp_path / "master.zip")


@pytest.mark.parametrize(
    "folder",
    [
        "AudioMNIST/data/02",
        "AudioMNIST-master/data/02",
        "AudioMNIST-master/AudioMNIST-master/data/02",
        "audio-mnist/data/02",
        "Téléchargements [1]/mes données/02",
        "02",
        ".",
    ],
)
def test_every_usual_layout_is_found(root, tmp_path, folder):
    shutil.copytree(root / "data/02", tmp_path / folder, dirs_exist_ok=True)
    data = AudioMNIST(tmp_path, speakers=2)
    assert len(data) == 4
    assert torch.equal(data[3][0], AudioMNIST(root)[3][0])


def test_litter_is_ignored(tmp_path):
    write_corpus(tmp_path, [2], [0], 1, rate=8000)
    litter = ["._0_02_1.wav", "__MACOSX/0_02_2.wav", ".trash/0_02_3.wav", "0_02_4.wav.part"]
    for name in [*litter, "0_02_5 (1).wav", "0_99_0.wav", "0_02_6.wav/notes.txt"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("not sound")
    assert keys(AudioMNIST(tmp_path)) == [(2, 0, 0)]


def test_of_several_copies_the_wav_nearest_the_root_is_used(tmp_path):
    for folder in ["a/deeper", "b", "c"]:
        write_corpus(tmp_path / folder, [2], [0], 1, rate=8000)
    soundfile.write(tmp_path / "0_02_0.flac", utterance(2, 0, 0, 8000), 8000)
    assert [r.path for r in AudioMNIST(tmp_path).recordings] == [tmp_path / "b/data/02/0_02_0.wav"]


@pytest.mark.parametrize("extension", ["WAV", "flac", "FLAC"])
def test_flac_and_upper_case_extensions_are_read(root, tmp_path, extension):
    soundfile.write(tmp_path / f"0_02_2.{extension}", utterance(2, 0, 2, 8000), 8000)
    assert torch.equal(AudioMNIST(tmp_path)[0][0], AudioMNIST(root)[0][0])


def test_linked_folders_are_followed_and_loops_are_harmless(root, tmp_path):
    for name, target in [("corpus", root), ("loop", tmp_path), ("itself", "itself")]:
        (tmp_path / name).symlink_to(target)
    assert keys(AudioMNIST(tmp_path)) == keys(AudioMNIST(root))


def test_each_fold_splits_the_speakers_and_each_speaker_is_tested_once():
    everyone = list(range(1, 61))
    for fold in range(5):
        parts = [fold_speakers(fold, subset) for subset in ["train", "validation", "test"]]
        assert list(map(len, parts)) == [36, 12, 12]
        assert sorted(itertools.chain(*parts)) == everyone
    assert sorted(s for fold in range(5) for s in fold_speakers(fold, "test")) == everyone


def test_the_folds_rotate_as_the_authors_do():
    group_e = [5, 13, 18, 22, 26, 32, 33, 42, 45, 51, 52, 60]
    assert fold_speakers(0, "test") == fold_speakers(1, "validation") == group_e
    assert fold_speakers(1, "test") == [1, 6, 7, 16, 19, 23, 28, 34, 35, 46, 53, 56]


def test_a_fold_needs_all_its_speakers_unless_it_is_narrowed(root):
    with pytest.raises(MissingDataError, match="speakers 1, 7, 16"):
        AudioMNIST(root, fold=1, subset="test")
    data = AudioMNIST(root, speakers=[2, 6, 36], fold=1, subset="train")
    assert {r.speaker for r in data.recordings} == {2, 36}


def test_speaker_metadata_is_optional_and_its_quirks_are_evened_out(tmp_path):
    data = AudioMNIST(write_corpus(tmp_path, [17], [0], 1, rate=8000))
    assert data.speaker_info() == {}

    path = tmp_path / "data/audioMNIST_meta.txt"
    entries = {
        "01": {"age": 20, "gender": "Male", "native speaker": "No", "recordingroom": "Hall"},
        "12": {"age": "40", "gender": "female", "native speaker": "yes", "origin": "Málaga"},
        "45": {"age": "1234"},
    }
    path.write_text(json.dumps(entries, ensure_ascii=False), encoding="utf-8-sig")
    assert data.speaker_info() == {
        1: ("male", 20, None, False, None, None, "hall"),
        12: ("female", 40, None, True, "málaga", None, None),
        45: (None,) * 7,
    }

    for content in ['{"01": {', "[]", '{"01": 3}']:
        path.write_text(content)
        with pytest.raises(InputError, match=r"audioMNIST_meta\.txt"):
            AudioMNIST(tmp_path).speaker_info()


def test_real_recordings_agree_with_the_standard_library_reader():
    data = AudioMNIST(real_root())
    for n in range(0, len(data), max(1, len(data) // 200)):
        waveform, rate, digit, speaker, repetition = data[n]
        path = data.recordings[n].path
        assert path.stem == f"{digit}_{speaker:02d}_{repetition}"
        assert rate == 48000
        assert 0.1 * rate < waveform.shape[1] <= rate
        if path.suffix.lower() == ".wav":
            with wave.open(str(path)) as file:
                expected = np.frombuffer(file.readframes(file.getnframes()), np.int16)
            np.testing.assert_array_equal(waveform[0] * 32768, expected)
