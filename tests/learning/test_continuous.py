"""A run that is never reset: however it is cut into stretches, it is the unbroken run."""

import copy
import io
import math

import cases
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn as dl

DT, STEPS = 0.05, 80
SOLVER = dl.Solver("heun", DT, fused=True)
RULES = {
    "forward": lambda: dl.ForwardSupervisor(1e-3),
    "clamp": lambda: dl.ForwardSupervisor(1e-3, "clamp", centred=True),
    "trace": lambda: dl.TraceSupervisor(online=True),
    "relay": lambda: dl.RelaySupervisor(1.0),
    "few taps": lambda: dl.RelaySupervisor(0.9, taps=4, every=3, seed=1),
    "ladder": lambda: dl.RelaySupervisor(1.0, taps=5, memory="rc"),
}
THREE = pytest.mark.parametrize("rule", ["forward", "trace", "relay"])


def network(seed=0, **more):
    return dl.Linear(4, weight=dl.Normal(0, 0.4), leak=2.0, seed=seed, **more)


def stream(*events, **more):
    inputs = [dl.Force(0, dl.Sine(3.0, 2.0))]
    return dl.Stream(inputs, dl.Target(3, dl.Sine(1.0, 2.0, -0.5)), 0.1, events, **more)


def random_cut(seed, steps=STEPS):
    """Lengths of stretches, in steps. The first two are single steps."""
    ends = np.random.default_rng(seed).choice(range(3, steps), 6, replace=False)
    return np.diff([0, 1, 2, *sorted(ends), steps]).tolist()


def in_stretches(run, lengths):
    """The summed update and cost, and the whole free run."""
    parts = [run.advance(length * DT) for length in lengths]
    update = {name: sum(part.update[name] for part in parts) for name in parts[0].update}
    free = torch.cat([parts[0].free[:1], *(part.free[1:] for part in parts)])
    return update, float(sum(part.cost for part in parts)), free


def learn(run, optimizer, count, duration=0.5):
    for _ in range(count):
        cases.learn(optimizer, stretch := run.advance(duration))
    return stretch


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_any_cut_gives_the_trials_run_and_its_update(rule):
    system, trial = network(), stream().trial(STEPS * DT)
    whole, states = RULES[rule]()(system, trial, SOLVER), dl.simulate(system, trial, SOLVER).states
    for lengths in ([STEPS], [1] * STEPS, random_cut(0), random_cut(1)):
        run = dl.ContinuousRun(system, stream(), RULES[rule](), SOLVER)
        update, cost, free = in_stretches(run, lengths)
        assert cases.distance(update, whole.update) < 1e-9
        assert cost == pytest.approx(float(whole.cost), rel=1e-12)
        torch.testing.assert_close(free, states, rtol=0, atol=1e-12)
        assert run.time == pytest.approx(STEPS * DT)


@THREE
def test_so_it_does_with_inertia_a_hold_a_batch_a_weight_and_a_graded_start(rule):
    system = dl.Springs(3, seed=0)
    solver = dl.Solver("rk4", DT, fused=rule == "relay", first_dt=DT / 4, growth=2.0)
    target = dl.Target(2, lambda t: 0.3 * t.cos(), weight=lambda t: 1 + t)
    own = dl.Stream([dl.Hold(0, dl.Sine())], target, cases.uniform(2, 6), regulariser=dl.L2(0.1))
    run = dl.ContinuousRun(system, own, RULES[rule](), solver, freeze_at=None)
    update, _, free = in_stretches(run, [1, 1, 4, 6])
    trial = own.trial(run.time)
    assert cases.distance(update, RULES[rule]()(system, trial, solver).update) < 1e-9
    torch.testing.assert_close(free, dl.simulate(system, trial, solver).states, rtol=0, atol=1e-12)


