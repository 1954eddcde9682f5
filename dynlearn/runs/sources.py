"""The user's own code and data behind a run, so that a stored result can tell that it is stale."""

import contextlib
import glob
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from dynlearn.runs.building import Setup
from dynlearn.training import trust

Sources = dict[str, str]  # a file, a folder or a glob pattern, and its fingerprint
_SOUND = (".wav", ".flac")
_READ_UP_TO = 64 * 2**20  # bytes; a larger file, like a recording, is known by its size and date


def sources_of(setup: Setup) -> Sources:
    """Fingerprint the user's modules that a run has imported, and the files that it names."""
    settings, folders = setup.description.as_dict(), [Path.cwd(), *setup.folders]
    named = {path.partition(".")[0] for path in trust.outsiders(settings)} - {"lightning", "torch"}
    packages = named | _packages_in(folders) if named else set()
    places = {file for top, file in _modules() if top in packages}
    data = settings["data"].get("init_args") or {}
    for argument in setup.learner.tasks[0].path_arguments:
        places |= set(trust.texts(data.get(argument)))
    # A user's class may take a file's name without declaring it.
    for text in trust.texts([settings["model"], data]):
        with contextlib.suppress(OSError, ValueError):
            places |= {str(folder / text) for folder in folders if (folder / text).is_file()}
    return {place: fingerprint(place) for place in sorted(places)}


def fingerprint(place: str) -> str:
    """Hash a file, the matches of a pattern, or a folder's files and the recordings under it."""
    digest = hashlib.sha256()
    for match in _matches(Path(place)):
        files = {*match.glob("[!.]*"), *_recordings(match)} if match.is_dir() else {match}
        for file in sorted(files):
            with contextlib.suppress(OSError):  # a folder, or unreadable: the run says so
                digest.update(repr((str(file), _content(file))).encode())
    return digest.hexdigest()[:20]


@contextlib.contextmanager
def isolated_imports() -> Iterator[None]:
    """Forget the user's modules afterwards.

    A worker outlives its job. The next may have an edited module, or another of the same name.
    """
    path, known = list(sys.path), set(sys.modules)
    try:
        yield
    finally:
        folders = [Path.cwd(), *(Path(entry) for entry in sys.path if entry not in path)]
        fresh = _packages_in(folders) - known
        for name in [name for name in list(sys.modules) if name.partition(".")[0] in fresh]:
            del sys.modules[name]
        sys.path[:] = path


def _modules() -> Iterator[tuple[str, str]]:
    """Yield the top package and the file of each imported module."""
    for name, module in list(sys.modules.items()):
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str):
            yield name.partition(".")[0], file


def _packages_in(folders: Iterable[Path]) -> set[str]:
    """Name the imported modules and packages that lie right in one of these folders."""
    starts = [str(folder).rstrip(os.sep) + os.sep for folder in folders]
    inside = ((top, f.removeprefix(s)) for top, f in _modules() for s in starts if f.startswith(s))
    return {top for top, rest in inside if Path(rest).parts[0] in (top, f"{top}.py")} - {"dynlearn"}


def _matches(place: Path) -> list[Path]:
    if place.exists():
        return [place]
    pattern = str(place)
    if place.suffix[1:].isalpha():  # in any case, as tables are looked for
        any_case = "".join(f"[{c.lower()}{c.upper()}]" for c in place.suffix[1:])
        pattern = f"{place.with_suffix('')}.{any_case}"
    return sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207


def _recordings(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, folders, files in os.walk(root, followlinks=True):
        again = (real := os.path.realpath(folder)) in seen
        seen.add(real)
        folders[:] = [] if again else sorted(name for name in folders if not name.startswith("."))
        yield from (Path(folder, name) for name in files if name.lower().endswith(_SOUND))


def _content(file: Path) -> str | tuple[int, int]:
    status = file.stat()
    if file.suffix.lower() in _SOUND or status.st_size > _READ_UP_TO:
        return status.st_size, status.st_mtime_ns
    return hashlib.sha256(file.read_bytes()).hexdigest()
