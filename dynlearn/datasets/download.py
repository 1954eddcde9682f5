"""Downloads by pooch, which tries again after a fault and keeps a file only once it is whole."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dynlearn.errors import InputError, MissingDataError

_CONNECTIONS, _ATTEMPTS = 4, 4
TIMEOUT = 30.0  # seconds of silence


def download_files(
    urls: Mapping[str, str],
    root: Path,
    sha256: str | None = None,
    check: Callable[[str], object] | None = None,
) -> None:
    """Save files under `root`. The first that cannot be fetched ends the download.

    Args:
        urls: For each file's path below `root`, its address.
        root: The folder to write.
        sha256: The checksum that the files must have.
        check: For files without a checksum. `check(path)` raises a ValueError for a bad one.
    """
    import pooch  # with requests, it is slow to load
    import requests
    from tqdm.contrib.concurrent import thread_map

    def get(url: str, partial: str, _: Any) -> None:
        try:
            pooch.HTTPDownloader(timeout=TIMEOUT)(url, partial, None)
        except requests.HTTPError as error:
            _stop_if_refused(url, error.response)
            raise
        if check is not None:
            check(partial)

    def fetch(name: str) -> None:
        try:
            (root / name).parent.mkdir(parents=True, exist_ok=True)  # pooch's threads would race
            files.fetch(name, downloader=get)
        except (requests.RequestException, ValueError) as error:
            cause = " ".join(str(error).split())[:200]
            if not isinstance(error, requests.RequestException):
                cause = "the reply " + ("has the wrong checksum" if sha256 else "is damaged")
            raise MissingDataError(
                f"Cannot download {urls[name]} in {_ATTEMPTS} attempts ({cause}). Check the "
                "connection and run again: the files that arrived are kept."
            ) from None
        except MissingDataError:
            raise
        except OSError as error:
            remedy = "Choose a writable folder with free space."
            raise InputError(f"Cannot write {root / name} ({error.strerror}). {remedy}") from error

    if odd := [url for url in urls.values() if not url.lower().startswith(("http://", "https://"))]:
        raise InputError(
            f"Cannot download from {odd[0]!r}. Give an http:// or https:// address; "
            "for files on this machine, give their folder as the root."
        )
    files = pooch.Pooch(root, "", dict.fromkeys(urls, sha256), dict(urls), _ATTEMPTS - 1)
    level = pooch.get_logger().level
    pooch.get_logger().setLevel(logging.WARNING)  # or it prints a line for each file
    try:
        thread_map(fetch, list(urls), max_workers=_CONNECTIONS, desc="Downloading", unit=" files")
    finally:
        pooch.get_logger().setLevel(level)


def _stop_if_refused(url: str, reply: Any) -> None:
    """pooch would ask again at once after any refusal, which can prolong a server's ban."""
    if reply.status_code == 429 or "Retry-After" in reply.headers:
        pause = reply.headers.get("Retry-After", "")
        raise MissingDataError(
            f"Cannot download {url}: the server's rate limit is reached "
            f"(HTTP {reply.status_code}). Wait{f' {pause} s' * pause.isdigit()}, and run again: "
            "the files that arrived are kept. Or clone the data, and give that as the root."
        )
    if reply.status_code < 500 and reply.status_code != 408:
        raise MissingDataError(
            f"Cannot download {url} (HTTP {reply.status_code}). Check the url, or get the "
            "data another way and give its folder as the root."
        )
