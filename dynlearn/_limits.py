"""Limits on sizes, checked before anything large is allocated."""

import contextlib
from pathlib import Path

import psutil

from dynlearn.errors import TooLargeError

MAX_NODES = 100_000_000
MAX_STEPS = 100_000_000
MAX_MEMBERS = 100_000
_ALWAYS_FITS = 64 * 2**20  # asking the operating system costs more than a small update


def require_at_most(what: str, count: float, limit: int, remedy: str) -> None:
    if count > limit:
        raise TooLargeError(f"{count:.3g} {what} is past the limit of {limit:,}; {remedy}.")


def require_memory(what: str, size: float, remedy: str) -> None:
    """Refuse a job whose estimated `size`, in bytes, is more than the memory that is free."""
    if size > _ALWAYS_FITS and size > (free := _available()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free; {remedy}."
        )


def _available() -> int:
    free = int(psutil.virtual_memory().available)
    # Containers and batch jobs are capped below what the machine has.
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    process = psutil.Process()
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):  # ulimit -v and -d
        if hasattr(psutil, name) and (cap := process.rlimit(getattr(psutil, name))[0]) > 0:
            free = min(free, max(0, cap - getattr(process.memory_info(), field)))
    return free