@THREE
def test_noise_drift_bias_and_events_do_not_depend_on_the_cut(rule):
    def result(lengths):
        flaws = [dl.DynamicsNoise(1e-5), dl.MeasurementNoise(1e-5), dl.UpdateBias(0.1)]
        system = dl.imperfect(network(), [*flaws, dl.Drift(0.1)], seed=0)
        events = dl.Cut(1.3, 0.25), dl.NewTarget(2.2, dl.Sine(0.5))
        run = dl.ContinuousRun(system, stream(*events), RULES[rule](), SOLVER, freeze_at=None)
        return in_stretches(run, lengths)

    (update, cost, free), other = result([STEPS]), result(random_cut(2))
    assert cases.distance(other[0], update) < 1e-9
    assert other[1] == pytest.approx(cost, rel=1e-12)
    assert other[2].equal(free)


def test_a_long_stretch_is_made_in_parts_of_bounded_size(monkeypatch):
    whole = dl.ContinuousRun(network(), stream(), RULES["relay"](), SOLVER).advance(STEPS * DT)
    monkeypatch.setattr("dynlearn.learning.streams.member._ELEMENTS", 1)
    lengths, original = [], dl.RelaySupervisor.continued

    def continued(self, gridded, carried):
        lengths.append(len(gridded.times) - 1)
        return original(self, gridded, carried)

    monkeypatch.setattr(dl.RelaySupervisor, "continued", continued)
    run = dl.ContinuousRun(network(), stream(), RULES["relay"](), SOLVER, keep_runs=False)
    stretch = run.advance(STEPS * DT)
    assert lengths == [16] * 5
    assert stretch.free is None
    assert cases.distance(stretch.update, whole.update) < 1e-12
    assert float(stretch.error) == pytest.approx(float(whole.error))


def test_stretches_that_are_no_whole_number_of_steps_keep_up_with_their_sum():
    run = dl.ContinuousRun(network(), stream(), RULES["forward"](), SOLVER, freeze_at=None)
    for k in range(1, 30):
        assert abs(run.advance(0.07).end - 0.07 * k) <= DT / 2 + 1e-12


def test_the_state_and_the_errors_are_scipys_while_the_parameters_move():
    system, solver = network(), dl.Solver("rk4", 0.005, fused=True)
    events = dl.Cut(1.25, edges=[[0, 3]]), dl.NewTarget(1.75, 0.5)
    run = dl.ContinuousRun(system, stream(*events), RULES["forward"](), solver, freeze_at=0.5)
    optimizer = dl.ContrastiveOptimizer(system, 2.0)

    def played(weight, x, start):
        """The state after half a unit of time, and the relative error over it."""

        def field(t, y, weight, late):
            wanted = 0.5 if late else np.sin(2 * t - 0.5)
            rate = weight @ y[:4] - 2 * y[:4] + [3 * np.sin(2 * t), 0, 0, 0]
            return [*rate, (y[3] - wanted) ** 2, wanted**2]

        y = [*x, 0, 0]
        for t in (start, start + 0.25):
            weight[3, 0] *= t < 1.25
            y = solve_ivp(field, (t, t + 0.25), y, args=(weight, t >= 1.75), rtol=1e-11, atol=1e-13)
            y = y.y[:, -1]
        return y[:4], math.sqrt(y[4] / y[5])

    x = np.full(4, 0.1)
    for k in range(5):
        weight = system.weight.detach().numpy().copy()
        if k <= 1:
            frozen, twin = weight.copy(), x
        stretch = run.advance(0.5)
        (x, error), (twin, frozen_error) = played(weight, x, k / 2), played(frozen, twin, k / 2)
        np.testing.assert_allclose(run.state[0], x, atol=1e-8)
        assert float(stretch.error) == pytest.approx(error, rel=1e-3)
        assert float(stretch.frozen_error) == pytest.approx(frozen_error, rel=1e-3)
        cases.learn(optimizer, stretch)
    assert abs(error - frozen_error) > 0.01 * error


def test_the_relays_updates_add_up_to_the_exact_gradient():
    system, solver = network(), dl.Solver("rk4", DT / 5, fused=True)
    run = dl.ContinuousRun(system, stream(), dl.RelaySupervisor(2.0), solver, freeze_at=None)
    gradient = dl.exact_gradient(system, stream().trial(2.0), dl.Solver("rk4", DT))
    assert cases.distance(in_stretches(run, [3, 17, 20])[0], cases.negated(gradient)) < 0.01


