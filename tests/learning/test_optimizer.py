"""ContrastiveOptimizer as a torch optimizer, and its guards."""

import copy
import functools
import io
import math

import pytest
import torch
from cases import Written, flat, learn, rate_network, uniform, values

import dynlearn as dl
from dynlearn.learning.step import CompiledStep

INNER = pytest.mark.parametrize("inner", [None, torch.optim.Adam], ids=["sgd", "adam"])


def contrast(seed=0, scale=1.0):
    update = {"w": uniform(4, 4, seed=seed) - 0.5, "b": uniform(4, seed=seed + 50) - 0.5}
    return dl.Contrast({name: scale * u for name, u in update.items()}, torch.zeros(()))


def fresh(inner=None, lr=0.1):
    system = Written(rate_network)
    return system, dl.ContrastiveOptimizer(system, lr, inner)


@INNER
def test_scheduled_steps_are_those_of_torchs_own_optimizer(inner):
    (system, ours), twin = fresh(inner), Written(rate_network)
    theirs = (inner or torch.optim.SGD)(twin.parameters(), lr=0.1)
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(each, 0.5) for each in (ours, theirs)]
    for step in range(4):
        learn(ours, contrast(step))
        twin.w.grad, twin.b.grad = (-u for u in contrast(step).update.values())
        theirs.step()
        for scheduler in schedulers:
            scheduler.step()
    torch.testing.assert_close(flat(values(system)), flat(values(twin)))


def test_contrasts_add_up_until_zero_grad_and_are_left_unchanged():
    (system, optimizer), first = fresh(), contrast(0)
    optimizer.accumulate(first)
    optimizer.accumulate(contrast(1))
    torch.testing.assert_close(system.w.grad, -contrast(0).update["w"] - contrast(1).update["w"])
    optimizer.zero_grad(set_to_none=False)
    assert not system.w.grad.any() and flat(first.update).equal(flat(contrast(0).update))


@pytest.mark.parametrize("limit", [0.2, 100.0])
def test_clipping_shortens_only_a_long_step(limit):
    (system, optimizer), update = fresh(), flat(contrast().update)
    before = flat(values(system))
    optimizer.accumulate(contrast())
    assert bool(optimizer.clip(limit)) == (limit < update.norm())
    optimizer.step()
    wanted = 0.1 * update * min(1, limit / update.norm())
    torch.testing.assert_close(flat(values(system)) - before, wanted)


@INNER
def test_training_resumes_exactly_from_a_weights_only_file_or_a_copy(inner):
    (system, optimizer), file = fresh(inner), io.BytesIO()
    learn(optimizer, contrast(0))
    torch.save([system.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    resumed = fresh(inner, lr=7.0)
    for part, state in zip(resumed, torch.load(file, weights_only=True), strict=True):
        part.load_state_dict(state)
    pairs = [(system, optimizer), resumed, copy.deepcopy((system, optimizer))]
    for _, each in pairs:
        each.param_groups[0]["lr"] /= 2
        learn(each, contrast(1))
    assert all(flat(values(each)).equal(flat(values(system))) for each, _ in pairs)


@INNER
@pytest.mark.parametrize("limit", [None, 1.0])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_an_update_that_is_not_finite_leaves_no_trace(bad, limit, inner):
    (system, optimizer), (twin, spared) = fresh(inner), fresh(inner)
    for each in (system, twin):
        each.constrain("b", lower=-1, upper=1)  # a bound must not turn infinity into a step
    broken = contrast()
    broken.update["b"][2] = bad
    with pytest.raises(dl.DivergenceError, match="not applied"):
        learn(optimizer, broken, limit)
    for each in (optimizer, spared):
        learn(each, contrast(1))
    assert flat(values(system)).equal(flat(values(twin)))


def test_a_finite_update_that_overflows_the_parameters_is_not_applied():
    system, optimizer = fresh(lr=1e10)
    with pytest.raises(dl.DivergenceError):
        learn(optimizer, contrast(scale=1e305))
    assert flat(values(system)).equal(flat(values(fresh()[0])))


@INNER
def test_undo_takes_back_the_last_step_only(inner):
    system, optimizer = fresh(inner)
    learn(optimizer, contrast(0))
    before = flat(values(system))
    learn(optimizer, contrast(1))
    for _ in range(2):
        optimizer.undo()
        assert flat(values(system)).equal(before)


def test_a_parameter_frozen_in_training_stops_decaying():
    system, optimizer = fresh(torch.optim.AdamW)
    learn(optimizer, contrast())
    system.freeze("b")
    before = system.b.clone()
    optimizer.zero_grad(set_to_none=False)
    optimizer.step()
    assert system.b.equal(before)


def test_step_hooks_run():
    (_, optimizer), calls = fresh(), []
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    learn(optimizer, contrast())
    assert calls == ["before", "after"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fresh(lr=0.0), "learning rate is 0"),
        (lambda: fresh(lr=[0.1, 0.2]), "one learning rate"),
        (lambda: fresh()[1].clip(-1.0), "max_norm"),
        (lambda: dl.ContrastiveOptimizer(dl.LIF(3, tunable=()), 0.1), "nothing tunable"),
        (lambda: dl.ContrastiveOptimizer(dl.LIF(4), 0.1).accumulate(contrast()), "has no w"),
    ],
)
def test_a_misused_optimizer_says_why(make, message):
    with pytest.raises(dl.InputError, match=message):
        make()


