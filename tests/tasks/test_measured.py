"""Records without a time column, in memory, in windows and with test columns; and the tanks."""

import functools
import hashlib
import http.server
import math
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from commands import elsewhere, run  # noqa: F401

import dynlearn as dl
from dynlearn.datasets import cascaded_tanks, read_table, tanks
from dynlearn.datasets.tables import Table
from dynlearn.learning.scores import relative_error
from dynlearn.tasks import TimeSeries
from dynlearn.tasks.table_signals import windows

U, Y = [1.0, 2.0, 3.0, 4.0], [5.0, math.nan, 7.0, 8.0]
SOLVER = dl.Solver("rk4", 0.25)


def assert_read(source, **options):
    table = read_table(source, ["y", "u"], gaps=["y"], **options)
    np.testing.assert_equal(
        [table.times, table.columns["u"], table.columns["y"]], [[0, 0.5, 1, 1.5], U, Y]
    )


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (pd.DataFrame({"Time": [0, 0.5, 1, 1.5], "U": U, "y": Y}), {}),
        (pd.DataFrame({"u": U, "y": Y}, pd.date_range("2020-01-01", periods=4, freq="500ms")), {}),
        (pd.DataFrame({"u": U, "y": Y}, [7, 3, 9, 1]).convert_dtypes(), {"period": 0.5}),
        ({"u": np.array(U), "y": Y}, {"period": 0.5}),
        (np.array([U, Y]).T, {"period": 0.5, "names": ["u", "y"]}),
    ],
)
def test_data_in_memory_gives_the_table(source, options):
    assert_read(source, **options)


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("y,u\n5,1\n,2\n7,3\n8,4\n", 0.5),
        ("Bench 3\n\nY;U\n5,0;1\n\nNaN;2\n\n7;3\n\n8;4\n;\n", 0.5),
        ('"u","y","Ts",\n1,5,0.5,\n2,,,\n3,7,,\n4,8,,\n\n', "Ts"),
    ],
)
def test_a_file_without_times_takes_a_period(text, period):
    Path("a.csv").write_text(text)
    assert_read("a.csv", period=period)


def test_a_gap_in_the_only_column_keeps_its_place():
    Path("a.csv").write_text("y\n5\nNaN\n7\n")
    assert read_table("a.csv", ["y"], gaps=["y"], period=2).times.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("text", "period", "message"),
    [
        ("u,y\n1,5\n,\n3,7\n", 1, "line 3: without times, an empty row"),
        ("u,y\n1,5\n,6\n3,7\n", 1, "line 3: column 'u' has no value"),
        ("u,y,Ts\n1,5,1\n3,7,2\n", "Ts", "should hold one period"),
        ("u,y\n1,5\n3,7\n", 0, "period is 0"),
    ],
)
def test_what_would_shift_the_times_is_refused(text, period, message):
    Path("a.csv").write_text(text)
    with pytest.raises(dl.InputError, match=message):
        read_table("a.csv", ["u", "y"], gaps=["y"], period=period)


def scores(task, system, split):
    task.bind(system, None)
    return task.score(system, functools.partial(dl.simulate, system, solver=SOLVER), split)


def test_test_columns_give_an_error_in_the_datas_units_at_its_samples():
    data = {"y": [1.0, 1.0, 1.0, 1.0], "later": [10.0, 40.0, 13.0, 6.0]}
    task = TimeSeries(
        data, {"y": 0}, period=1.0, settle=2.0, test_columns={"y": "later"}, start_from={"y": [0]}
    )
    still = dl.Linear(1, leak=0.0)
    assert scores(task, still, "val")["rmse"] == 0
    assert scores(task, still, "test")["rmse"] == pytest.approx(12.5**0.5)


def test_each_column_has_its_own_error_and_may_name_a_variable():
    data = {"place (m)": [0.0, 1.0, 2.0], "speed": [1.0, 1.0, 4.0]}
    task = TimeSeries(
        data,
        {"place (m)": 0, "speed": 0},
        period=1.0,
        variables={"speed": "v"},
        start_from={"speed": [0]},
    )
    found = scores(task, dl.Springs(1, anchor=0.0, damping=0.0), "test")
    assert [found["train_rmse_place_m"], found["train_rmse_speed"]] == pytest.approx([0, 3**0.5])


