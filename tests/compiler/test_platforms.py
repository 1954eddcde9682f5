"""Kernels for other machines. Those for Linux on Arm run under qemu, against this machine's."""

import functools
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import dynlearn as dl
from compiler.test_unrolled import Mixed
from dynlearn._cache import Cache
from dynlearn.compiler import build, emit
from dynlearn.compiler.unrolled import run
from dynlearn.learning.executors import eager
from dynlearn.solvers.fused import call, dispatch

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not build.zig(), reason="needs ziglang")]
SOLVER = dl.Solver("rk4", 0.1, fused=True)
TRIAL = dl.Trial(1.0, [dl.Force(0, dl.Sine())], dl.Target(2, 0.3), start=0.2)
# It reads a kernel's arguments and the sizes of its results, runs it, and writes the results.
DRIVER = """
#include <stdio.h>
static int64_t number(void) { int64_t n; fread(&n, 8, 1, stdin); return n; }
static void *filled(int64_t n, void *p) { fread(p, 1, n, stdin); return p; }
static void *block(void) { int64_t n = number(); return filled(n, malloc(n + 1)); }
int main(void) {
  void *arg[999], *result[99];
  int64_t given = number(), count = number(), points = number(), backward = number();
  int64_t sizes[99], failed = 0;
  FOR(k, given) arg[k] = k % 2 ? (void *)number() : block();
  FOR(k, count) result[k] = malloc((sizes[k] = number()) + 1);
  int status = run(arg, result, block(), &failed, points, 0, 1, backward, 0);
  FOR(k, count) fwrite(result[k], 1, sizes[k], stdout);
  return status || failed >= 0;
}
"""
CASES = {
    "shuffles": (Mixed, dl.GradientSupervisor()),
    "single precision": (lambda: Mixed().float(), dl.GradientSupervisor()),
    "a graph": (lambda: dl.Kuramoto(4, dl.Square(2), seed=0), dl.ForwardSupervisor()),
    "tiles": (lambda: dl.LIF(40, seed=0), dl.ForwardSupervisor()),
}


def built(target, source, *flags):
    found = build.attempt([*build.zig(), "-target", target, *build.FLAGS, *flags], source)
    assert isinstance(found, bytes), found
    return found


@pytest.fixture
def for_arm(monkeypatch):
    monkeypatch.setattr(build, "instructions", lambda: "NEON")


@pytest.mark.platforms
@pytest.mark.skipif(not shutil.which("qemu-aarch64"), reason="needs qemu-user")
@pytest.mark.parametrize("case", CASES)
def test_a_kernel_for_arm_gives_this_machines_update(case, request, monkeypatch, tmp_path):
    make, rule = CASES[case]
    trial = TRIAL.replace(start=torch.linspace(0, 1, 8)[:, None]) if case == "tiles" else TRIAL
    wanted, unrolled = eager(rule, make(), trial, SOLVER), []

    @functools.cache
    def program(source):
        (path := tmp_path / str(hash(source))).write_bytes(
            built("aarch64-linux-musl", source + DRIVER)
        )
        path.chmod(0o700)
        return path

    def emulated(self, inputs):
        def words(*values):
            return np.array(values, np.int64).tobytes()

        def block(x):
            return words(x.nbytes) + x.detach().numpy().tobytes()

        given, results = self._arguments(inputs), self._results(call.MemberAxis(), 1)
        sent = words(len(given), len(results), self.grid.points, self.backward)
        sent += b"".join(words(x) if k % 2 else block(x) for k, x in enumerate(given))
        sent += words(*(x.nbytes for x in results)) + block(self.grid.times)
        answer = subprocess.check_output(
            ["qemu-aarch64", program(self.kernel.source.text)], input=sent
        )
        for x in results:
            x.numpy().flat, answer = (
                np.frombuffer(answer[: x.nbytes], x.numpy().dtype),
                answer[x.nbytes :],
            )
        return results, -1

    request.getfixturevalue("for_arm")
    monkeypatch.setattr(call._Run, "now", emulated)
    monkeypatch.setattr(dispatch, "CACHE", Cache())
    monkeypatch.setattr(emit, "unrolled", lambda *a: unrolled.append(s := run.unrolled(*a)) or s)
    found = eager(rule, make(), trial, SOLVER)
    assert program.cache_info().misses and any(unrolled) == (case != "tiles")
    tolerance = {"rtol": 1e-4, "atol": 1e-6} if "single" in case else {"rtol": 1e-8, "atol": 1e-11}
    torch.testing.assert_close(
        (found.free, found.update), (wanted.free, wanted.update), **tolerance
    )


@pytest.mark.platforms
@pytest.mark.parametrize(
    ("target", "magic"), [("aarch64-macos", b"\xcf\xfa\xed\xfe"), ("x86_64-windows-gnu", b"MZ")]
)
def test_a_whole_update_builds_for_other_systems(target, magic, request, monkeypatch):
    if "aarch64" in target:
        request.getfixturevalue("for_arm")
    sources, load = [], build.load
    monkeypatch.setattr(build, "load", lambda text: sources.append(text) or load(text))
    dl.ForwardSupervisor()(type("Own", (Mixed,), {})(), TRIAL, SOLVER)
    kernel, *_, program = (built(target, source, "-shared") for source in sources)
    assert kernel.startswith(magic) and b"run\0" in kernel and b"perform\0" in program


def test_without_a_compiler_on_the_path_ziglang_compiles(tmp_path):
    code = "import dynlearn as dl; t = dl.Trial(1.0, target=dl.Target(1, 0.2), start=1.0)\n"
    code += (
        "print(float(dl.ForwardSupervisor()(dl.Linear(3, seed=0), t, dl.Solver(fused=True)).cost))"
    )
    own = os.environ | {"PATH": str(tmp_path), "CC": "", "DYNLEARN_CACHE": str(tmp_path)}
    found = subprocess.check_output([sys.executable, "-W", "error:::dynlearn", "-c", code], env=own)
    wanted = dl.simulate(dl.Linear(3, seed=0), dl.Trial(1.0, target=dl.Target(1, 0.2), start=1.0))
    assert float(found) == pytest.approx(float(wanted.cost)) and len([*tmp_path.glob("*.so")]) >= 2