@pytest.fixture
def compiled_steps(monkeypatch):
    """Whether each call of a compiled step stored its result."""
    stored, call = [], CompiledStep.__call__
    monkeypatch.setattr(CompiledStep, "__call__", lambda *a: stored.append(call(*a)) or stored[-1])
    return stored


def fused(contrast):
    """The optimizer compiles its step for a contrast of the fused solver's."""
    contrast._fused = True
    return contrast


def observed(optimizer):
    """An optimizer with a hook takes torch's own step."""
    optimizer.inner.register_step_post_hook(lambda *_: None)
    return optimizer


@pytest.mark.parametrize(
    "inner",
    [
        None,
        torch.optim.Adam,
        functools.partial(torch.optim.AdamW, amsgrad=True),
        functools.partial(torch.optim.SGD, momentum=0.9, nesterov=True, weight_decay=0.01),
        functools.partial(torch.optim.RMSprop, centered=True, momentum=0.5),
    ],
)
@pytest.mark.parametrize("rates", [0.03, [0.03, 0.01, 0.02]], ids=["alone", "ensemble"])
def test_the_compiled_step_equals_torchs_under_every_constraint(rates, inner, compiled_steps):
    def network(seed):
        topology = dl.Dense(density=0.7, reciprocal=True)
        return dl.LIF(5, topology=topology, bounds={"weight": (-0.5, 0.5)}, seed=seed)

    found = []
    for compiled in (True, False):
        system = network(0) if rates == 0.03 else dl.Ensemble([network(k) for k in range(3)])
        if compiled:
            optimizer = dl.ContrastiveOptimizer(system, rates, inner)
        else:
            optimizer = observed(dl.ContrastiveOptimizer(system, rates, inner or torch.optim.SGD))
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)
        for step in range(24):
            tunables = optimizer.tunables.items()
            update = {name: 2 * uniform(*w.shape, seed=step) - 1 for name, w in tunables}
            learn(optimizer, fused(dl.Contrast(update, torch.zeros(()))))
            scheduler.step()
            if step == 20 and rates != 0.03:
                optimizer.stop(1)
        found.append(flat(optimizer.tunables).detach().clone())
        optimizer.undo()
        found.append(flat(optimizer.tunables).detach().clone())
    assert compiled_steps == [True] * (24 if inner is None else 23)  # torch makes the moments
    torch.testing.assert_close(found[:2], found[2:], rtol=0, atol=1e-13)
    assert not found[0].equal(found[1])


def test_the_compiled_step_follows_what_changes_in_training(compiled_steps):
    found = []
    for compiled in (True, False):
        system, optimizer = fresh(torch.optim.Adam)
        optimizer = optimizer if compiled else observed(optimizer)
        for step in range(26):
            if step == 18:
                system.freeze("w", where=torch.eye(4, dtype=torch.bool))
            if step == 20:
                system.b.data = system.b.data + 1
            if step == 22:
                system.constrain("b", upper=0.5)
            if step == 24:
                optimizer.param_groups[0]["betas"] = (0.5, 0.9)
            learn(optimizer, fused(contrast(step)))
        found.append(flat(values(system)))
    assert compiled_steps == [True] * 23
    torch.testing.assert_close(*found, rtol=0, atol=1e-13)


@INNER
def test_the_compiled_step_refuses_an_update_that_is_not_finite(inner, compiled_steps):
    (system, optimizer), broken = fresh(inner), fused(contrast(1))
    broken.update["b"][2] = math.nan
    for _ in range(2):
        learn(optimizer, fused(contrast(0)))
    before = flat(values(system))
    with pytest.raises(dl.DivergenceError, match="not applied"):
        learn(optimizer, broken)
    assert compiled_steps[-2:] == [True, False]
    assert flat(values(system)).equal(before)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_stopped_members_missing_update_does_not_reach_its_moments(compiled):
    system = dl.Ensemble([dl.Linear(4, seed=k) for k in range(2)])
    optimizer, update = dl.ContrastiveOptimizer(system, 0.1, "Adam"), uniform(2, 4, 4)
    optimizer.stop(0)
    update[0] = math.nan
    for _ in range(3):
        learn(optimizer, dl.Contrast({"weight": update}, torch.zeros(2), _fused=compiled))
    assert all(x.isfinite().all() for each in optimizer.state.values() for x in each.values())
