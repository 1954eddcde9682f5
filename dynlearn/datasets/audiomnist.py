"""AudioMNIST: 60 speakers say each digit 50 times (Becker et al., MIT licence)."""

import itertools
import json
import operator
import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from dynlearn.datasets.download import download_files
from dynlearn.datasets.sound import read_sample_rate, read_sound
from dynlearn.errors import InputError, MissingDataError, require_choice

URL = (
    "https://raw.githubusercontent.com/soerenab/AudioMNIST/6c5eb77d8e9242d6ce31af807f0409d36a246f51"
)
SPEAKERS = range(1, 61)
DIGITS = range(10)
REPETITIONS = range(50)

_GROUPS = (
    (1, 6, 7, 16, 19, 23, 28, 34, 35, 46, 53, 56),
    (2, 8, 9, 17, 24, 29, 36, 37, 39, 48, 54, 57),
    (3, 10, 14, 20, 25, 30, 38, 40, 43, 49, 55, 58),
    (4, 11, 12, 15, 21, 27, 31, 41, 44, 47, 50, 59),
    (5, 13, 18, 22, 26, 32, 33, 42, 45, 51, 52, 60),
)
_GROUPS_OF_FOLD_0 = {"train": (0, 1, 2), "validation": (3,), "test": (4,)}
_GROUPS_OF_FOLD_0 |= {"training": (0, 1, 2), "testing": (4,)}  # as torchaudio names them

_RECORDING_NAME = re.compile(r"([0-9])_([0-9]{1,2})_([0-9]{1,2})\.(?:wav|flac)", re.IGNORECASE)
_METADATA_NAME = "audiomnist_meta.txt"
# Deep enough for an archive unpacked twice; shallow enough that a wrong root fails soon.
_SEARCH_DEPTH = 5
_HOW_TO_DOWNLOAD = (
    "To fetch what is missing, pass download=True (--data.download true on the command line)."
)


class Recording(NamedTuple):
    """One recording of AudioMNIST.

    Attributes:
        path: Its file.
        digit: The digit that is spoken, 0 to 9.
        speaker: Who speaks, 1 to 60.
        repetition: Which of that speaker's utterances of the digit it is, 0 to 49.
    """

    path: Path
    digit: int
    speaker: int
    repetition: int


class SpeakerInfo(NamedTuple):
    """What the corpus says of a speaker. Texts are in lower case, and `None` stands for unknown.

    Attributes:
        gender: The speaker's gender.
        age: The speaker's age in years.
        accent: The speaker's accent.
        native_speaker: Whether the speaker is a native speaker.
        origin: Where the speaker comes from.
        recording_date: When the speaker was recorded.
        recording_room: Where the speaker was recorded.
    """

    gender: str | None
    age: int | None
    accent: str | None
    native_speaker: bool | None
    origin: str | None
    recording_date: str | None
    recording_room: str | None


