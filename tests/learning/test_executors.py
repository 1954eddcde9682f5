"""A compiled contrast is the contrast that the supervisor's own Python gives, whatever changes."""

import copy
import gc
import weakref

import pytest
import torch

import dynlearn as dl
from dynlearn.learning.compiled_contrast import CompiledContrast
from dynlearn.trial import Trials

FUSED = dl.Solver("heun", 0.1, fused=True)


def trial(**changes):
    return dl.Trial(1.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, 0.3), 0.1).replace(**changes)


def network(seed=0):
    return dl.Linear(4, dl.Dense(reciprocal=True), seed=seed)


@pytest.fixture
def compiled(monkeypatch):
    """Calls a supervisor, and says whether the result came from its compiled function."""
    results, run = [], CompiledContrast.run
    monkeypatch.setattr(CompiledContrast, "run", lambda c: results.append(run(c)) or results[-1])

    def call(supervisor, system, own):
        found = as_in_python(supervisor, system, own)
        return found if any(found is each for each in results) else None

    return call


def as_in_python(supervisor, system, own):
    """The supervisor's result, which must be what its `contrast` gives for each member alone."""
    together = isinstance(system, dl.Ensemble)
    twins = [copy.deepcopy(each) for each in (system if together else [system])]
    rules = [copy.deepcopy(supervisor) for _ in twins]
    found = supervisor(system, own, FUSED)
    for k in sorted({*range(len(twins))} - found.failed.keys()):
        wanted = rules[k].contrast(twins[k], own if isinstance(own, dl.Trial) else own[k], FUSED)
        ours = [found.cost, *found.update.values()]
        runs = [run for run in (found.free, found.clamped) if run is not None]
        ours = [*(x[k] for x in ours), *(x[:, k] for x in runs)] if together else [*ours, *runs]
        theirs = wanted.cost, *wanted.update.values(), wanted.free, wanted.clamped
        theirs = [x for x in theirs if x is not None]
        torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-12)
    return found


@pytest.mark.parametrize(
    "supervisor",
    [
        dl.ForwardSupervisor(),
        dl.GradientSupervisor(),
        dl.TraceSupervisor(keep_runs=False),
        dl.EchoSupervisor(),
        dl.PerturbationSupervisor(),
    ],
)
@pytest.mark.parametrize("members", [None, 3])
def test_it_follows_the_parameters_and_leaves_earlier_results_alone(supervisor, members, compiled):
    system = dl.Ensemble([*map(network, range(members))]) if members else network()
    first = compiled(supervisor, system, own := trial())
    kept = first.update["weight"].clone()
    system.tunables()["weight"].data.mul_(2)
    assert not compiled(supervisor, system, own).update["weight"].equal(kept)
    assert first.update["weight"].equal(kept)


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
def test_a_change_between_two_updates_is_seen(change, compiled):
    arguments = dl.ForwardSupervisor(), network(), trial()
    before = compiled(*arguments)
    CHANGES[change](*arguments)
    assert not as_in_python(*arguments).update["weight"].equal(before.update["weight"])


def test_a_parametrization_that_is_added_to_a_logarithm_is_seen(compiled):
    class Twice(torch.nn.Module):
        def forward(self, value):
            return 2 * value

    system, supervisor = dl.LIF(4, seed=0), dl.ForwardSupervisor(keep_runs=False)
    system.learn_logarithm("leak")
    before = compiled(supervisor, system, own := trial())
    torch.nn.utils.parametrize.register_parametrization(system, "leak", Twice())
    assert as_in_python(supervisor, system, own).cost != before.cost