def test_windows_score_every_stretch_once_after_a_warm_up():
    ramp = np.arange(24.0)
    task = TimeSeries(
        {"y": ramp}, {"y": 0}, period=1.0, window=5.0, settle=2.0, start_from={"y": [0]}
    )
    task.bind(system := dl.Linear(1, leak=0.0), None)
    trial = task.trial(0)
    run = dl.simulate(system, trial, SOLVER)
    assert run.states[0].flatten().tolist() == [0, 5, 10, 15, 20]
    assert trial.target.times == (2, 3, 4, 5, 6, 7)
    # Four whole windows, and a last one of length 1; the error is the time since the start.
    assert 5 * run.cost.item() == pytest.approx((4 * sum(np.r_[2:8] ** 2) + 4 + 9) / 2)
    assert task.trials("val")["tables"].duration == 23


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a folder on this machine, with a table in the benchmark's layout."""
    pump = 3 + np.sin(np.arange(80) / 5)
    lines = [
        f"{u:.3f},{6 - u:.3f},{u + 2:.3f},{8 - u:.3f},{'' if k else 4}," for k, u in enumerate(pump)
    ]
    content = "\n".join(['"uEst","uVal","yEst","yVal","Ts",', *lines]).encode()
    (tmp_path / "good.csv").write_bytes(content)
    (tmp_path / "bad.csv").write_bytes(content[:-20])
    monkeypatch.setattr(tanks, "SHA256", hashlib.sha256(content).hexdigest())
    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as served:
        threading.Thread(target=served.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{served.server_port}"
        served.shutdown()


def test_the_tanks_are_kept_only_with_the_right_checksum(server):
    with pytest.raises(dl.MissingDataError, match="download=True"):
        cascaded_tanks("data")
    with pytest.raises(dl.MissingDataError, match="checksum"):
        cascaded_tanks("data", True, f"{server}/bad.csv")
    assert not list(Path().rglob("*.csv"))
    assert cascaded_tanks("data", True, f"{server}/good.csv").read_text().startswith('"uEst"')


@pytest.mark.slow
def test_the_tanks_are_downloaded_and_learned(server):
    options = f"--data-root data --download --data.url {server}/good.csv --trainer.max_steps 30"
    run(f"reproduce cascaded_tanks --workers 1 --no-figures {options}")
    trained = dl.load("results/runs")
    costs = trained.curve("train/cost")[1]
    assert costs[-1] < costs[0] / 2 and Path("data/cascaded_tanks.csv").exists()
    test = trained.task.trials("test")["tables"]
    assert test.target.times == tuple(range(200, 317, 4))
    assert test.start["x"].tolist() == [[0, 5, 5]]


def test_a_window_starts_at_a_row_that_has_its_start():
    times = np.arange(21) / 10
    y = np.where(np.arange(21) % 4 == 0, times, math.nan)
    pieces = [*windows(Table(times, {"y": y}), 0.5, 0.0, ["y"])]
    assert [p.columns["y"][0] for p in pieces] == [p.times[0] for p in pieces]
    assert [p.times[0] for p in pieces] == [0, 0.4, 0.8, 1.2, 1.6] and pieces[-1].times[-1] == 2
    with pytest.raises(dl.InputError, match="No row has all of y, z"):
        next(windows(Table(times, {"y": y, "z": np.roll(y, 2)}), 0.5, 0.0, ["y", "z"]))


def test_a_cost_of_ones_own_still_goes_through_the_readout():
    data = {"u": U, "y": Y}
    task = TimeSeries(data, {"y": 0}, {"u": 0}, period=0.5, reads=[0, 1], cost=dl.PhaseError())
    cost = task.trial(0).target.cost
    assert isinstance(cost, dl.Readout) and isinstance(cost.cost, dl.PhaseError)


def test_a_test_column_may_be_one_that_also_trains():
    data = {"u": U, "z": U[::-1], "y": Y}
    task = TimeSeries(data, {"y": 1}, {"u": 0, "z": 2}, period=0.5, test_columns={"u": "z"})
    (force,) = task.trials("test")["tables"].inputs
    assert force.signal(torch.tensor(0.0).double()).flatten().tolist() == [4, 4]


def test_only_the_time_is_counted_from_the_earliest():
    waits, step = pd.to_timedelta(U, "s"), pd.Timedelta("500ms")
    assert_read(pd.DataFrame({"u": waits, "y": Y, "Ts": step}), period="Ts")


def test_relative_phases_are_scored_on_the_nearest_turn():
    trial = dl.Trial(
        1.0, target=dl.Target([0, 1], 0.0, cost=dl.RelativePhaseError()), start=[0.1, 0]
    )
    run = dl.simulate(dl.Kuramoto(2, weight=0.0, omega=1.0), trial, SOLVER)
    assert relative_error([(trial, run)]) == pytest.approx(0.1 / 2**0.5)
