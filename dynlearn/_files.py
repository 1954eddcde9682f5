"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import csv
import io
import itertools
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import platformdirs

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    """Where compiled kernels and audio features are kept. All of it may be deleted at any time."""
    return Path(os.environ.get("DYNLEARN_CACHE") or platformdirs.user_cache_dir("dynlearn"))


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a binary file that takes the place of `path` only once it is whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def new_version(parent: Path) -> Path:
    """Makes a folder `version_N` that no other run has, also if several start at once."""
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(path.name[8:]) for path in parent.glob("version_*") if path.name[8:].isdigit()]
    for number in itertools.count(max(taken, default=-1) + 1):
        with contextlib.suppress(FileExistsError):
            (folder := parent / f"version_{number}").mkdir()
            break
    return folder


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def as_json(value: Any) -> Any:
    """What strict JSON holds of `value`: a number that is not finite is None."""
    return json.loads(json.dumps(value), parse_constant=lambda _: None)


def write_json(path: PathLike, value: Any) -> None:
    write_text(path, json.dumps(as_json(value), indent=1, ensure_ascii=False) + "\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table whose text cells a spreadsheet will not run as formulas."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    write_text(path, text.getvalue())


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell
