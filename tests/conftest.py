import gc
import os
import shutil
import tempfile

import pytest
import torch

os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# Autograd counts the devices at its first use. If it then starts threads, no test can fork.
torch.ones(1, requires_grad=True).sum().backward()


def pytest_configure(config):
    # A silent fallback would let a test of the fused solver pass without it.
    config.addinivalue_line("filterwarnings", "error::dynlearn.FallbackWarning")
    if not hasattr(config, "workerinput"):  # parallel workers share the one cache
        cache = os.environ["DYNLEARN_CACHE"] = tempfile.mkdtemp(prefix="dynlearn-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))


@pytest.fixture
def loops(monkeypatch):
    """Kernels made during the test have loops, also where they are small enough to unroll."""
    from dynlearn._cache import Cache

    monkeypatch.setattr("dynlearn.compiler.emit.unrolled", lambda *_: None)
    monkeypatch.setattr("dynlearn.solvers.fused.dispatch.CACHE", Cache())


@pytest.fixture
def sources(monkeypatch):
    """All C sources that are loaded during the test."""
    from dynlearn._cache import Cache
    from dynlearn.compiler import build
    from dynlearn.solvers.fused import dispatch

    monkeypatch.setattr(dispatch, "CACHE", Cache())
    seen, load = [], build.load
    monkeypatch.setattr(build, "load", lambda source: seen.append(source) or load(source))
    return seen


@pytest.fixture
def kernels(sources, monkeypatch):
    """An entry for each solve that is compiled during the test."""
    from dynlearn.solvers.fused.kernel import Kernel

    made, make = [], Kernel.__init__
    monkeypatch.setattr(Kernel, "__init__", lambda *given: made.append(make(*given)))
    return made


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all of torch and Lightning
