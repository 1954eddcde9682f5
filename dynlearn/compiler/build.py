"""Compiling C with the system's compiler, into a cache that parallel runs can share."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from filelock import FileLock

from dynlearn._files import atomic_write, cache_folder, write_text
from dynlearn.compiler.tracing.private import UnsupportedError

# Not -ffast-math: it removes the checks for NaN, and makes the whole process flush denormals.
_FLAGS = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fopenmp-simd", "-ffp-contract=fast"]
_FLAGS += ["-fno-math-errno", "-fno-trapping-math"]
# The first that the compiler takes. GCC's range analysis can spend seconds on one nest to no
# purpose, its tuning for Zen makes slower matrix tiles than the generic one, and the string
# instructions that it puts in place of short copies are slow to start.
_TUNINGS: tuple[list[str], ...] = (
    ["-march=native", "-mtune=generic", "-fno-tree-vrp", "-fno-tree-loop-distribute-patterns"],
    ["-mcpu=native"],
    [],
)
_SIMPLEST = "#include <math.h>\ndouble f(double x) { return sin(x); }\n"
_BROKEN: dict[tuple[object, ...], str] = {}  # why a compiler can build nothing


def load(source: str) -> ctypes.CDLL:
    compiler = _compiler()
    program = Path(compiler[0]).stat()
    tools = compiler, program.st_size, program.st_mtime_ns, _FLAGS, _TUNINGS
    identity = source, tools, _processor()
    name = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    with contextlib.suppress(OSError):  # a cache that cannot be used costs time, nothing else
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        library, digest = folder / f"{name}.so", folder / f"{name}.sha256"
        if not _intact(library, digest):
            with FileLock(folder / f"{name}.lock"):
                if not _intact(library, digest):
                    binary = _compile(compiler, source)
                    with atomic_write(library) as file:
                        file.write(binary)
                    write_text(digest, hashlib.sha256(binary).hexdigest())
        return ctypes.CDLL(str(library))
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            library = Path(scratch, f"{name}.so")
            library.write_bytes(_compile(compiler, source))
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise UnsupportedError(
            f"no folder can hold a kernel ({error}); set DYNLEARN_CACHE"
        ) from error


def vector_registers() -> tuple[int, int]:
    """Their bytes and their number, as far as tiling needs them. A wrong guess only costs time."""
    return (64, 32) if "avx512f" in _processor() else (32, 16)


def has_vector_shuffles() -> bool:
    """Whether lanes can be chosen at run time, without a detour through memory."""
    return "avx2" in _processor()


def _intact(library: Path, digest: Path) -> bool:
    """Loading a truncated library can kill the process, so it is checked first."""
    try:
        return hashlib.sha256(library.read_bytes()).hexdigest().encode() == digest.read_bytes()
    except OSError:
        return False


def _compiler() -> list[str]:
    if sys.platform == "win32":
        raise UnsupportedError("it does not build on Windows (use WSL for its speed)")
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    raise UnsupportedError("there is no C compiler (install gcc or clang, or set CC)")


def _compile(compiler: list[str], source: str) -> bytes:
    """Build a library. A compiler that cannot build the simplest one is not asked again."""
    key = *compiler, Path(compiler[0]).stat().st_mtime_ns
    if key in _BROKEN:
        raise UnsupportedError(_BROKEN[key])
    for tuning in _TUNINGS:
        if isinstance(result := _attempt([*compiler, *_FLAGS, *tuning], source), bytes):
            return result
    if isinstance(complaint := _attempt([*compiler, *_FLAGS], _SIMPLEST), str):
        _BROKEN[key] = f"{compiler[0]} can compile nothing ({complaint}); repair it, or set CC"
    raise UnsupportedError(_BROKEN.get(key, f"the C compiler failed ({result!s})"))


def _attempt(command: list[str], source: str) -> bytes | str:
    """Return the library, or else what the compiler said."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "kernel.c").write_text(source)
        command = [*command, "kernel.c", "-o", "kernel.so", "-lm"]
        try:
            done = subprocess.run(command, cwd=scratch, capture_output=True, check=False)
        except OSError as error:
            return f"it cannot be run: {error.strerror}"
        if done.returncode == 0 and (library := Path(scratch, "kernel.so")).exists():
            return library.read_bytes()
    lines = (done.stderr + b"\n" + done.stdout).decode(errors="replace").strip().splitlines()
    first = next((k for k, line in enumerate(lines) if "error" in line.lower()), 0)
    # A linker gives its reason before the line that says "error".
    said = " ".join(" ".join(lines[max(first - 2, 0) : first + 3]).split())[:500]
    return said or f"it wrote no library and no message, and exited with {done.returncode}"


@functools.cache
def _processor() -> str:
    """Tells processors apart, since a home folder may be shared across a cluster."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        wanted = ("model name", "flags", "Features", "CPU part", "isa")
        return " ".join(sorted({line for line in lines if line.startswith(wanted)}))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"
