"""A contrast that is made again as one compiled program is the contrast that Python would make."""

import gc
import weakref

import pytest
import torch

import dynlearn as dl
from dynlearn.learning.replay import Replay

FUSED = dl.Solver("heun", 0.1, fused=True)


def trial(**changes):
    return dl.Trial(1.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, 0.3), 0.1).replace(**changes)


def network(seed=0):
    return dl.Linear(4, dl.Dense(reciprocal=True), seed=seed)


@pytest.fixture
def replayed(monkeypatch):
    """Has an entry for each contrast that was copied out of a replay."""
    seen, contrast = [], Replay.contrast
    monkeypatch.setattr(Replay, "contrast", lambda self: seen.append(0) or contrast(self))
    return seen


def warmed(supervisor, system, own, replayed):
    for _ in range(6):
        supervisor(system, own, FUSED)
    count, contrast = len(replayed), supervisor(system, own, FUSED)
    assert len(replayed) == count + 1
    return contrast


def assert_as_on_a_new_trial(supervisor, system, own):
    found, wanted = (supervisor(system, each, FUSED) for each in (own, own.replace()))
    torch.testing.assert_close(
        vars(found) | {"failed": 0}, vars(wanted) | {"failed": 0}, rtol=0, atol=0, equal_nan=True
    )
    assert found.failed == wanted.failed
    return found


@pytest.mark.parametrize(
    "supervisor",
    [
        dl.ForwardSupervisor(),
        dl.GradientSupervisor(keep_runs=False),
        dl.TraceSupervisor(keep_runs=False),
    ],
)
@pytest.mark.parametrize("members", [None, 3])
def test_a_replay_follows_the_parameters_and_leaves_earlier_results_alone(
    supervisor, members, replayed
):
    system = dl.Ensemble([*map(network, range(members))]) if members else network()
    first = warmed(supervisor, system, own := trial(), replayed)
    kept, count = first.update["weight"].clone(), len(replayed)
    system.tunables()["weight"].data.mul_(2)
    assert not assert_as_on_a_new_trial(supervisor, system, own).update["weight"].equal(kept)
    assert len(replayed) == count + 1 and first.update["weight"].equal(kept)


def frozen_pair(system):
    system.freeze("weight", torch.eye(4).flip(0).bool())


CHANGES = {
    "eta": lambda supervisor, system, own: setattr(supervisor, "eta", 0.5),
    "form": lambda supervisor, system, own: setattr(supervisor, "form", "clamp"),
    "mask": lambda supervisor, system, own: frozen_pair(system),
    "mask in place": lambda _, system, own: system.constraints.get("weight").mask.fill_(False),
    "new buffer": lambda _, system, own: setattr(system, "leak", torch.ones_like(system.leak)),
    "new data": lambda _, system, own: setattr(system.weight, "data", 2 * system.weight.data),
    "hook": lambda _, system, own: system.register_forward_hook(lambda *call: 2 * call[2]),
    "cost": lambda _, system, own: setattr(own.target, "cost", dl.PhaseError()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_two_updates_is_seen(change, replayed):
    arguments = dl.ForwardSupervisor(), network(), trial()
    before = warmed(*arguments, replayed)
    CHANGES[change](*arguments)
    assert not assert_as_on_a_new_trial(*arguments).update["weight"].equal(before.update["weight"])


def test_a_python_value_in_a_field_a_cost_or_a_regulariser_is_seen(replayed):
    scale = {"field": 1.0, "cost": 1.0}

    class Own(dl.Linear):
        def forward(self, t, x):
            return scale["field"] * super().forward(t, x)

    target = dl.Target(3, 0.3, cost=lambda output, wanted: scale["cost"] * (output - wanted) ** 2)
    own = trial(target=target, regulariser=dl.L2(0.1))
    arguments = dl.ForwardSupervisor(keep_runs=False), Own(4, seed=0), own
    for values, name in ((scale, "field"), (scale, "cost"), (vars(own.regulariser), "strength")):
        for _ in range(20):
            arguments[0](*arguments[1:], FUSED)
        before = warmed(*arguments, replayed).update["weight"]
        values[name] *= 2
        assert not assert_as_on_a_new_trial(*arguments).update["weight"].equal(before)


def test_what_python_adds_to_an_update_is_never_left_out(replayed):
    class Doubled(dl.ForwardSupervisor):
        def contrast(self, system, trial, solver):
            contrast = super().contrast(system, trial, solver)
            contrast.update["weight"] *= 2
            return contrast

    forward = dl.ForwardSupervisor()
    for supervisor, system, own in [
        (Doubled(), network(), trial()),
        (forward, dl.imperfect(network(), [dl.UpdateBias(0.1)]), trial()),
        (forward, dl.imperfect(network(), [dl.MeasurementNoise(0.1)]), trial()),
        (forward, network(), trial(inputs=[dl.Force(0, lambda t: t.sin())])),
        (dl.GradientSupervisor(), network(), trial()),
    ]:
        for _ in range(6):
            supervisor(system, own, FUSED)
    assert not replayed


def test_a_divergence_in_a_replay_is_reported_as_ever(replayed):
    supervisor, system, own = dl.ForwardSupervisor(), network(), trial()
    ensemble = dl.Ensemble([network(k) for k in range(3)])
    for each in (system, ensemble):
        warmed(supervisor, each, own, replayed)
    system.weight.data.mul_(1e80)
    with pytest.raises(dl.DivergenceError, match="free run diverged"):
        supervisor(system, own, FUSED)
    ensemble[1].weight.data.mul_(1e80)
    assert [*assert_as_on_a_new_trial(supervisor, ensemble, own).failed] == [1]


def test_a_replay_keeps_neither_its_system_nor_its_trial_alive(replayed):
    system, own = network(), trial()
    warmed(dl.ForwardSupervisor(), system, own, replayed)
    gone = weakref.ref(system), weakref.ref(own)
    del system
    gc.collect()
    assert gone[0]() is None
    del own
    assert gone[1]() is None


def test_threads_give_an_ensemble_the_bits_of_one_thread_call_after_call():
    ensemble, supervisor = dl.Ensemble([*map(network, range(3))]), dl.ForwardSupervisor()
    own, shared = trial(duration=60.0), dl.Solver("heun", 0.1, True, threads=2)
    for _ in range(200):
        ensemble.tunables()["weight"].data.mul_(0.999)
        found = supervisor(ensemble, own, shared)
    assert found.clamped.equal(supervisor(ensemble, own.replace(), FUSED).clamped)
