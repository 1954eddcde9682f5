"""A member of an ensemble learns as it would alone."""

import pytest
import torch
from cases import BOTH, COARSE, distance, flat, learn, member, uniform, values

import dynlearn as dl

GRAPHS = [[(0, 1), (1, 2), (2, 3), (1, 3)], [(0, 3), (3, 1), (1, 2), (0, 2)]]
ETAS, RATES, LIMITS = [1e-3, 0.2], [0.3, 0.05], [100.0, 0.01]
SUPERVISORS = {
    "nudge": dl.ForwardSupervisor,
    "clamp": lambda eta: dl.ForwardSupervisor(eta, "clamp", centred=True),
    "gradient": lambda _: dl.GradientSupervisor(),
    "trace": lambda _: dl.TraceSupervisor(random_feedback=True),
    "online": lambda _: dl.TraceSupervisor(online=True),
}


def systems():
    return [dl.LIF(4, dl.EdgeList(g, reciprocal=True), seed=k) for k, g in enumerate(GRAPHS)]


def trials():
    return [
        dl.Trial(
            0.6, [dl.Hold(k, dl.Sine(1.0 + k))], dl.Target(3 - k, 1.0 + k), uniform(2, 4, seed=k)
        )
        for k in range(2)
    ]


def train(system, supervisor, task, solver, rate, limit, inner):
    optimizer = dl.ContrastiveOptimizer(system, rate, inner)
    for _ in range(2):
        contrast = supervisor(system, task, solver)
        learn(optimizer, contrast, limit)
    return contrast


def assert_trains_as_alone(alone, name, solver, inner=None):
    ensemble, make = dl.Ensemble(alone), SUPERVISORS[name]
    together = train(ensemble, make(ETAS), trials(), solver, RATES, LIMITS, inner)
    for k, (system, task) in enumerate(zip(alone, trials(), strict=True)):
        contrast = train(system, make(ETAS[k]), task, COARSE, RATES[k], LIMITS[k], inner)
        assert distance(member(together.update, k), contrast.update) < 1e-8
        assert distance(values(ensemble[k]), values(system)) < 1e-8
        torch.testing.assert_close(together.cost[k], contrast.cost)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("name", SUPERVISORS)
def test_members_with_their_own_everything_train_as_they_do_alone(name, solver):
    assert_trains_as_alone(systems(), name, solver)


@pytest.mark.parametrize("inner", [torch.optim.Adam, torch.optim.AdamW])
def test_members_with_their_own_masks_and_rates_train_as_alone_under_adam(inner):
    alone = [dl.LIF(4, dl.Dense(0.7), seed=seed) for seed in range(2)]
    assert_trains_as_alone(alone, "nudge", COARSE, inner)


def test_exact_gradient_takes_an_ensemble():
    together = dl.exact_gradient(dl.Ensemble(systems()), trials(), COARSE)
    alone = dl.exact_gradient(systems()[1], trials()[1], COARSE)
    assert distance(member(together, 1), alone) < 1e-12


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("name", ["nudge", "gradient", "online"])
def test_a_member_that_diverges_stops_and_the_other_goes_on(name, solver):
    (wild, tame), supervisor = systems(), SUPERVISORS[name](1e-3)
    wild.leak.data.fill_(1e80)
    ensemble = dl.Ensemble([wild, tame])
    optimizer = dl.ContrastiveOptimizer(ensemble, 0.1, torch.optim.Adam)
    for _ in range(2):
        contrast = supervisor(ensemble, trials(), solver)
        learn(optimizer, contrast, 0.01)
    train(tame, supervisor, trials()[1], COARSE, 0.1, 0.01, torch.optim.Adam)
    assert optimizer.active.tolist() == [False, True] and contrast.times is not None
    assert "free run diverged at t = 0.2" in optimizer.failed[0]
    assert flat(values(ensemble[0])).equal(flat(values(wild)))
    assert distance(values(ensemble[1]), values(tame)) < 1e-8


def test_a_resumed_optimizer_keeps_each_members_rate_and_state():
    ensemble = dl.Ensemble([*systems(), systems()[0]])
    saved, resumed = (dl.ContrastiveOptimizer(ensemble, lr) for lr in ([0.1, 0.4, 0.2], 1.0))
    saved.stop(2, "enough")
    resumed.load_state_dict(saved.state_dict())
    before = values(ensemble)["beta"]
    learn(resumed, dl.Contrast({"beta": torch.ones_like(before)}, torch.zeros(3)))
    assert (values(ensemble)["beta"] - before)[:, 0].tolist() == pytest.approx([0.1, 0.4, 0.0])
    assert resumed.failed == {2: "enough"}


def supervise(name, tasks):
    return SUPERVISORS[name](1e-3)(dl.Ensemble(systems()), tasks, COARSE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dl.Ensemble([]), "one or more"),
        (lambda: dl.Ensemble([dl.LIF(3), dl.LIF(4)]), "different forms"),
        (lambda: dl.Ensemble([dl.LIF(3), dl.LIF(3, bounds={"beta": (0, 1)})]), "different forms"),
        (lambda: supervise("nudge", trials() * 2), "4 trials for 2"),
        (lambda: supervise("online", trials() * 2), "4 trials for 2"),
        (lambda: supervise("nudge", [trials()[0], trials()[1].replace(duration=1)]), "in form"),
    ],
)
def test_members_that_do_not_fit_together_are_refused(make, message):
    with pytest.raises(dl.InputError, match=message):
        make()
