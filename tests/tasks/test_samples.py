"""Only what was measured is scored, at the time when it was measured."""

import cases
import numpy as np
import pandas as pd
import pytest
import torch

import dynlearn as dl
from dynlearn.tasks import TimeSeries

TIMES = np.array([0.0, 1, 2, 4, 8, 12, 24])
SOLVER = dl.Solver("rk4", 0.1)


def decay(rate=1.0):
    return dl.Linear(1, leak=rate, tunable=["leak"])


def trial_of(tables, system, **settings):
    (task := TimeSeries(tables, **settings)).bind(system, None)
    return task.trial(0)


@pytest.mark.parametrize("as_table", [False, True])
def test_sparse_exact_samples_have_their_least_cost_at_the_true_rate(as_table):
    y = 10 * np.exp(-TIMES)
    trial = dl.Trial(24.0, target=dl.Target(0, dl.Sampled(TIMES, y)), start=10.0)
    if as_table:
        trial = trial_of({"time": TIMES, "y": y}, decay(), targets={"y": 0}, start=10.0)
    below, above = (dl.GradientSupervisor()(decay(k), trial, SOLVER) for k in (0.999, 1.001))
    assert below.update["leak"] > 0 > above.update["leak"]


def test_a_masked_sample_is_a_gap():
    y = np.ma.masked_equal([1.0, -999, np.exp(-2)], -999)
    trial = dl.Trial(2.0, target=dl.Target(0, dl.Sampled([0, 1, 2], y)), start=1.0)
    assert dl.simulate(decay(), trial, SOLVER).cost < 1e-12


def test_pandas_objects_give_what_arrays_give():
    wanted = dl.Sampled([0, 60, 180], [1, np.nan, 3])
    dates = pd.Series(pd.to_datetime(["2024-03-01 12:00", "2024-03-01 12:01", "2024-03-01 12:03"]))
    for times in (dates, dates - dates[0], pd.Index(dates)):
        found = dl.Sampled(times, pd.Series([1, None, 3], dtype="Int64"))
        assert found.times.tolist() == [0, 60, 180]
        t = torch.tensor([[[30.0]], [[60.0]]], dtype=torch.float64)
        assert found(t).equal(wanted(t)) and found.known(t).equal(wanted.known(t))


def test_samples_outside_the_run_are_refused_and_none_is_extended():
    with pytest.raises(dl.InputError, match="count the times from there"):
        dl.Trial(10.0, target=dl.Target(0, dl.Sampled([100, 105, 110], [1, 2, 3])))
    ramp = dl.Sampled([0, 1, 2], [1, 2, 3])
    with pytest.raises(dl.InputError, match="An input has samples from t = 0 to 2"):
        dl.simulate(decay(), dl.Trial(10.0, dl.Force(0, ramp)), SOLVER)
    costs = [dl.simulate(decay(), dl.Trial(t, [], dl.Target(0, ramp)), SOLVER).cost for t in (2, 9)]
    assert costs == [7, 7]


def test_complex_values_are_refused():
    for make in (lambda: dl.Sampled([0, 1], np.array([1j, 1])), lambda: dl.Linear(2, weight=1j)):
        with pytest.raises(dl.InputError, match="complex"):
            make()


@pytest.mark.parametrize("supervisor", [dl.ForwardSupervisor(), dl.GradientSupervisor()])
def test_the_update_on_unequal_tables_is_the_mean_of_their_own(supervisor):
    system, ports = dl.Linear(3, seed=0), {"targets": {"y": 2}, "forces": {"u": 0}}
    times = np.linspace(0, 1, 5), np.array([0, 0.7, 1.1, 3.0])
    tables = [{"time": t, "u": np.cos(t), "y": np.sin(t)} for t in times]
    both, *each = (
        supervisor(system, trial_of(some, system, **ports), SOLVER).update["weight"]
        for some in (tables, *tables)
    )
    assert cases.distance({"weight": both}, {"weight": sum(each) / 2}) < 1e-12


def test_each_of_many_uneven_tables_is_run_on_its_own_times_only():
    random = np.random.default_rng(0)
    tables = [{"time": np.sort(random.random(5)), "y": np.ones(5)} for _ in range(40)]
    parts = trial_of(tables, decay(), targets={"y": 0}).parts
    assert [len(part.target.times) for part in parts] == [5] * 40