class AudioMNIST(Dataset[tuple[Tensor, int, int, int, int]]):
    """A `Dataset` of spoken digits.

    An item is `(waveform, sample_rate, digit, speaker, repetition)`. Whatever is named must be
    there. A choice left at `None` takes all that is on disk or, with `download`, all that the
    corpus has.

    Args:
        root: A folder with the recordings in it or up to five levels below it.
        download: Fetch the chosen recordings that are missing into `root/data/NN/`.
        speakers: One or several of 1 to 60, as in 12, "12" or "02".
        digits: One or several of 0 to 9.
        transform: Applied to each waveform, which is float32 of shape (1, samples). `LogMel()`
            and other `Features` give their (frames, bands) in its place.
        repetitions: Several of 0 to 49.
        fold: One of the authors' splits by speaker, 0 to 4; 0 if only `subset` is given.
        subset: The part of the fold: "train" or "training", "validation", "test" or "testing".
            `speakers` narrows it.
        url: The address under which `data/NN/D_NN_R.wav` is served.

    Attributes:
        recordings: A `Recording` for each item.
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        download: bool = False,
        speakers: int | str | Iterable[int | str] | None = None,
        digits: int | Iterable[int] | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        *,
        repetitions: Iterable[int] | None = None,
        fold: int | None = None,
        subset: str | None = None,
        url: str = URL,
    ) -> None:
        self.root = Path(root).expanduser().absolute()
        self.transform = transform
        if isinstance(transform, type) or not (transform is None or callable(transform)):
            raise InputError(
                f"transform is {transform!r}; give a function or an instance, such as LogMel()."
            )
        if not isinstance(download, bool):
            raise InputError(f"download is {download!r}; give True or False.")
        if isinstance(repetitions, int):
            raise InputError(
                f"repetitions={repetitions} could be a count or one repetition; "
                f"give range({repetitions}) or [{repetitions}]."
            )
        choice = _Choice(
            _within_fold(_numbers("speaker", speakers, SPEAKERS), fold, subset),
            _numbers("digit", digits, DIGITS),
            _numbers("repetition", repetitions, REPETITIONS),
        )
        found = _find_recordings(self.root)
        if download and (missing := [key for key in choice.expand() if key not in found]):
            urls = {n: f"{url.rstrip('/')}/{n}" for n in itertools.starmap(_upstream_name, missing)}
            download_files(urls, self.root, check=read_sound)
            found = _find_recordings(self.root)
        _require_present(choice, found, self.root)
        self.recordings = [
            Recording(found[speaker, digit, repetition], digit, speaker, repetition)
            for speaker, digit, repetition in choice.expand()
            if (speaker, digit, repetition) in found
        ]

    def __len__(self) -> int:
        return len(self.recordings)

    def __getitem__(self, n: int) -> tuple[Tensor, int, int, int, int]:
        path, digit, speaker, repetition = self.recordings[n]
        if of_file := getattr(self.transform, "of_file", None):  # Features need the rate too.
            return of_file(path), read_sample_rate(path), digit, speaker, repetition
        waveform, rate = read_sound(path)
        if self.transform is not None:
            waveform = self.transform(waveform)
        return waveform, rate, digit, speaker, repetition

    def get_metadata(self, n: int) -> tuple[str, int, int, int, int]:
        """Return item `n` with its path, relative to the root, in place of its waveform."""
        path, digit, speaker, repetition = self.recordings[n]
        return str(path.relative_to(self.root)), read_sample_rate(path), digit, speaker, repetition

    def speaker_info(self) -> dict[int, SpeakerInfo]:
        """Each speaker's `SpeakerInfo`, from the corpus's `audioMNIST_meta.txt`.

        That file may lack some speakers. Without it, the result is empty.
        """
        path = next((p for p in _walk(self.root) if p.name.lower() == _METADATA_NAME), None)
        if path is None:
            return {}
        try:
            entries = json.loads(path.read_bytes())
            return {int(speaker): _speaker_info(entry) for speaker, entry in entries.items()}
        except (OSError, ValueError, AttributeError) as error:
            raise InputError(
                f"{path} cannot be read as JSON with an entry for each speaker. "
                "Replace it or delete it: the recordings do not need it."
            ) from error


def collate_clips(items: Sequence[tuple[Tensor, int, int, int, int]]) -> tuple[Tensor, ...]:
    """Batch clips of unequal length, as a DataLoader's `collate_fn`.

    Returns `(waveforms, sample_rates, digits, speakers, repetitions, lengths)`. The last axis of
    each waveform is padded with zeros at its end, and `lengths` has its size before that.
    """
    clips, *labels = zip(*items, strict=True)
    if len(shapes := {tuple(clip.shape[:-1]) for clip in clips}) > 1:
        raise InputError(
            f"Clips differ before their last axis ({min(shapes)} and {max(shapes)}), and only "
            "that one is padded; have the transform put time last."
        )
    lengths = [clip.shape[-1] for clip in clips]
    padded = [pad(clip, (0, max(lengths) - clip.shape[-1])) for clip in clips]
    return torch.stack(padded), *map(torch.tensor, labels), torch.tensor(lengths)


def fold_speakers(fold: int, subset: str) -> list[int]:
    """The speakers of one part of a fold in the authors' digit benchmark.

    Args:
        fold: One of the authors' splits by speaker, 0 to 4.
        subset: "train" or "training", "validation", "test" or "testing".
    """
    shift = _number("fold", fold, range(len(_GROUPS)))
    require_choice("subset", subset, _GROUPS_OF_FOLD_0)
    groups = (_GROUPS[(group + shift) % len(_GROUPS)] for group in _GROUPS_OF_FOLD_0[subset])
    return sorted(itertools.chain(*groups))


_Key = tuple[int, int, int]  # speaker, digit, repetition


class _Choice(NamedTuple):
    """The sorted numbers that the user named; None where they named none."""

    speaker: list[int] | None
    digit: list[int] | None
    repetition: list[int] | None

    def expand(self) -> Iterator[_Key]:
        return itertools.product(
            self.speaker or SPEAKERS, self.digit or DIGITS, self.repetition or REPETITIONS
        )


def _number(kind: str, value: Any, allowed: range) -> int:
    try:
        number = int(value) if isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        number = None
    if number is None or number not in allowed or isinstance(value, bool):
        raise InputError(
            f"There is no {kind} {value!r}; give a whole number from {allowed[0]} to {allowed[-1]}."
        )
    return number


def _numbers(kind: str, values: Any, allowed: range) -> list[int] | None:
    if values is None:
        return None
    try:
        several = [values] if isinstance(values, str) else list(values)
    except TypeError:
        several = [values]
    if not several:
        raise InputError(f"The list of {kind}s is empty; name at least one, or give None for all.")
    return sorted({_number(kind, value, allowed) for value in several})


def _within_fold(
    speakers: list[int] | None, fold: int | None, subset: str | None
) -> list[int] | None:
    if fold is None and subset is None:
        return speakers
    if subset is None:
        raise InputError("Give fold (0 to 4) and subset (train, validation or test) together.")
    fold = 0 if fold is None else fold
    members = fold_speakers(fold, subset)
    kept = [speaker for speaker in members if speakers is None or speaker in speakers]
    if not kept:
        raise InputError(
            f"None of the chosen speakers is in the {subset} subset of fold {fold}. "
            f"Choose from: {_listed(members)}."
        )
    return kept


def _require_present(choice: _Choice, found: dict[_Key, Path], root: Path) -> None:
    present = {speaker for speaker, _, _ in found}
    inventory = f"Speakers present: {_listed(present) or 'none'}. {_HOW_TO_DOWNLOAD}"
    if absent := set(choice.speaker or ()) - present:
        noun = "speaker" if len(absent) == 1 else "speakers"
        raise MissingDataError(f"{root} lacks AudioMNIST {noun} {_listed(absent)}. {inventory}")
    if not found:
        raise MissingDataError(
            f"{root} holds no AudioMNIST recordings (files named like 0_12_0.wav). "
            f"{_HOW_TO_DOWNLOAD}"
        )
    named = [axis for axis, numbers in enumerate(choice) if numbers]
    there = {tuple(key[axis] for axis in named) for key in found}
    wanted = itertools.product(*(numbers for numbers in choice if numbers))
    if gaps := [gap for gap in wanted if gap not in there]:
        first = (f"{choice._fields[axis]} {n}" for axis, n in zip(named, gaps[0], strict=True))
        more = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
        raise MissingDataError(f"{root} lacks AudioMNIST {', '.join(first)}{more}. {inventory}")


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))


def _upstream_name(speaker: int, digit: int, repetition: int) -> str:
    return f"data/{speaker:02d}/{digit}_{speaker:02d}_{repetition}.wav"


def _find_recordings(root: Path) -> dict[_Key, Path]:
    """Know recordings by their file names, since every copy has its own folders."""
    found: dict[_Key, Path] = {}
    # The sort is stable, so of several copies the WAV wins, and then the one nearest the root.
    for path in sorted(_walk(root), key=lambda path: path.suffix.lower() != ".wav"):
        if match := _RECORDING_NAME.fullmatch(path.name):
            digit, speaker, repetition = map(int, match.groups())
            if speaker in SPEAKERS and repetition in REPETITIONS:
                found.setdefault((speaker, digit, repetition), path)
    return found


def _walk(root: Path) -> Iterator[Path]:
    """Yield files level by level, in order of name, and enter a linked folder only once."""
    queue = deque([(root, 0)])
    seen = set()
    while queue:
        folder, depth = queue.popleft()
        if (real := os.path.realpath(folder)) in seen:
            continue
        seen.add(real)
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except OSError as error:
            if depth == 0 and not isinstance(error, FileNotFoundError):
                raise InputError(
                    f"Cannot read {root} ({error.strerror}). "
                    "Give a folder that you can read; unpack an archive first."
                ) from error
            continue  # Such as lost+found, which need not stop the search.
        for entry in entries:
            if entry.name.startswith(".") or entry.name == "__MACOSX":
                continue
            try:
                if entry.is_file():
                    yield folder / entry.name
                elif entry.is_dir() and depth < _SEARCH_DEPTH:
                    queue.append((folder / entry.name, depth + 1))
            except OSError:
                continue  # A link that points at itself, or into a closed folder.


def _speaker_info(entry: dict[str, Any]) -> SpeakerInfo:
    text = {
        key.lower(): str(value).strip().lower() for key, value in entry.items() if value is not None
    }
    age = text.get("age", "")
    return SpeakerInfo(
        gender=text.get("gender"),
        age=int(age) if age.isdecimal() and int(age) <= 120 else None,  # Speaker 45 is "1234".
        accent=text.get("accent"),
        native_speaker={"yes": True, "no": False}.get(text.get("native speaker", "")),
        origin=text.get("origin"),
        recording_date=text.get("recordingdate"),
        recording_room=text.get("recordingroom"),
    )
