"""Compiling C into a cache that parallel runs can share."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from filelock import FileLock

from dynlearn._files import atomic_write, cache_folder, write_text
from dynlearn.compiler.tracing.private import UnsupportedError

# Not -ffast-math: it removes the checks for NaN, and makes the whole process flush denormals.
FLAGS = ["-O3", "-std=gnu11", "-fPIC", "-fopenmp-simd", "-ffp-contract=fast"]
FLAGS += ["-fno-math-errno", "-fno-trapping-math"]
# The first that the compiler takes. GCC's range analysis can spend seconds on one nest to no
# purpose, its tuning for Zen makes slower matrix tiles than the generic one, and the string
# instructions that it puts in place of short copies are slow to start.
_TUNINGS: tuple[list[str], ...] = (
    ["-march=native", "-mtune=generic", "-fno-tree-vrp", "-fno-tree-loop-distribute-patterns"],
    ["-march=native", "-mtune=generic"],
    ["-mcpu=native"],
    [],
)
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_SIMPLEST = "#include <math.h>\ndouble f(double x) { return sin(x); }\n"
_TAKEN: dict[tuple[object, ...], list[str] | str] = {}  # a compiler's tuning, or why it has none


class _BrokenError(UnsupportedError):
    """The compiler can build nothing."""


def load(source: str) -> ctypes.CDLL:
    """Build a library with the first compiler that works, unless the cache has it, and load it."""
    faults = []
    for compiler in compilers():
        try:
            return _load(compiler, source)
        except _BrokenError as fault:
            faults.append(str(fault))
    remedy = 'pip install "dynlearn[compiler]", or set CC to gcc or clang'
    raise UnsupportedError(f"{faults[0] if faults else 'there is no C compiler'}; {remedy}")


def compilers() -> list[list[str]]:
    """The one that CC names. Otherwise the system's, and then that of the package ziglang."""
    named = shlex.split(os.environ.get("CC", ""), posix=sys.platform != "win32")
    usual = [] if sys.platform == "win32" else [["cc"], ["gcc"], ["clang"]]
    commands = [named] if named else [*usual, *filter(None, [zig()])]
    return [[path, *rest] for name, *rest in commands if (path := shutil.which(name.strip('"')))]


def zig() -> list[str] | None:
    """The command of the clang in the package ziglang, if that is installed."""
    package = importlib.util.find_spec("ziglang")
    return (
        [str(Path(package.origin).with_name("zig")), "cc"] if package and package.origin else None
    )


def vector_registers() -> tuple[int, int]:
    """Their bytes and their number. A wrong guess only costs time."""
    return {"AVX512": (64, 32), "NEON": (16, 32)}.get(instructions(), (32, 16))


def has_vector_shuffles() -> bool:
    """Whether lanes can be chosen at run time, without a detour through memory."""
    return instructions() in ("AVX2", "AVX512", "NEON")


@functools.cache
def instructions() -> str:
    """The processor's widest vector instructions, of those that kernels use."""
    arm = platform.machine().lower() in ("arm64", "aarch64")
    return "NEON" if arm else torch.backends.cpu.get_cpu_capability()


def _load(compiler: list[str], source: str) -> ctypes.CDLL:
    program = Path(compiler[0]).stat()
    tools = compiler, program.st_size, program.st_mtime_ns, FLAGS, _TUNINGS
    identity = source, tools, _processor()
    name = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    with contextlib.suppress(OSError):  # a cache that cannot be used costs time, nothing else
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        library, digest = folder / f"{name}{_SUFFIX}", folder / f"{name}.sha256"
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
            library = Path(scratch, f"{name}{_SUFFIX}")
            library.write_bytes(_compile(compiler, source))
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise UnsupportedError(
            f"no folder can hold a kernel ({error}); set DYNLEARN_CACHE"
        ) from error


def _intact(library: Path, digest: Path) -> bool:
    """Loading a truncated library can kill the process, so it is checked first."""
    try:
        return hashlib.sha256(library.read_bytes()).hexdigest().encode() == digest.read_bytes()
    except OSError:
        return False


def _compile(compiler: list[str], source: str) -> bytes:
    """Build a library. Which tuning a compiler takes, if it works at all, is found only once."""
    key = *compiler, Path(compiler[0]).stat().st_mtime_ns
    if isinstance(known := _TAKEN.get(key), str):
        raise _BrokenError(known)
    for tuning in _TUNINGS if known is None else [known]:
        if isinstance(result := attempt([*compiler, *FLAGS, *tuning, "-shared"], source), bytes):
            _TAKEN[key] = tuning
            return result
    if isinstance(complaint := attempt([*compiler, *FLAGS, "-shared"], _SIMPLEST), str):
        _TAKEN[key] = f"{compiler[0]} can compile nothing ({complaint})"
        raise _BrokenError(_TAKEN[key])
    raise UnsupportedError(f"the C compiler failed ({result!s})")


def attempt(command: list[str], source: str) -> bytes | str:
    """Return the library, or else what the compiler said."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "kernel.c").write_text(source)
        output, own = f"kernel{_SUFFIX}", os.environ | {"ZIG_LOCAL_CACHE_DIR": scratch}
        command = [*command, "kernel.c", "-o", output, "-lm"]
        try:
            done = subprocess.run(command, cwd=scratch, env=own, capture_output=True, check=False)
        except OSError as error:
            return f"it cannot be run: {error.strerror}"
        if done.returncode == 0 and (library := Path(scratch, output)).exists():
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
