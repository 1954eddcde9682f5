"""Calls a function on many items: in this process, in loky's, or on a Dask cluster."""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import loky
import psutil
from tqdm import tqdm

from dynlearn.errors import DynlearnError, InputError, require_positive
from dynlearn.runs.messages import show_warning
from dynlearn.runs.sources import isolated_imports

Work = Callable[[Any], Any]
Results = Iterator[tuple[Any, Any]]
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SEEDING_LOCK = threading.Lock()  # seeding is global, and a Dask worker may have threads


class Workers(contextlib.AbstractContextManager):
    """A pool of `count` processes, or a Dask cluster. A count of 1 means this process."""

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        self.count, self.scheduler = loky.cpu_count() if count is None else count, scheduler
        require_positive("--workers", self.count)
        self._here = count == 1
        self._pool: Any = None

    def __exit__(self, kind: Any, *_: Any) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=kind is not None)

    def each(self, function: Work, items: Sequence[Any]) -> Results:
        """Yield each item as it finishes, with its result or the exception that it raised."""
        work = functools.partial(_in_folder, function, Path.cwd())
        if self.scheduler is not None and items:
            return self._on_dask(work, items)
        return ((item, work(item)) for item in items) if self._here else self._locally(work, items)

    def _locally(self, work: Work, items: Sequence[Any]) -> Results:
        while items:
            lost = set()
            for item, result in self._on_pool(work, items):
                if isinstance(result, futures.BrokenExecutor):
                    lost.add(id(item))
                else:
                    yield item, result
            # One dead process breaks the whole pool, so those that were under way go again alone.
            left = [item for item in items if id(item) in lost]
            for item in left[: self.count]:
                yield from self._on_pool(work, [item])
            items = left[self.count :]

    def _on_pool(self, work: Work, items: Sequence[Any]) -> Results:
        threads = {name: os.environ.get(name, "1") for name in _THREADS}
        # This starts a new pool if the last one broke. It also replaces a worker that has grown.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        settings = {"timeout": None, "initializer": _start, "env": threads}
        self._pool = loky.get_reusable_executor(self.count, **settings)
        return _completed(self._pool, work, items)

    def _on_dask(self, work: Work, items: Sequence[Any]) -> Results:
        try:
            import distributed
        except ImportError as error:
            raise DynlearnError("A scheduler needs Dask; install dynlearn's dask extra.") from error
        try:
            client = distributed.Client(self.scheduler)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {self.scheduler}; check it.") from error
        with client:
            if not client.nthreads():
                tqdm.write(f"The scheduler at {self.scheduler} has no workers yet; waiting.")
            # Dask itself runs a job again if its worker is lost.
            yield from _completed(client.get_executor(pure=False, retries=2), work, items)


def _completed(executor: futures.Executor, work: Work, items: Sequence[Any]) -> Results:
    pending = {executor.submit(work, item): item for item in items}
    for future in futures.as_completed(pending):
        if isinstance(error := future.exception(), KeyboardInterrupt):
            raise error
        yield pending[future], error or future.result()


def _in_folder(function: Work, folder: Path, item: Any) -> Any:
    """Call a function in the command's folder, where its paths and class files are found."""
    with _SEEDING_LOCK, contextlib.chdir(folder), isolated_imports():
        return function(item)


def _start() -> None:
    """Make a worker warn as the command does, and end if its parent is killed."""
    warnings.showwarning, parent = show_warning, psutil.Process(os.getppid())
    threading.Thread(target=lambda: (parent.wait(), os._exit(1)), daemon=True).start()
