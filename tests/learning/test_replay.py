"""A contrast that is made again as one compiled program is the contrast that Python would make."""

import copy
import gc
import weakref

import numpy as np
import pytest
import torch

import dynlearn as dl
from dynlearn.learning.replay import Replay
from dynlearn.solvers.fused import normals
from dynlearn.trial import Trials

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


def assert_as_on_a_new_trial(supervisor, system, own, twin=None):
    found = supervisor(system, own, FUSED)
    fresh = own.replace() if isinstance(own, dl.Trial) else [each.replace() for each in own]
    wanted = supervisor._without_replay(twin or system, fresh, FUSED)
    torch.testing.assert_close(
        vars(found) | {"failed": 0}, vars(wanted) | {"failed": 0}, rtol=0, atol=0, equal_nan=True
    )
    assert found.failed == wanted.failed
    return found


@pytest.mark.parametrize(
    "supervisor",
    [
        dl.ForwardSupervisor(),
        dl.GradientSupervisor(),
        dl.TraceSupervisor(keep_runs=False),
        dl.EchoSupervisor(),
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


def test_a_logarithm_needs_no_call_of_the_field_until_a_user_adds_to_it():
    class Twice(torch.nn.Module):
        def forward(self, value):
            return 2 * value

    system = dl.Robertson()
    system.learn_logarithm("rate")
    known = dl.GriddedTrial(system, own := dl.Trial(1.0, start=0.1), FUSED)._known
    assert known.shipped and known.holds(system)
    torch.nn.utils.parametrize.register_parametrization(system, "rate", Twice())
    assert not known.holds(system) and not dl.GriddedTrial(system, own, FUSED)._known.shipped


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


def test_a_module_for_one_state_is_not_computed_to_see_that_it_is_the_same(replayed):
    class Chain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.cut, self.leak, self.axis = torch.nn.Linear(4, 4), 1, [1.0], 0

        def forward(self, t, y):
            rolled = torch.cat([y[self.cut :], y[: self.cut]], dim=self.axis)
            return self.layer(rolled.tanh()) - self.leak[0] * y

    arguments = dl.ForwardSupervisor(keep_runs=False), dl.Wrapped(chain := Chain(), 4), trial()
    before = warmed(*arguments, replayed).update["module.layer.bias"]
    field = dl.GriddedTrial(*arguments[1:], FUSED)._known.field
    assert field._fixed is None
    for name, value in {"cut": 2, "leak": [2.0], "axis": -1}.items():
        kept = vars(chain)[name]
        assert field.holds(arguments[1], arguments[1])
        vars(chain)[name] = value
        assert not field.holds(arguments[1], arguments[1])
        vars(chain)[name] = kept
    chain.cut = 2
    assert not assert_as_on_a_new_trial(*arguments).update["module.layer.bias"].equal(before)


def drawn(seed, node=0, times=(0.0, 0.4, 1.0), rows=2, **changes):
    """Trials of one form, with another start, input and target each."""
    values = torch.rand(5, rows, 4, generator=torch.Generator().manual_seed(seed))
    inputs = [dl.Force(node, dl.Sampled(times, values[:3, :, :1])), dl.Force(1, dl.Sine(seed))]
    return dl.Trial(1.0, inputs, dl.Target(3, values[3, :, :1], **changes), {"x": values[4]})


@pytest.mark.parametrize("members", [None, 3])
def test_new_trials_of_one_form_are_replayed_with_their_own_values(members, replayed):
    supervisor = dl.ForwardSupervisor()
    system = dl.Ensemble([*map(network, range(members))]) if members else network()
    seeds = torch.arange(27).view(9, 3).tolist()
    trials = [Trials(map(drawn, each)) if members else drawn(each[0]) for each in seeds]
    for own in trials:
        assert_as_on_a_new_trial(supervisor, system, own)
    assert len(replayed) == 6
    assert_as_on_a_new_trial(supervisor, system, trials[3])  # the recorded one has not been touched


@pytest.mark.parametrize(
    "other", [{"node": 2}, {"times": (0.0, 0.7, 0.9)}, {"window": (0.0, 1.0)}, {"rows": 1}]
)
def test_a_new_trial_that_differs_in_more_than_values_gets_its_own_update(other, replayed):
    supervisor, system = dl.ForwardSupervisor(), network()
    for seed in range(5):
        supervisor(system, drawn(seed), FUSED)
    assert len(replayed) == 2
    assert_as_on_a_new_trial(supervisor, system, drawn(0, **other))


def test_a_reading_of_phases_is_replayed_until_its_centre_moves(replayed):
    supervisor, system = dl.ForwardSupervisor(keep_runs=False), dl.StuartLandau(2, seed=0)
    for k in range(7):
        target = dl.Target([0, 1], [0.0, 1.0], cost=dl.RelativePhaseError((0.0, 0.1 * (k == 6))))
        own = dl.Trial(1.0, target=target, start={"y": [0.3, 0.1 * k], "x": 0.5})
        assert_as_on_a_new_trial(supervisor, system, own)
    assert len(replayed) == 3


def test_a_replay_draws_the_noise_that_python_would_also_when_it_fails(replayed):
    flaws = [dl.MeasurementNoise(0.01), dl.DynamicsNoise(0.1)]
    system, own = dl.imperfect(network(), flaws, seed=0), trial()
    supervisor, twin = dl.ForwardSupervisor(), copy.deepcopy(system)
    for k in range(7):
        for each in (system, twin) * (k == 6):
            each.imperfections[0].measurement_noise = 0.02
        assert_as_on_a_new_trial(supervisor, system, own, twin)
    assert len(replayed) == 3
    system = copy.deepcopy(system)
    warmed(supervisor, system, own := trial(), replayed)
    clock = int(system.imperfections.clock)
    system.weight.data.mul_(1e80)
    with pytest.raises(dl.DivergenceError):
        supervisor(system, own, FUSED)
    assert system.imperfections.clock == clock + 2


def test_compiled_noise_is_numpys():
    assert normals._compiled() is not None
    wanted = np.random.default_rng(seed := [2**40, 7, 0]).normal(0, 0.01, (1000, 300))
    assert np.array_equal(normals.compiled_normals(seed, 0.01, (1000, 300)), wanted)


def test_a_learned_start_is_replayed(replayed):
    supervisor, system = dl.GradientSupervisor(), network()
    system.learn_start([1, 2])
    warmed(supervisor, system, own := trial(), replayed)
    system.interface.start.data[1] = 0.5
    count, found = len(replayed), assert_as_on_a_new_trial(supervisor, system, own)
    assert len(replayed) == count + 1 and found.free[0, 0, 1] == 0.6


def test_a_replayed_echo_reads_the_masses_anew_and_warns_when_none_will_do(replayed):
    supervisor, system = dl.EchoSupervisor(), dl.Linear(4, seed=0)
    system.weight.data.copy_(network().weight)
    warmed(supervisor, system, own := trial(), replayed)
    count = len(replayed)
    system.weight.data[0] *= 3
    assert_as_on_a_new_trial(supervisor, system, own)
    system.weight.data.triu_()
    with pytest.warns(UserWarning, match="far from reciprocal"):
        supervisor(system, own, FUSED)
    assert len(replayed) == count + 2


def test_what_python_adds_to_an_update_is_never_left_out(replayed):
    class Doubled(dl.ForwardSupervisor):
        def contrast(self, system, trial, solver):
            contrast = super().contrast(system, trial, solver)
            contrast.update["weight"] *= 2
            return contrast

    class Scaled(dl.GradientSupervisor):
        replayable = True

        def _adjoint(self, gridded, free, records):
            return super()._adjoint(gridded, dl.Series(2 * free.values), records)

    forward = dl.ForwardSupervisor()
    for supervisor, system, own in [
        (Doubled(), network(), trial()),
        (forward, dl.imperfect(network(), [dl.UpdateBias(0.1)]), trial()),
        (forward, network(), trial(inputs=[dl.Force(0, lambda t: t.sin())])),
        (Scaled(), network(), trial()),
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


@pytest.mark.parametrize("supervisor", [dl.ForwardSupervisor(), dl.EchoSupervisor()])
def test_a_replay_keeps_neither_its_system_nor_its_trial_alive(supervisor, replayed):
    system = network()
    for _ in range(5):
        supervisor(system, own := trial(), FUSED)
    warmed(supervisor, system, own, replayed)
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
