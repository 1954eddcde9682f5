"""The machine that a benchmark runs on, and how results are printed. It imports no torch."""

import contextlib
import os
import platform
import shlex
import subprocess
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_XLA_FLAGS = (
    # By default only a loop that touches under a kilobyte is compiled as one kernel.
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000000 "
    "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
)


def limit_threads() -> None:
    """One thread for torch and BLAS. They read this when they are imported."""
    os.environ.update(dict.fromkeys(_POOLS, "1"))


def pin() -> bool:
    """Keep this process, and the threads that it starts from now on, on one core."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        return True
    return False


def one_thread() -> bool:
    """Before torch or JAX is imported: one thread for both, on one core. Says if it is pinned."""
    limit_threads()
    os.environ["XLA_FLAGS"] = _XLA_FLAGS
    os.environ["EQX_ON_ERROR"] = "nan"  # diffrax's run-time checks would call back into Python
    return pin()


def count(text: str) -> int:
    """An option's value that must be 1 or more."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def describe(packages: Sequence[str]) -> str:
    versions = [f"Python {platform.python_version()}"]
    for name in packages:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    with contextlib.suppress(OSError, IndexError):
        command = [*shlex.split(os.environ.get("CC") or "cc"), "--version"]
        said = subprocess.run(command, capture_output=True, text=True, check=False).stdout
        versions.append(said.splitlines()[0])
    load = f", load average {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    return (
        f"Hardware: {_processor()}, {os.cpu_count()} logical cores{load}; "
        f"{platform.system()} {platform.machine()}.\nVersions: {', '.join(versions)}."
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Markdown, with every column but the first set to the right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows)) + "\n"


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
