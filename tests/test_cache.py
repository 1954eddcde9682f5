"""The one cache is bounded, and keeps nothing alive."""

import gc
import weakref

import pytest
import torch

import dynlearn as dl
from dynlearn import _cache
from dynlearn._cache import CACHE, Cache


class Owner:
    pass


def test_the_least_recently_used_entry_goes_when_the_bytes_run_out(monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 100)
    cache, owner = Cache(), Owner()
    for key in "abc":
        cache.put(owner, key, key, most=10, size=30)
    cache.get(owner, "a")
    cache.put(owner, "d", "d", most=10, size=30)
    assert [cache.get(owner, key) for key in "abcd"] == ["a", None, "c", "d"]
    assert cache.bytes == 90


def test_an_owners_entries_are_limited_and_go_with_it():
    cache, owner = Cache(), Owner()
    for key in range(9):
        cache.put(owner, key, [key], most=3, size=1)
    assert len(cache) == 3
    del owner
    assert len(cache) == 0 == cache.bytes


@pytest.mark.slow
def test_a_trial_and_a_system_are_freed_after_use():
    system = dl.LIF(3, seed=0)
    trial = dl.Trial(
        1.0, [dl.Force(0, torch.sin)], dl.Target(2, 0.3, cost=lambda x, y: (x - y) ** 4)
    )
    for supervisor in (
        dl.ForwardSupervisor(),
        dl.TraceSupervisor(),
        dl.TraceSupervisor(online=True),
    ):
        supervisor(system, trial, dl.Solver("heun", 0.1, fused=True))
    alive = [weakref.ref(each) for each in (system, trial, system.weight)]
    del system, trial
    gc.collect()
    len(CACHE)
    gc.collect()
    assert [each() for each in alive] == [None] * 3


def test_a_step_that_keeps_changing_does_not_grow_the_cache():
    system, trial, sizes = dl.Linear(3, seed=0), dl.Trial(1.0, [dl.Force(0, dl.Sine())]), []
    for k in range(120):
        dl.simulate(system, trial, dl.Solver("heun", 0.05 - 1e-5 * k, fused=True))
        sizes.append(len(CACHE))
    assert sizes[-1] <= sizes[60]
