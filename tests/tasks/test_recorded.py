from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn
from dynlearn import EdgeList, InputError, Linear, Solver, simulate
from dynlearn.errors import MissingDataError
from dynlearn.signals import sample
from dynlearn.tasks import TimeSeries

SOLVER = Solver("heun", 0.05)
TIMES = [0.0, 0.1, 0.35, 0.5, 1.0]
COLUMNS = {"u": [1.5, -2.0, 0.25, 3.0, 1.0], "y": [0.0, 0.5, np.nan, -0.25, 1.0]}
CLEAN = "time,u,y\n0,1.5,0\n0.1,-2,0.5\n0.35,0.25,\n0.5,3,-0.25\n1,1,1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, time, **columns):
    Path(name).parent.mkdir(exist_ok=True)
    rows = np.stack(np.broadcast_arrays(time, *columns.values()), 1)
    np.savetxt(name, rows, delimiter=",", header=",".join(["time", *columns]), comments="")
    return name


def series(files, **arguments):
    return TimeSeries(files, **{"forces": {"u": 0}, "targets": {"y": 1}, "seed": 0, **arguments})


def scores(task, split="val", system=None):
    """By default on a system that stays where it starts."""
    system = system or Linear(3, weight=0.0, leak=0.0)
    return task.score(system, lambda trial: simulate(system, trial, SOLVER), split)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("clean.csv", CLEAN.encode()),
        ("tabs.TSV", CLEAN.replace(",", "\t").encode()),
        ("Excel é.csv", CLEAN.replace(",", ";").replace(".", ",").encode("utf-8-sig")),
        ("windows.txt", CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16")),
        ("noted.csv", f"Bench run 3\n\n# gain 2\n{CLEAN}\n\n".replace(",", " , ").encode()),
        ("units.csv", CLEAN.replace("time,u,y", "Time (s),U [V],Y").encode()),
        ("arrays.npz", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_however_saved_gives_the_trial_that_it_describes(name, content):
    if content is None:
        np.savez(name, time=TIMES, **COLUMNS)
    else:
        Path(name).write_bytes(content)
    trial, t = series(name).trial(0), np.linspace(0, 1, 21)
    known = ~np.isnan(COLUMNS["y"])
    for signal, wanted in (
        (trial.inputs[0].signal, np.interp(t, TIMES, COLUMNS["u"])),
        (trial.target.signal, np.interp(t, np.array(TIMES)[known], np.array(COLUMNS["y"])[known])),
        (trial.target.weight, np.interp(t, TIMES, known)),
    ):
        assert np.allclose(sample(signal, torch.from_numpy(t)).flatten(), wanted)
    assert trial.duration == 1


def test_the_formats_options_reach_both_training_and_prediction():
    Path("a.csv").write_bytes("durée!u!y\n0!1,500!0\n2!1,500!1\n".encode("cp850"))
    task = series("a.csv", time="durée", decimal=",", delimiter="!", encoding="cp850")
    for trial in (task.trial(0), task.read(Path("a.csv"))):
        assert sample(trial.inputs[0].signal, torch.ones(1).double()).item() == 1.5


def test_forces_push_and_holds_prescribe_from_each_tables_own_first_time():
    t = np.array([0, 0.1, 0.55, 1])
    files = [write(f"{k}.csv", first + t, u=k * t, v=k - t, y=0) for k, first in ((1, 0), (2, 1e3))]
    task = series(files, forces={"u": 2}, holds={"v": 0}, start=[0.0, 0.25, 1.0])
    system = Linear(3, weight=0.0, leak=0.0)
    wanted = torch.tensor([[0, 0.25, 1.5], [1, 0.25, 2]]).double()
    assert simulate(system, task.trial(0), SOLVER).at(1).allclose(wanted)
    assert simulate(system, task.read(Path("2.csv")), SOLVER).at(1).allclose(wanted[1])


def test_a_short_table_is_scored_only_to_its_own_end_and_after_settling():
    files = [write("short.csv", [0, 1, 2], u=0, y=3), write("long.csv", np.r_[0:6], u=0, y=2)]
    found = scores(series(files, settle=1.0, start=1.0))
    # Errors of 2 at two samples and of 1 at five.
    assert found["cost"] == pytest.approx((4 * 2 + 1 * 5) / 2 / 2)
    assert found["error"] == pytest.approx(((4 * 2 + 1 * 5) / (9 * 2 + 4 * 5)) ** 0.5)


def test_each_target_has_its_own_gaps():
    gap, t = np.nan, np.linspace(0, 1, 5)
    files = [
        write("a.csv", t, u=0, y=[2, 2, gap, gap, gap], z=1),
        write("b.csv", t, u=0, y=gap, z=[gap, 3, 3, 3, gap]),
    ]
    wanted = (4 * 2 + 1 * 5 + 9 * 3) * 0.25 / 2 / 2
    assert scores(series(files, targets={"y": 1, "z": 2}))["cost"] == pytest.approx(wanted)


def test_minibatches_visit_every_table_once_in_each_pass():
    for k in range(1, 7):
        write(f"runs/{k}.csv", [0, 1], u=k, y=0)
    task, now = series("runs", batch_size=2), torch.zeros(1).double()
    seen = [sample(task.trial(k).inputs[0].signal, now).flatten().tolist() for k in range(6)]
    first, second = np.reshape(seen, (2, 6)).tolist()
    assert sorted(first) == sorted(second) == [1, 2, 3, 4, 5, 6]
    assert first != second


@pytest.mark.filterwarnings("error")
def test_each_split_is_scored_on_its_own_files():
    train, val, test = (write(f"{y}.csv", [0, 1], u=0, y=y) for y in (2, 4, 6))
    task = series(train, validation_files=val, test_files=test)
    assert [scores(task, split)["cost"] for split in ("val", "test")] == pytest.approx([16, 36])
    for nothing in (None, []):
        found = scores(series(train, test_files=nothing), "test")
        assert found == pytest.approx({"train_error": 1, "train_cost": 4, "train_rmse": 2})


def test_a_test_table_in_the_training_folder_does_not_train():
    files = [write(f"runs/{k}.csv", [0, 1], u=0, y=k + 1) for k in range(2)]
    task = series("runs", test_files=files[1])
    assert task.trial(0).batch == 1
    assert [scores(task, split)["rmse"] for split in ("val", "test")] == [1, 2]
    with pytest.raises(InputError, match="Every table is in test_files too"):
        series("runs", test_files="runs").trial(0)


def test_saved_test_tables_stand_in_only_for_the_columns_that_they_hold():
    state = series(write("a.csv", [0, 1], u=0, y=2, z=1)).state_dict()
    Path("a.csv").unlink()
    same, other = series("a.csv"), series("a.csv", targets={"z": 1})
    for task in (same, other):
        task.load_state_dict(state)
    assert scores(same, "test")["train_cost"] == pytest.approx(4)
    with pytest.raises(MissingDataError):
        other.trials("test")


@pytest.mark.parametrize(
    ("content", "arguments", "said"),
    [
        ("time,u,y\n0,1,1\n", {}, r"a\.csv has one row"),
        ("time,u,y\n0,1,\n1,1,\n", {}, r"a\.csv has no value of 'y'"),
        ("time,u,y\n0,,1\n1,1,1\n", {}, r"a\.csv: line 2: column 'u' has no value.*Only a target"),
        (CLEAN, {"settle": 1.0}, r"a\.csv spans 1 and settle is 1"),
        (CLEAN, {"settle": -1.0}, "settle"),
        (CLEAN, {"targets": {}}, "targets is empty"),
        (CLEAN, {"targets": {"yy": 1}}, "Did you mean 'y'"),
        (CLEAN, {"targets": {"y": 3}}, "Node 3 is out of range"),
        (CLEAN, {"holds": {"u": 1}}, "also a held input"),
        (CLEAN, {"start": [0.0, 1.0]}, "start has 2 values"),
        (CLEAN, {"batch_size": 0}, "batch_size"),
    ],
)
def test_a_table_or_an_argument_that_cannot_be_used_is_named(content, arguments, said):
    Path("a.csv").write_text(content)
    with pytest.raises(InputError, match=said):
        scores(series("a.csv", **arguments))


@pytest.mark.slow
def test_a_coupling_is_recovered_from_uneven_recordings_with_gaps():
    random = np.random.default_rng(0)
    for name, end, phase in (("runs/a.csv", 1.0, 0), ("runs/b.csv", 1.5, 2), ("new.csv", 2.0, 4)):
        t = np.sort([0, end, *random.uniform(0, end, 60)])

        def field(t, x, phase=phase):
            return [5 * np.sin(t + phase) - 3 * x[0], 1.7 * x[0] - 3 * x[1]]

        y = solve_ivp(field, (0, end), [0, 0], t_eval=t, rtol=1e-8, atol=1e-10).y[1]
        y[20:30] = np.nan
        write(name, t, u=5 * np.sin(t + phase), y=y)
    task, system = series("runs", test_files="new.csv"), Linear(2, EdgeList([(0, 1)]), weight=0.0)
    supervisor = dynlearn.ForwardSupervisor(eta=1e-3)
    optimizer = dynlearn.ContrastiveOptimizer(system, lr=20.0)
    for step in range(30):
        optimizer.zero_grad()
        optimizer.accumulate(supervisor(system, task.trial(step), SOLVER))
        optimizer.step()
    assert system.weight.item() == pytest.approx(1.7, rel=0.01)
    assert scores(task, "test", system)["error"] < 0.02


def test_a_log_with_no_header_and_clock_times_scores_like_the_clean_table():
    Path("clean.csv").write_text("time,u,y\n0,1,2\n1,3,4\n")
    Path("log.csv").write_text("59:59,1,2\n00:00,3,4\n")
    task = series("log.csv", names=["time", "u", "y"], time_format="%M:%S")
    assert scores(task) == scores(series("clean.csv"))


def test_test_tables_and_inputs_must_have_the_training_tables_units():
    Path("a.csv").write_text(CLEAN.replace("time", "time (s)"))
    Path("b.csv").write_text(CLEAN.replace("time", "time (ms)"))
    task = series("a.csv", test_files="b.csv")
    task.trial(0)
    for use in (lambda: task.trials("test"), lambda: task.read(Path("b.csv"))):
        with pytest.raises(InputError, match=r"b\.csv gives 'time' in 'ms', but a\.csv in 's'"):
            use()
