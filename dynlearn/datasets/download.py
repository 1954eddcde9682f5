"""Fetching small files over HTTP, so that each is either whole on disk or absent."""

import os
import sys
import time
import urllib.request
from collections.abc import Callable, Iterable
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import urllib3
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from urllib3.exceptions import HTTPError, InvalidHeader, ProtocolError

from dynlearn._files import atomic_write
from dynlearn.datasets.sound import is_whole_wav
from dynlearn.errors import InputError, MissingDataError, TooLargeError

# Forty times the largest AudioMNIST file. A reply is held in memory until it has been checked.
MAX_BYTES = 4 * 2**20
CONNECTIONS = 4
BACKOFF = 1.0
LONGEST_PAUSE = 300
_RATE_LIMIT = "the files that arrived are kept. Or clone the corpus, and give that as the root."
Check = tuple[Callable[[Any], bool], str]  # of a reply's content, and what to say if it fails
_WAV: Check = is_whole_wav, "the reply is not a whole WAV file"


class _Retry(urllib3.Retry):
    """Waits as long as a server asks, or not at all: asking again too soon can prolong a ban."""

    RETRY_AFTER_STATUS_CODES = frozenset([403, 429, 503])

    def get_retry_after(self, response: urllib3.BaseHTTPResponse) -> float | None:
        try:
            seconds = super().get_retry_after(response)
        except InvalidHeader:
            return None
        if seconds and seconds > LONGEST_PAUSE:
            raise MissingDataError(
                f"The server's rate limit asks for a pause of at least {seconds:.0f} s "
                f"(HTTP {response.status}). Wait, and run again: {_RATE_LIMIT}"
            )
        if seconds:
            print(f"Waiting {seconds:.0f} s, as the server asks.", file=sys.stderr)
        return seconds


def download_wavs(
    url: str, names: Iterable[str], root: Path, *, timeout: float = 30.0, attempts: int = 4
) -> None:
    """Save `url/name` as `root/name` for each name that is not there yet.

    An attempt fails after `timeout` seconds of silence, or if its body takes longer than that.
    The first file to use up its attempts ends the download; a later call carries on from there.
    """
    http, folder = _connect(url, timeout), Path(os.path.realpath(root))
    missing = [name for name in dict.fromkeys(names) if not _target(folder, name).is_file()]

    def fetch(name: str) -> tuple[Path, bytes]:
        address = f"{url.rstrip('/')}/{quote(name)}"
        return _target(folder, name), _fetch(http, address, _WAV, timeout, attempts)

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # Unlike an executor, this pool drops its queue at once after a failure or Ctrl-C.
    with ThreadPool(CONNECTIONS) as pool, Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("Downloading recordings", total=len(missing))
        for target, content in pool.imap_unordered(fetch, missing):
            _save(target, content)
            bar.advance(task)


def download_file(url: str, target: Path, is_right: Callable[[bytes], bool]) -> None:
    """Save one file, once a reply passes the check."""
    check = is_right, "the reply does not have the file's checksum"
    _save(target, _fetch(_connect(url, 30.0), url, check, 30.0, 4))


def _fetch(
    http: urllib3.PoolManager, address: str, check: Check, timeout: float, attempts: int
) -> bytes:
    retry = _Retry(
        total=attempts + 10,  # Redirects count too.
        **dict.fromkeys(["connect", "read", "status", "other"], attempts - 1),  # type: ignore[arg-type]
        redirect=10,
        status_forcelist=[408, 429, *range(500, 600)],
        backoff_factor=BACKOFF,
        raise_on_status=False,
    )
    try:
        return _get(http, address, check, retry, timeout)
    except HTTPError as error:
        cause = " ".join(str(getattr(error, "reason", error)).split())[:200]
        raise MissingDataError(
            f"Cannot download {address} in {attempts} attempts ({cause}). Check the "
            "connection and run again: the files that arrived are kept."
        ) from None


def _save(target: Path, content: bytes) -> None:
    try:
        with atomic_write(target) as file:
            file.write(content)
    except OSError as error:
        remedy = "Choose a writable folder with free space."
        raise InputError(f"Cannot write {target} ({error.strerror}). {remedy}") from error


def _connect(url: str, timeout: float) -> urllib3.PoolManager:
    """Connections for `url`, through the proxy that the environment names for it, if any."""
    try:
        parts = urllib3.util.parse_url(url)
    except HTTPError:
        parts = urllib3.util.Url()
    if parts.scheme not in ("http", "https") or not parts.netloc:
        raise InputError(
            f"Cannot download from {url!r}. Give an http:// or https:// address; "
            "for files on this machine, give their folder as the root."
        )
    proxy = urllib.request.getproxies().get(parts.scheme)
    if not proxy or urllib.request.proxy_bypass(parts.netloc):
        return urllib3.PoolManager(maxsize=CONNECTIONS, timeout=timeout)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    login = urllib3.util.parse_url(proxy).auth
    headers = urllib3.make_headers(proxy_basic_auth=login and unquote(login))
    return urllib3.ProxyManager(proxy, proxy_headers=headers, maxsize=CONNECTIONS, timeout=timeout)


def _target(folder: Path, name: str) -> Path:
    target = Path(os.path.realpath(folder / name))
    if not target.is_relative_to(folder):
        raise InputError(
            f"{folder / name} leads to {target}, outside the download folder {folder}. "
            "Remove the link, or download into the folder that it points to."
        )
    return target


def _get(
    http: urllib3.PoolManager, address: str, check: Check, retry: urllib3.Retry, timeout: float
) -> bytes:
    """urllib3 retries until a reply starts. A bad body then counts as one more failed read."""
    with http.request("GET", address, retries=retry, preload_content=False) as reply:
        if reply.status == 429 or (reply.status >= 400 and "Retry-After" in reply.headers):
            raise MissingDataError(
                f"Cannot download {address}: the server's rate limit is reached "
                f"(HTTP {reply.status}). Wait, and run again: {_RATE_LIMIT}"
            )
        if reply.status in retry.status_forcelist:
            raise ProtocolError(f"HTTP {reply.status}")
        if reply.status >= 400:
            raise MissingDataError(
                f"Cannot download {address} (HTTP {reply.status}). Check the url, or get the "
                "data another way and give its folder as the root."
            )
        # The socket's time-out alone would let a trickle of bytes go on for ever.
        content, deadline = bytearray(), time.monotonic() + timeout
        try:
            while block := reply.read1(2**16):
                content += block
                if len(content) > MAX_BYTES:
                    raise TooLargeError(f"{address} is over {MAX_BYTES:,} bytes. Check the url.")
                if time.monotonic() > deadline:
                    raise ProtocolError("timed out")
            if check[0](content):
                return bytes(content)
            raise ProtocolError(check[1])
        except HTTPError as error:
            retry = (reply.retries or retry).increment("GET", address, error=error)
    retry.sleep()
    return _get(http, address, check, retry, timeout)