@THREE
def test_a_system_learns_with_an_update_at_every_step(rule):
    system = network()
    own = dl.Stream([dl.Force(0, dl.Sine(3.0, 0.3))], dl.Target(3, dl.Sine(-0.5, 0.3, -0.3)))
    run = dl.ContinuousRun(system, own, RULES[rule](), SOLVER)
    learn(run, dl.ContrastiveOptimizer(system, 1.5), 300, DT)
    stretch = run.advance(math.pi)
    assert stretch.error < 0.3 * stretch.frozen_error


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["forward", "trace", "few taps", "ladder"])
def test_a_saved_run_goes_on_to_the_same_bits(rule):
    def made():
        system = dl.imperfect(network(), [dl.DynamicsNoise(1e-5)], seed=0)
        own = stream(dl.Cut(0.7, 0.25), dl.Cut(2.2, 0.25))
        run = dl.ContinuousRun(system, own, RULES[rule](), SOLVER, freeze_at=0.5)
        return system, run, dl.ContrastiveOptimizer(system, 0.02, torch.optim.Adam)

    parts = made()
    learn(*parts[1:], 3)
    torch.save([part.state_dict() for part in parts], file := io.BytesIO())
    last = learn(*parts[1:], 3)
    others = made()
    for part, state in zip(others, torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    again = learn(*others[1:], 3)
    assert others[0].weight.equal(parts[0].weight)
    assert again.squares.equal(last.squares)
    assert again.learning_speed == last.learning_speed


def test_another_rule_goes_on_from_the_state_with_an_empty_memory():
    first = dl.ContinuousRun(network(), stream(), RULES["forward"](), SOLVER)
    first.advance(math.pi)
    second = dl.ContinuousRun(network(), stream(), RULES["relay"](), SOLVER)
    second.load_state_dict(first.state_dict())
    t0, own = first.time, stream()
    inputs = [dl.Force(0, lambda t: own.inputs[0].signal(t + t0))]
    trial = dl.Trial(2.0, inputs, dl.Target(3, lambda t: own.target.signal(t + t0)), first.state)
    wanted = RULES["relay"]()(network(), trial, SOLVER).update
    assert cases.distance(second.advance(2.0).update, wanted) < 1e-9
    finer = dl.ContinuousRun(network(), stream(), RULES["relay"](), dl.Solver(dt=DT / 2))
    with pytest.raises(dl.InputError, match="keep the solver's dt"):
        finer.load_state_dict(first.state_dict())


def test_a_stretch_that_fails_leaves_the_run_and_the_system_as_they_were():
    broken = [True]
    target = dl.Target(3, lambda t: torch.where((t > 1.6) & broken[0], math.nan, t.sin()))
    own = stream(dl.Cut(1.2, 0.5)).replace(target=target)
    runs = [dl.ContinuousRun(network(), own, RULES["relay"](), SOLVER) for _ in range(2)]
    runs[0].advance(1.0)
    with pytest.raises(dl.InputError, match=r"target is not finite at t = 1\.65"):
        runs[0].advance(1.0)
    assert runs[0].time == 1.0
    assert runs[0].system.weight.equal(network().weight)
    broken[0] = False
    runs[1].advance(1.0)
    assert runs[0].advance(1.0).update["weight"].equal(runs[1].advance(1.0).update["weight"])


def test_an_ensembles_members_run_as_they_would_alone_and_one_may_diverge():
    systems = [network(0), network(1), network(2)]
    systems[2].weight.data.fill_(1e4)
    streams = [stream(dl.Cut(0.7, 0.25), seed=k) for k in range(3)]
    ensemble, etas = dl.Ensemble(systems), [1e-3, 1e-2, 1e-3]
    optimizer = dl.ContrastiveOptimizer(ensemble, 0.3)
    run = dl.ContinuousRun(ensemble, streams, dl.ForwardSupervisor(etas), SOLVER)
    last = learn(run, optimizer, 20, 2.0)
    assert [*optimizer.failed] == [2]
    assert last.error[2].isnan()
    for k in range(2):
        alone = dl.ContinuousRun(systems[k], streams[k], dl.ForwardSupervisor(etas[k]), SOLVER)
        own = learn(alone, dl.ContrastiveOptimizer(systems[k], 0.3), 20, 2.0)
        torch.testing.assert_close(ensemble[k].weight, systems[k].weight, rtol=0, atol=1e-9)
        assert float(last.frozen_error[k]) == pytest.approx(float(own.frozen_error))
    assert not (ensemble[0].weight == 0).equal(ensemble[1].weight == 0)


def test_a_twin_that_diverges_does_not_end_the_run():
    system = network()
    stable = system.weight.detach().clone()
    system.weight.data.fill_(1e3)
    run = dl.ContinuousRun(system, stream().replace(start=0.0), RULES["trace"](), SOLVER)
    run.advance(DT)
    system.weight.data.copy_(stable)
    for _ in range(2):
        stretch = run.advance(10.0)
        assert stretch.error.isfinite() and stretch.frozen_error == math.inf


def test_the_error_of_a_phase_is_in_radians_and_wraps():
    system = dl.Kuramoto(2, weight=0.0, omega=1.0)
    target = dl.Target(1, lambda t: t + 4 * math.pi + 0.25, cost=dl.PhaseError())
    run = dl.ContinuousRun(system, dl.Stream([], target), RULES["relay"](), dl.Solver(dt=0.25))
    assert float(run.advance(1.0).error) == pytest.approx(0.25)


class OneNode(dl.System):
    """dx/dt = (w - x) / tau: the error obeys tau e'' + e' + lr e = 0, nearly."""

    def __init__(self, tau):
        super().__init__(1)
        self.w = torch.nn.Parameter(torch.zeros(1))
        self.register_buffer("tau", torch.tensor(tau))

    def forward(self, t, x):
        return (self.w - x) / self.tau


@pytest.mark.filterwarnings("error::dynlearn.LearningSpeedWarning")
def test_the_learning_speed_is_the_rate_times_the_delay_and_too_much_is_warned_of():
    def speed(lr, tau, duration):
        own = dl.Stream([], dl.Target(0, 1.0))
        run = dl.ContinuousRun(system := OneNode(tau), own, dl.TraceSupervisor(), SOLVER, None)
        return learn(run, dl.ContrastiveOptimizer(system, lr), 100, duration).learning_speed

    assert float(speed(0.01, 0.5, 1.0)) == pytest.approx(0.01 * (0.5 + 0.5), rel=0.05)
    assert float(speed(0.02, 0.25, 4.0)) == pytest.approx(0.02 * (0.25 + 2), rel=0.05)
    assert speed(0.5, 0.25, 2.0) < 1  # long after the error has become rounding
    with pytest.raises(dl.LearningSpeedWarning, match=r"takes 0\.5 to answer, and a stretch 2;"):
        speed(1.2, 0.5, 2.0)


def test_a_clamped_run_that_parts_from_the_free_one_is_warned_of():
    own = dl.Stream([], dl.Target(0, 5.0), start=1.0)
    run = dl.ContinuousRun(OneNode(1e6), own, dl.ForwardSupervisor(0.01), SOLVER, None)
    with pytest.warns(UserWarning, match="clamped run has parted") as seen:
        for _ in range(10):
            run.advance(1.0)
    assert len(seen) == 1 and "t = 3 " in str(seen[0].message)  # 0.01 * 4 * t > 0.1


class Scaled(dl.ForwardSupervisor):
    def contrast(self, system, trial, solver):
        return super().contrast(system, trial, solver)


@pytest.mark.parametrize(
    ("supervisor", "message"),
    [
        (dl.GradientSupervisor(), "needs a reset .* adjoint runs backward"),
        (dl.EchoSupervisor(), "needs a reset .* error back"),
        (dl.PerturbationSupervisor(), "needs a reset .* the same start"),
        (Scaled(), "Scaled needs a reset .* no method `continued`"),
        (dl.ForwardSupervisor([0.1, 0.2]), "one eta"),
    ],
)
def test_a_rule_that_cannot_run_on_says_so(supervisor, message):
    with pytest.raises(dl.InputError, match=message):
        dl.ContinuousRun(network(), stream(), supervisor)


@pytest.mark.parametrize(("damping", "time"), [(0.4, 5.0), (5.0, 1.0), (0.0, 0.0)])
def test_the_slowest_decay_is_that_of_a_damped_spring(damping, time):
    gridded = dl.GriddedTrial(dl.Springs(1, anchor=4.0, damping=damping), dl.Trial(1.0))
    assert dl.slowest_decay(gridded, gridded.start) == pytest.approx(time)


def test_the_relays_default_horizon_is_five_decay_times():
    def update(tau, *horizon):
        own, relay = dl.Stream([], dl.Target(0, 1.0)), dl.RelaySupervisor(*horizon)
        run = dl.ContinuousRun(OneNode(tau), own, relay, SOLVER, None)
        return in_stretches(run, [20, 60])[0]

    assert cases.distance(update(0.25), update(0.25, 1.25)) < 1e-12
    assert cases.distance(update(0.25), update(0.25, 1.0)) > 1e-3
    with pytest.raises(dl.InputError, match="would be 10,000 steps; give a horizon"):
        update(100.0)


def test_the_twin_keeps_a_parameter_that_acts_through_a_signal():
    def errors(lr):
        system = OneNode(0.5)
        system.gain = gain = torch.nn.Parameter(torch.tensor(0.1))
        own = dl.Stream([dl.Force(0, lambda t: gain * t.sin())], dl.Target(0, dl.Sine()))
        run = dl.ContinuousRun(system, own, dl.ForwardSupervisor(), dl.Solver("heun", 0.25))
        stretch = learn(run, dl.ContrastiveOptimizer(system, lr), 5, 6.25)
        return float(stretch.error), float(stretch.frozen_error)

    (error, frozen), untrained = errors(0.1), errors(1e-300)[0]
    assert error < 0.9 * frozen
    assert frozen == pytest.approx(untrained, rel=1e-12)


def test_what_a_stream_cannot_have_is_refused():
    with pytest.raises(dl.InputError, match="no window or instants"):
        dl.Stream([], dl.Target(0, 1.0, window=(0.0, 1.0)))
    with pytest.raises(dl.InputError, match="less than one step"):
        dl.ContinuousRun(network(), stream(), RULES["trace"](), SOLVER).advance(DT / 2)
    (system := network()).learn_start()
    with pytest.raises(dl.InputError, match="start cannot learn"):
        dl.ContinuousRun(system, stream(), RULES["trace"]())


@pytest.mark.parametrize("rule", ["forward", "trace", "relay", "ladder"])
def test_what_is_carried_does_not_grow(rule):
    def size():
        torch.save(run.state_dict(), file := io.BytesIO())
        return len(file.getvalue())

    run = dl.ContinuousRun(network(), stream(), RULES[rule](), SOLVER)
    run.advance(5.0)
    before = size()
    in_stretches(run, [500] * 4)
    assert size() <= before + 64
    assert copy.deepcopy(run).advance(1.0).cost == run.advance(1.0).cost


def test_sampling_the_signals_ahead_changes_no_bit(monkeypatch):
    stream, found = dl.Stream([dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target(2, dl.Sine(0.2))), []
    for ahead in (0, 40, 2**16):
        monkeypatch.setattr("dynlearn.learning.streams.member._AHEAD", ahead)
        system, solver = dl.Linear(3, seed=0), dl.Solver("heun", 0.1, fused=True)
        run = dl.ContinuousRun(system, stream, dl.ForwardSupervisor(), solver)
        stretches = [run.advance(0.5) for _ in range(8)]
        found.append([(each.free, each.update, each.squares) for each in stretches])
    torch.testing.assert_close(found[1:], found[:1] * 2, rtol=0, atol=0)
