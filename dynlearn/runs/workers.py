"""Running jobs on local processes or on a Dask cluster, skipping those that are finished."""

import argparse
import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dynlearn._limits import MAX_MEMBERS, require_at_most
from dynlearn.errors import DynlearnError, InputError, require_positive
from dynlearn.runs.jobs import Job, Row, describe_error, run_job
from dynlearn.runs.messages import show_warning
from dynlearn.runs.sources import fingerprint, own_imports

TOGETHER = 25  # seeds in one ensemble
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ONE_AT_A_TIME = threading.Lock()  # seeding is global, and a Dask worker may have threads


class Workers:
    """A pool of `count` single-threaded processes, or the cluster whose scheduler is given.

    With a `count` of 1 the work is done in this process, which spares starting another.
    """

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.count, self.scheduler = (cores or 1) if count is None else count, scheduler
        require_positive("--workers", self.count)
        self._here = count == 1
        self._pool: futures.ProcessPoolExecutor | None = None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if self._pool is not None:
            if kind is not None:
                for process in multiprocessing.active_children():
                    process.kill()
            self._pool.shutdown(cancel_futures=True)

    def rows(self, jobs: Sequence[Job], together: int = 1) -> list[list[Row]]:
        """Each job's rows. Up to `together` of a job's seeds train as one ensemble."""
        once = functools.cache(fingerprint)
        found = {(job, seed): job.stored(seed, once) for job in jobs for seed in job.seeds}
        pieces: dict[Job, Job] = {}
        for job in jobs:
            seeds = [seed for seed in job.seeds if found[job, seed] is None]
            parts = max(-(-len(seeds) // together), min(len(seeds), -(-self.count // len(jobs))))
            pieces |= {
                dataclasses.replace(job, seeds=tuple(seeds[k::parts])): job for k in range(parts)
            }
        done = sum(rows is not None for rows in found.values())
        if done:
            print(f"{done} of {len(found)} runs were finished already.")
        bar = tqdm(
            total=len(found), initial=done, unit=" runs", dynamic_ncols=True, disable=not pieces
        )
        with bar:
            for piece, rows in self.each(run_job, list(pieces)):
                if isinstance(rows, BaseException):
                    rows = piece.failure("error", _lost(rows))
                for seed in piece.seeds:
                    found[pieces[piece], seed] = [row for row in rows if row["seed"] == seed]
                bar.set_postfix_str(f"{Path(piece.config).stem} done", refresh=False)
                bar.update(len(piece.seeds))
        return [[row for seed in job.seeds for row in found[job, seed] or []] for job in jobs]

    def each(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        """Each item with its result, or with the exception that it raised, as they finish."""
        work = functools.partial(_as_if_here, function, Path.cwd())
        if not items:
            return
        if self.scheduler is not None:
            yield from self._on_dask(work, items)
        elif self._here:
            yield from ((item, work(item)) for item in items)
        else:
            yield from self._outliving_crashes(work, items)

    def _outliving_crashes(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        while items:
            broken = set()
            for item, result in self._locally(function, items):
                if isinstance(result, futures.BrokenExecutor):
                    broken.add(id(item))
                else:
                    yield item, result
            # One dead process breaks the whole pool, so those that were under way go again alone.
            left = [item for item in items if id(item) in broken]
            for item in left[: self.count]:
                yield from self._locally(function, [item])
            items = left[self.count :]

    def _locally(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        if self._pool is None:
            context = multiprocessing.get_context("spawn")
            self._pool = futures.ProcessPoolExecutor(self.count, context, _start_worker)
        with _one_thread():
            pending = {self._pool.submit(function, item): item for item in items}
        for future in futures.as_completed(pending):
            if isinstance(error := future.exception(), futures.BrokenExecutor):
                self._pool = None
            elif isinstance(error, KeyboardInterrupt):
                raise error
            yield pending[future], error or future.result()

    def _on_dask(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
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
            pending = {client.submit(function, item, pure=False, retries=2): item for item in items}
            for future in distributed.as_completed(pending):
                yield pending[future], future.exception() or future.result()


def _as_if_here(function: Callable[[Any], Any], folder: Path, item: Any) -> Any:
    """In the command's own folder, against which paths and class files are looked up."""
    with _ONE_AT_A_TIME, contextlib.chdir(folder), own_imports():
        return function(item)


def _lost(error: BaseException) -> str:
    if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return "Its process died; it may have run out of memory."
    return f"Its worker failed ({describe_error(error)}); it needs dynlearn, and these folders."


def add_options(parser: argparse.ArgumentParser, seeds: str, out: str) -> None:
    parser.add_argument("--seeds", default=seeds, help=f"such as 0,1,2 or 0-49 (default: {seeds})")
    parser.add_argument("--out", type=Path, default=Path(out), help=f"default: {out}")
    parser.add_argument(
        "--workers",
        type=int,
        help="processes; by default one for each core, and 1 works in this one",
    )


def parse_seeds(text: str) -> tuple[int, ...]:
    seeds: list[int] = []
    for part in text.split(","):
        first, _, last = (piece.strip() for piece in part.partition("-"))
        if not first.isdigit() or not (last or first).isdigit() or int(last or first) < int(first):
            raise InputError(f"Cannot read the seeds {text!r}; write them like 0,1,2 or 0-49.")
        require_at_most("seeds", int(last or first) - int(first), MAX_MEMBERS, "ask for fewer")
        seeds += range(int(first), int(last or first) + 1)
    return tuple(dict.fromkeys(seeds))


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Processes started in here get one thread each; the cores are shared out by process."""
    unset = [name for name in _THREAD_SETTINGS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _start_worker() -> None:
    """A worker warns as the command does, and must not outlive a parent that was killed."""
    warnings.showwarning = show_warning

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