def test_a_python_value_in_a_field_a_cost_or_a_regulariser_is_seen(compiled):
    scale = {"field": 1.0, "cost": 1.0}

    class Own(dl.Linear):
        def forward(self, t, x):
            return scale["field"] * super().forward(t, x)

    target = dl.Target(3, 0.3, cost=lambda output, wanted: scale["cost"] * (output - wanted) ** 2)
    own = trial(target=target, regulariser=dl.L2(0.1))
    arguments = dl.ForwardSupervisor(keep_runs=False), Own(4, seed=0), own
    for values, name in ((scale, "field"), (scale, "cost"), (vars(own.regulariser), "strength")):
        before = compiled(*arguments).update["weight"]
        values[name] *= 2
        assert not compiled(*arguments).update["weight"].equal(before)


def test_a_python_value_in_a_wrapped_module_is_seen(compiled):
    class Chain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.cut, self.leak = torch.nn.Linear(4, 4), 1, [1.0]

        def forward(self, t, y):
            rolled = torch.cat([y[self.cut :], y[: self.cut]])
            return self.layer(rolled.tanh()) - self.leak[0] * y

    arguments = dl.ForwardSupervisor(keep_runs=False), dl.Wrapped(chain := Chain(), 4), trial()
    for name, value in {"cut": 2, "leak": [2.0]}.items():
        before = compiled(*arguments).update["module.layer.bias"]
        vars(chain)[name] = value
        assert not compiled(*arguments).update["module.layer.bias"].equal(before)


def drawn(seed, node=0, times=(0.0, 0.4, 1.0), rows=2, **changes):
    """Trials of one form, with another start, input and target each."""
    values = torch.rand(5, rows, 4, generator=torch.Generator().manual_seed(seed))
    inputs = [dl.Force(node, dl.Sampled(times, values[:3, :, :1])), dl.Force(1, dl.Sine(seed))]
    return dl.Trial(1.0, inputs, dl.Target(3, values[3, :, :1], **changes), {"x": values[4]})


@pytest.mark.parametrize("members", [None, 3])
def test_new_trials_of_one_form_are_played_with_their_own_values(members, compiled):
    supervisor = dl.ForwardSupervisor()
    system = dl.Ensemble([*map(network, range(members))]) if members else network()
    seeds = torch.arange(12).view(4, 3).tolist()
    trials = [Trials(map(drawn, each)) if members else drawn(each[0]) for each in seeds]
    for own in (*trials, trials[0]):
        assert compiled(supervisor, system, own)


@pytest.mark.parametrize(
    "other", [{"node": 2}, {"times": (0.0, 0.7, 0.9)}, {"window": (0.0, 1.0)}, {"rows": 1}]
)
def test_a_new_trial_that_differs_in_more_than_values_gets_its_own_update(other, compiled):
    supervisor, system = dl.ForwardSupervisor(), network()
    assert compiled(supervisor, system, drawn(0))
    assert compiled(supervisor, system, drawn(0, **other))


def test_a_signal_of_the_users_is_sampled_again_when_it_changes(compiled):
    size = [1.0]
    own = trial(inputs=[dl.Force(0, lambda t: size[0] * t.sin())])
    before = compiled(supervisor := dl.ForwardSupervisor(), system := network(), own)
    size[0] = 2.0
    assert compiled(supervisor, system, own).cost != before.cost


def test_a_reading_of_phases_follows_its_centre(compiled):
    supervisor, system = dl.ForwardSupervisor(keep_runs=False), dl.StuartLandau(2, seed=0)
    for k in range(3):
        target = dl.Target([0, 1], [0.0, 1.0], cost=dl.RelativePhaseError((0.0, 0.1 * (k == 2))))
        own = dl.Trial(1.0, target=target, start={"y": [0.3, 0.1 * k], "x": 0.5})
        assert compiled(supervisor, system, own)


def test_it_draws_the_noise_that_python_would(compiled):
    flaws = [dl.MeasurementNoise(0.01), dl.DynamicsNoise(0.1), dl.UpdateBias(0.1)]
    system, own = dl.imperfect(network(), flaws, seed=0), trial()
    costs = {float(compiled(dl.ForwardSupervisor(), system, own).cost) for _ in range(3)}
    system.imperfections[0].measurement_noise = 0.02
    assert len(costs) == 3 and compiled(dl.ForwardSupervisor(), system, own)


