"""Fetching WAV files over HTTP, so that each is either whole on disk or absent."""

import http.client
import os
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from dynlearn._files import atomic_write
from dynlearn.datasets.sound import is_whole_wav
from dynlearn.errors import InputError, MissingDataError, TooLargeError

# Forty times the largest AudioMNIST file. A reply is held in memory until it has been checked.
MAX_BYTES = 4 * 2**20
CONNECTIONS = 4
FIRST_PAUSE = 1.0
LONGEST_PAUSE = 60.0


def download_wavs(
    url: str,
    names: Iterable[str],
    root: str | os.PathLike[str],
    *,
    timeout: float = 30.0,
    attempts: int = 4,
) -> None:
    """Save `url/name` as `root/name` for each name that is not there yet.

    An attempt fails after `timeout` seconds of silence, or if its body takes longer than that.
    The first file to use up its attempts ends the download; a later call carries on from there.
    """
    _require_web_address(url)
    folder = Path(os.path.realpath(root))
    missing = [name for name in dict.fromkeys(names) if not _target(folder, name).is_file()]
    if not missing:
        return
    stop = threading.Event()

    def save(name: str) -> None:
        address = f"{url.rstrip('/')}/{urllib.parse.quote(name)}"
        if (content := _fetch(address, timeout, attempts, stop)) is not None:
            _write(_target(folder, name), content)

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    pool = ThreadPoolExecutor(CONNECTIONS)
    try:
        with Progress(*columns, console=Console(stderr=True)) as progress:
            bar = progress.add_task("Downloading recordings", total=len(missing))
            for future in as_completed([pool.submit(save, name) for name in missing]):
                future.result()
                progress.advance(bar)
    finally:
        # After a failure or Ctrl-C, thousands of files may still be queued.
        stop.set()
        pool.shutdown(cancel_futures=True)


def _require_web_address(url: str) -> None:
    try:
        parts = urllib.parse.urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not url.isascii() or url.split() != [url]:
        raise InputError(
            f"Cannot download from {url!r}. Give a percent-encoded http:// or https:// address; "
            "for files on this machine, give their folder as the root."
        )


def _target(folder: Path, name: str) -> Path:
    target = Path(os.path.realpath(folder / name))
    if not target.is_relative_to(folder):
        raise InputError(
            f"{folder / name} leads to {target}, outside the download folder {folder}. "
            "Remove the link, or download into the folder that it points to."
        )
    return target


def _write(target: Path, content: bytes) -> None:
    try:
        with atomic_write(target) as file:
            file.write(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {target} ({error.strerror}). Choose a writable folder with free space."
        ) from error


def _fetch(address: str, timeout: float, attempts: int, stop: threading.Event) -> bytes | None:
    """Return a whole WAV, or None if the download was stopped first."""
    cause, pause = "", 0.0
    for attempt in range(attempts):
        if stop.wait(min(pause, LONGEST_PAUSE)):
            return None
        pause = FIRST_PAUSE * 2**attempt
        try:
            content = _get(address, timeout)
        except urllib.error.HTTPError as error:
            error.close()
            cause = f"HTTP {error.code}"
            if error.code < 500 and error.code not in (408, 429):
                raise MissingDataError(
                    f"Cannot download {address} ({cause}). Check the url, or get the "
                    "recordings another way and give their folder as the root."
                ) from error
            if (wait := error.headers.get("Retry-After", "")).isdecimal():
                pause = max(pause, float(wait))
        except (OSError, http.client.HTTPException) as error:
            cause = " ".join(str(getattr(error, "reason", error)).split())[:200]
        else:
            if is_whole_wav(content):
                return content
            cause = "the reply is not a whole WAV file"
    raise MissingDataError(
        f"Cannot download {address} in {attempts} attempts ({cause}). Check the connection "
        "and run again: the files that arrived are kept."
    )


def _get(address: str, timeout: float) -> bytes:
    content = bytearray()
    with urllib.request.urlopen(address, timeout=timeout) as reply:
        # The socket's time-out alone would let a trickle of bytes go on for ever.
        deadline = time.monotonic() + timeout
        while block := reply.read1(2**16):
            content += block
            if len(content) > MAX_BYTES:
                raise TooLargeError(
                    f"{address} is larger than the limit of {MAX_BYTES:,} bytes for one "
                    "recording. Check the url."
                )
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
    return bytes(content)
