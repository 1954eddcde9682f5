"""Each task's metrics, on systems whose motion is known in closed form."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import EdgeList, InputError, Kuramoto, Linear, Sine, Solver, simulate
from dynlearn.signals import sample
from dynlearn.tasks import (
    Allostery,
    Amplitude,
    Fixation,
    Lag,
    Synchronisation,
    TaskEnsemble,
    Tracking,
    TruthTable,
    Waypoints,
)

PI = math.pi
SOLVER = Solver("heun", 0.1)


def bound(task, system):
    """Bind the task, and return a function from a split to its scores."""

    def run(trial):
        return simulate(system, trial, SOLVER)

    task.bind(system, run)
    return lambda split="val": task.score(system, run, split)


def chain(nodes, **arguments):
    return Linear(nodes, EdgeList([(k, k + 1) for k in range(nodes - 1)]), **arguments)


def playing(respond):
    """A runner whose node `b` answers an input s on node `a` with respond(s, t, a, b)."""

    def run(trial):
        (port,), t = trial.inputs, torch.linspace(0, trial.duration, 2001, dtype=torch.float64)

        def signal(times):
            return sample(port.signal, times).flatten()

        states = torch.stack([respond(signal, t, int(port.nodes), b) for b in range(3)], 1)
        return dynlearn.Run(t, states[:, None], torch.zeros(()))

    return run


@pytest.mark.parametrize(("gain", "lag"), [(1.0, 0.0), (0.5**0.5, PI / 4), (2.0, 1.0)])
@pytest.mark.parametrize("force", [None, 3.0])
def test_trackings_error_is_the_distance_between_two_phasors(gain, lag, force):
    # Both are the filter 1 / (1 + i omega): behind a held node, or pushed directly.
    system = chain(2, weight=1.0, leak=1.0) if force is None else Linear(1, weight=0.0, leak=1.0)
    gain, response = gain * (force or 1), (force or 1) / (1 + 1j)
    task = Tracking(gain=gain, lag=lag, force=force, settle=2 * PI, duration=3 * PI)
    scores, gap = bound(task, system)(), abs(response - gain * np.exp(-1j * lag))
    assert scores["error"] == pytest.approx(gap / gain, abs=4e-3)
    assert scores["nmse"] == pytest.approx((gap / gain) ** 2, abs=8e-3)
    assert scores["cost"] == pytest.approx(gap**2 * PI / 4, rel=0.02, abs=1e-4)


def test_a_zero_target_is_scored_by_the_rms_of_the_output():
    task = Tracking(gain=0.0, force=1.0, duration=2 * PI)
    error = bound(task, Linear(1, weight=0.0, leak=0.0))()["error"]
    assert error == pytest.approx(1.5**0.5, rel=2e-3)  # of 1 - cos t


def test_amplitudes_unseen_signal_tells_a_gain_from_a_sine_learnt_by_heart():
    task = Amplitude(gain=2.0, seed=0)
    task.bind(Linear(3), None)
    weak = task.score(None, playing(lambda s, t, a, b: 1.5 * s(t)), "test")
    assert (weak["error"], weak["unseen_error"]) == pytest.approx((0.25, 0.25))
    by_heart = playing(lambda s, t, a, b: 2 * torch.sin(t))
    scores = task.score(None, by_heart, "test")
    assert scores["error"] < 1e-12 and scores["unseen_error"] > 1
    assert "unseen_error" not in task.score(None, by_heart, "val")


def test_lag_is_tested_at_a_new_phase_on_other_shapes_and_in_reverse():
    task = Lag(lag=0.5, reverse_lag=1.0, seed=0)
    task.bind(Linear(3), None)
    delays = {(0, 2): 0.5, (2, 0): 1.0}
    exact = task.score(None, playing(lambda s, t, a, b: s(t - delays.get((a, b), 0))), "test")
    assert max(exact[name] for name in ("error", "unseen_error", "reverse_error")) < 1e-12
    reciprocal = task.score(None, playing(lambda s, t, a, b: s(t - 0.5)), "test")
    assert reciprocal["reverse_error"] == pytest.approx(2 * math.sin(0.25), rel=1e-6)
    by_heart = playing(lambda s, t, a, b: torch.sin(t - 0.5))
    assert task.score(None, by_heart, "val")["error"] < 1e-12
    assert task.score(None, by_heart, "test")["error"] > 0.1
    # A whole period late is right for the sine alone; the pulse is missed altogether.
    late = task.score(None, playing(lambda s, t, a, b: s(t - 0.5 - 2 * PI)), "test")
    assert late["error"] < 1e-12 and late["unseen_error"] > 1


@pytest.mark.parametrize("signal", [Sine(), dynlearn.Sampled([-2, 1, 3], [0, 3, -1])])
def test_training_both_ways_asks_each_end_for_its_own_lag(signal):
    task = Lag(signal=signal, lag=0.5, reverse_lag=1.5, train_reverse=True, input=1)
    task.bind(Linear(4), None)
    trial, t = task.trial(0), torch.linspace(0, 3, 7).double()
    assert trial.inputs[0].nodes.tolist() == [[1], [3]]
    assert trial.target.nodes.tolist() == [[3], [1]]
    wanted = torch.cat([sample(signal, t - lag) for lag in (0.5, 1.5)], 1)
    assert sample(trial.target.signal, t).allclose(wanted)


@pytest.mark.parametrize(
    ("named", "ends"),
    [
        ({}, (3, 1)),
        ({"input": 0}, (0, 1)),
        ({"output": 2}, (3, 2)),
        ({"input": 4, "output": 2}, (4, 2)),
    ],
)
def test_allostery_puts_the_ends_that_are_not_named_farthest_apart(named, ends):
    task = Allostery(**named)
    task.bind(Kuramoto(6, EdgeList([(3, 0), (0, 4), (4, 2), (2, 1)])), None)  # 5 is cut off
    assert task.ends() == ends


def test_allostery_finds_the_ends_of_a_large_graph():
    path = np.random.default_rng(0).permutation(1200)
    task = Allostery()
    task.bind(Kuramoto(1200, EdgeList(np.c_[path[:-1], path[1:]], reciprocal=True)), None)
    assert {*task.ends()} == {path[0], path[-1]}


def test_two_oscillators_lock_at_their_mean_frequency_with_the_known_phase_gap():
    task = Synchronisation(frequency=4.0, periods=6, seed=0)
    scores = bound(task, Kuramoto(2, weight=2.0, omega=[1.0, 3.0]))("test")
    order = math.cos(math.asin(2 / 4) / 2)
    wanted = {"order": order, "frequency": 2, "mean_velocity": 2, "mean_velocity_gap": 0}
    wanted |= {"long_order": order, "long_frequency": 2}
    assert {name: scores[name] for name in wanted} == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("wrapped", [True, False])
def test_synchronisation_costs_a_missed_turn_only_when_unwrapped(wrapped):
    task = Synchronisation(frequency=2.0, periods=1, wrapped=wrapped, seed=0)
    scores = bound(task, Kuramoto(5, weight=0.0, omega=2.0))()
    phases = task.trial(0).start.numpy()
    cost = 1 - np.cos(phases) if wrapped else phases**2 / 2
    assert scores["cost"] == pytest.approx(PI * cost.sum())
    assert scores["order"] == pytest.approx(abs(np.exp(1j * phases).mean()))


@pytest.mark.parametrize("times", [[0.55], [0.0, 0.33, 1.0]])
def test_waypoints_are_scored_at_their_instants_alone(times):
    values = np.linspace(2, 3, len(times))
    task = Waypoints(times, values.tolist(), signal=lambda t: 2 * t, input=1, output=1)
    scores, miss = bound(task, Linear(3, weight=0.0, leak=0.0))(), np.square(times) - values
    assert scores["error"] == pytest.approx(np.linalg.norm(miss) / np.linalg.norm(values))
    assert scores["cost"] == pytest.approx(miss @ miss / 2)


def test_without_a_seed_a_task_draws_from_torchs():
    def values(seed):
        torch.manual_seed(seed)
        return Waypoints([0.2, 0.4, 0.6]).values

    assert values(3) == values(3) == Waypoints([0.2, 0.4, 0.6], seed=3).values != values(4)


@pytest.mark.parametrize(
    ("table", "weights", "worst"),
    [
        ([1, 0], [0.6, -1], 0),  # NOT, which leans on the reference
        ([0, 0, 1, 1], [0, 1, 0], 0),  # the first input is the high bit
        ([0, 1, 0, 1], [0, 1, 0], 0.8),
        ([0, 0, 0, 1, 0, 1, 1, 1], [0, 1 / 3, 1 / 3, 1 / 3], 0.8 / 3),  # a mean for a majority
    ],
)
def test_a_truth_table_is_scored_by_its_worst_row(table, weights, worst):
    nodes = len(weights) + 2
    edges = EdgeList([(k, nodes - 1) for k in range(len(weights))])
    system = Linear(nodes, edges, weight=[5.0 * w for w in weights], leak=5.0)
    task = TruthTable(table, low=0.2, reference=2.0)
    assert bound(task, system)()["worst_error"] == pytest.approx(worst, abs=1e-6)


class Bistable(dynlearn.System):
    """The last node goes to 0 from below `divide`, and to 1 from above; the others rest."""

    def __init__(self, divide):
        super().__init__(2)
        self.divide = torch.nn.Parameter(torch.tensor(divide))

    def forward(self, t, x):
        return x * (1 - x) * (x - self.divide) * x.new_tensor([0, 8])


def test_fixation_picks_what_dies_out_and_measures_its_basin_before_and_after():
    system, task = Bistable(0.8), Fixation(target=1.0, duration=5.0, starts=50, seed=0)
    score = bound(task, system)
    assert task.output == 1
    assert score()["error"] == pytest.approx(1, abs=1e-3)
    system.divide.data.fill_(0.3)
    scores, starts = score("test"), task.random_starts()[:, 1]
    assert scores["error"] < 1e-3
    assert scores["basin_before"] == (starts > 0.8).double().mean()
    assert scores["basin_after"] == (starts > 0.3).double().mean()

    resumed = Fixation(target=1.0, duration=5.0, starts=50, seed=0)
    resumed.load_state_dict(task.state_dict())
    assert bound(resumed, system)("test") == scores


@pytest.mark.parametrize("system", [dynlearn.Springs, dynlearn.LIF])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Lag(lag=0.2, force=3.0, duration=1.0),
        lambda: Allostery(duration=1.0),
        lambda: Synchronisation(frequency=40.0),
        lambda: Waypoints([0.5, 0.9], [1.0, -1.0]),
        lambda: TruthTable([0, 1], duration=1.0, settle=0.5),
    ],
    ids=["Lag", "Allostery", "Synchronisation", "Waypoints", "TruthTable"],
)
def test_a_step_down_the_gradient_lowers_the_cost_on_another_system(make, system):
    torch.manual_seed(0)
    task, system = make(), system(3, seed=0)
    score = bound(task, system)
    before = score()["cost"]
    optimizer = dynlearn.ContrastiveOptimizer(system, lr=1e-4)
    optimizer.accumulate(dynlearn.GradientSupervisor()(system, task.trial(0), SOLVER))
    optimizer.step()
    after = score("test")
    assert after["cost"] < before
    assert all(map(math.isfinite, after.values()))


def test_a_table_is_played_on_the_tasks_own_inputs(tmp_path):
    path, system = tmp_path / "new.csv", Linear(4, weight=0.0, leak=0.0)
    path.write_text("time,input,node0,node1,node2\n5,1,1,2,3\n7,3,4,5,6\n")
    for task, end in ((Lag(force=9.0), [4, 0, 0, 0]), (TruthTable([0, 1, 1, 0]), [4, 5, 6, 0])):
        task.bind(system, None)
        run = simulate(system, task.read(path), Solver("heun", 0.5))
        assert run.states[-1, 0].tolist() == pytest.approx(end)
        assert task.outputs() == {"node3": 3}
    path.write_text("time,node0,node1,node2\n5,1,2,3\n")
    with pytest.raises(InputError, match=r"new\.csv has one row"):
        task.read(path)


def test_an_ensemble_lays_its_trials_out_once_while_they_repeat():
    tasks = [Waypoints([0.5], output=0, seed=seed) for seed in range(2)]
    ensemble = TaskEnsemble(tasks)
    assert list(ensemble.trial(0)) == [task.trial(0) for task in tasks]
    assert ensemble.trial(1) is ensemble.trial(0)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Tracking(duration=0), "duration is 0"),
        (lambda: Tracking(settle=5, duration=4), "settle is 5 and duration is 4"),
        (lambda: Tracking(settle=-1), "settle is -1"),
        (lambda: Tracking(output=3), "Node 3 is out of range"),
        (lambda: Tracking(output=0), "also a held input"),
        (lambda: Tracking(seed=-1), "seed is -1"),
        (lambda: Lag(train_reverse=True), "needs a reverse_lag"),
        (lambda: Allostery(input=7), "Node 7 is out of range"),
        (lambda: Synchronisation(frequency=0), "frequency is 0"),
        (lambda: Synchronisation(periods=-1), "periods is -1"),
        (lambda: Waypoints([0.1, 0.2], [1.0]), "1 values for 2 times"),
        (lambda: Waypoints([0.2, 0.1]), "increasing"),
        (lambda: Waypoints([]), "increasing"),
        (lambda: Waypoints([2.0]), "run ends at 1"),
        (lambda: TruthTable([0, 1, 1]), "2, 4, 8"),
        (lambda: TruthTable([0, 2]), "0 or 1"),
        (lambda: TruthTable([0, 1], high=0.1), "two different levels"),
        (lambda: TruthTable([0, 1], duration=2), r"settle is 2\.5"),
        (lambda: TruthTable([0, 1, 1, 0]), "4 nodes or more"),
        (lambda: Fixation(starts=0), "starts is 0"),
        (lambda: Fixation(tolerance=0), "tolerance is 0"),
        (lambda: Fixation(duration=1, output=3), "Node 3 is out of range"),
        (lambda: Fixation(duration=1), "No species dies out"),
    ],
)
def test_a_bad_argument_is_named_in_one_line(make, said):
    with pytest.raises(InputError, match=said) as caught:
        bound(make(), chain(3, leak=0.0, weight=0.0))()
    assert "\n" not in str(caught.value)


def test_a_task_that_lacks_what_it_needs_of_the_system_says_so():
    with pytest.raises(InputError, match="has not met its system"):
        Lag().trial(0)
    with pytest.raises(InputError, match="no graph"):
        Allostery().bind(Bistable(0.5), None)


def test_a_task_is_not_carried_over_to_a_system_of_another_size():
    task = Lag()
    task.bind(Linear(3), None)
    with pytest.raises(InputError, match="laid out for 3 nodes"):
        task.bind(Linear(5), None)


@pytest.mark.slow
def test_training_needs_no_torchaudio(tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise OSError('libc10_cuda.so: not found')")
    code = (
        "from dynlearn.runs import Config, fit;"
        "fit(Config('linear_lag', {'trainer.max_steps': 1, 'model.solver.dt': 0.3,"
        "'model.solver.fused': False, 'model.align_every': 0}), pictures=False)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
    assert list(tmp_path.rglob("last.ckpt"))