def test_a_learned_start_is_followed(compiled):
    supervisor, system = dl.GradientSupervisor(), network()
    system.learn_start([1, 2])
    own = trial()
    assert compiled(supervisor, system, own)
    system.interface.start.data[1] = 0.5
    assert compiled(supervisor, system, own).free[0, 0, 1] == 0.6


def test_the_echo_reads_the_masses_anew_and_warns_when_none_will_do(compiled):
    supervisor, system = dl.EchoSupervisor(), dl.Linear(4, seed=0)
    system.weight.data.copy_(network().weight)
    own = trial()
    assert compiled(supervisor, system, own)
    system.weight.data[0] *= 3
    as_in_python(supervisor, system, own)
    system.weight.data.triu_()
    with pytest.warns(UserWarning, match="far from reciprocal"):
        supervisor(system, own, FUSED)


def test_what_a_subclass_adds_to_an_update_is_compiled_with_it(compiled):
    class Doubled(dl.ForwardSupervisor):
        def contrast(self, system, trial, solver):
            contrast = super().contrast(system, trial, solver)
            contrast.update["weight"] *= 2
            return contrast

    plain = dl.ForwardSupervisor()(network(), trial(), FUSED).update["weight"]
    assert compiled(Doubled(), network(), trial()).update["weight"].equal(2 * plain)


class Counts(dl.ForwardSupervisor):
    calls = 0  # which is in no state_dict

    def contrast(self, system, trial, solver):
        self.calls += 1
        contrast = super().contrast(system, trial, solver)
        contrast.update["weight"] *= self.calls
        return contrast


class Decides(dl.ForwardSupervisor):
    def contrast(self, system, trial, solver):
        contrast = super().contrast(system, trial, solver)
        contrast.update["weight"] *= 2 if float(contrast.cost) > 0.02 else 3
        return contrast


class UsesNumPy(dl.ForwardSupervisor):
    def contrast(self, system, trial, solver):
        contrast = super().contrast(system, trial, solver)
        contrast.update["weight"] = torch.from_numpy(contrast.update["weight"].numpy() * 2)
        return contrast


@pytest.mark.parametrize("kind", [Counts, Decides, UsesNumPy])
def test_python_that_cannot_be_compiled_is_run_at_every_update(kind):
    supervisor, system = kind(), network()
    for level in (0.3, 0.1, 3.0):
        as_in_python(supervisor, system, trial(target=dl.Target(3, level)))


def test_a_supervisor_that_reports_to_a_list_is_run_once_for_each_update():
    costs = []

    class Reports(dl.ForwardSupervisor):
        def contrast(self, system, trial, solver):
            contrast = super().contrast(system, trial, solver)
            costs.append(contrast.cost)
            return contrast

    supervisor, system = Reports(), network()
    assert [supervisor(system, trial(), FUSED).cost for _ in range(3)] == costs


def test_a_divergence_is_reported_as_ever(compiled):
    supervisor, system, own = dl.ForwardSupervisor(), network(), trial()
    ensemble = dl.Ensemble([network(k) for k in range(3)])
    assert compiled(supervisor, system, own) and compiled(supervisor, ensemble, own)
    system.weight.data.mul_(1e80)
    with pytest.raises(dl.DivergenceError, match="free run diverged"):
        supervisor(system, own, FUSED)
    ensemble[1].weight.data.mul_(1e80)
    assert [*as_in_python(supervisor, ensemble, own).failed] == [1]


@pytest.mark.parametrize("supervisor", [dl.ForwardSupervisor(), dl.EchoSupervisor()])
def test_it_keeps_neither_its_system_nor_its_trial_alive(supervisor):
    supervisor(system := network(), own := trial(), FUSED)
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
