"""The folder of compiled kernels."""

import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dynlearn.compiler import build
from dynlearn.compiler.tracing.private import UnsupportedError

SOURCE = "int answer(void) { return 42; }"
SCRIPT = """
import warnings, dynlearn as dl
warnings.simplefilter("error", dl.FallbackWarning)
trial = dl.Trial(1.0, target=dl.Target(1, 0.2), start=1.0)
print(dl.ForwardSupervisor()(dl.MichaelisMenten(9, seed=0), trial, dl.Solver(fused=True)).update)
"""


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """Gives an empty cache, and a function that counts the compiler's successful runs."""
    log, wrapper = tmp_path / "log", tmp_path / "compiler"
    log.touch()
    compiler = shlex.join(build.compilers()[0])
    wrapper.write_text(f'#!/bin/sh\n{compiler} "$@" && echo >> {shlex.quote(str(log))}\n')
    wrapper.chmod(0o700)
    monkeypatch.setenv("CC", shlex.quote(str(wrapper)))
    monkeypatch.setenv("DYNLEARN_CACHE", str(tmp_path / "cache"))
    return lambda: len(log.read_text())


@pytest.mark.slow
def test_a_second_process_compiles_nothing(builds):
    def run(seed):
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)

    first, built = run("1"), builds()
    assert run("2") == first and builds() == built > 0


def test_another_source_or_processor_gets_its_own_entry(builds, monkeypatch):
    assert build.load(SOURCE).answer() == build.load(SOURCE).answer() == 42
    assert build.load(SOURCE.replace("42", "43")).answer() == 43
    monkeypatch.setattr(build, "_processor", lambda: "another")
    build.load(SOURCE)
    assert builds() == 3


@pytest.mark.parametrize("suffix", ["so", "sha256"])
@pytest.mark.parametrize("kept", [None, 0, 30])
def test_a_damaged_entry_is_rebuilt(suffix, kept, builds):
    build.load(SOURCE)
    (entry,) = build.cache_folder().glob(f"*.{suffix}")
    content = entry.read_bytes()
    entry.unlink()  # writing over a loaded library would crash this process
    if kept is not None:
        entry.write_bytes(content[:kept])
    assert build.load(SOURCE).answer() == build.load(SOURCE).answer() == 42
    assert builds() == 2


def test_a_cache_that_cannot_be_made_costs_only_time(builds, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DYNLEARN_CACHE", str(tmp_path / "file" / "cache"))
    assert build.load(SOURCE).answer() == 42


def test_parallel_builds_of_one_kernel_compile_it_once(builds):
    # Each call opens the lock file anew, so threads contend for it as processes do.
    with ThreadPoolExecutor(6) as pool:
        assert [library.answer() for library in pool.map(build.load, [SOURCE] * 6)] == [42] * 6
    assert builds() == 1


def test_a_broken_compiler_is_quoted_and_not_asked_again(tmp_path, monkeypatch):
    stub, calls = tmp_path / "cc", tmp_path / "calls"
    stub.write_text(f"#!/bin/sh\necho >> '{calls}'\necho 'note: no tools installed' >&2\nexit 1\n")
    stub.chmod(0o700)
    monkeypatch.setenv("CC", str(stub))
    monkeypatch.setenv("DYNLEARN_CACHE", str(tmp_path))
    counts = []
    for source in ("int a;", "int b;"):
        with pytest.raises(UnsupportedError, match=r"no tools installed.*set CC"):
            build.load(source)
        counts.append(len(calls.read_text()))
    assert counts[0] == counts[1] > 0
