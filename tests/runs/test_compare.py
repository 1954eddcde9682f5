"""`dynlearn compare`: a fair search, and what is reported of it."""

import math
import shutil
import statistics
from pathlib import Path

import pytest
from commands import attempt, elsewhere, refusal, rows, run  # noqa: F401
from many import experiment, own_experiment, trainings, written
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from dynlearn.plot.style import COLOURS
from dynlearn.runs import comparison

COMPARE = "compare --workers 1 --out results --search 0.5"


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(comparison, "draw", lambda *_: None)


def searched(supervisor):
    return [row for row in written("results/search.json") if row["supervisor"] == supervisor]


@pytest.mark.slow
def test_each_supervisor_gets_the_same_search_and_runs_at_its_best_rate():
    about = {"bar": "error < 100", "supervisors": {"gradient": "--model.lr 7"}}
    name = own_experiment(about=about)
    line = f"{COMPARE} {name} --supervisors forward,gradient,mine.Uphill --model.align_every 2"
    shown = run(f"{line} --seeds 0,1000000")
    table = {row["supervisor"]: row for row in rows("results/comparison.csv")}
    assert list(table) == ["forward", "gradient", "mine.Uphill"]
    for supervisor, row in table.items():
        tried = searched(supervisor)
        assert [each["lr"] for each in tried] == [0.0009, 0.009, 0.03, 0.09, 0.001, 0.01]
        assert [each["optimizer"] for each in tried] == ["null"] * 4 + ["Adam"] * 2
        assert {(each["seed"], each["steps"]) for each in tried} == {(1_000_001, 2)}
        best = min(tried, key=lambda each: each["metrics"]["cost"])
        own = [each for each in written() if each["supervisor"] == supervisor]
        assert {(each["lr"], each["steps"]) for each in own} == {(best["lr"], 4)}
        assert (float(row["lr"]), row["passed"], row["seeds"]) == (best["lr"], "2", "2")
        assert float(row["median"]) == statistics.median(each["metrics"]["error"] for each in own)
        assert supervisor in shown
    assert float(table["mine.Uphill"]["lr"]) < float(table["gradient"]["lr"])
    for group in ("alignment", "alignment_output", "alignment_hidden"):
        assert float(table["gradient"][group]) == pytest.approx(1)
        assert float(table["mine.Uphill"][group]) == pytest.approx(-1)
    pixels = imread("results/comparison.png")[..., :3]
    for colour in COLOURS[:3]:
        assert (abs(pixels - to_rgb(colour)).max(-1) < 0.01).any()


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_the_search_is_blind_to_the_test_data_and_a_second_run_trains_nothing():
    line = f"{COMPARE} {experiment(optimizer='Adam')} --supervisors forward --seeds 0"
    run(line)
    search, final = [row["metrics"] for row in searched("forward")], written()[0]["metrics"]
    run(line)
    assert trainings() == 2
    shutil.copy("held out/0.csv", "held out/2.csv")
    run(line)
    assert [row["metrics"] for row in searched("forward")] == search
    assert written()[0]["metrics"] != final


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_control_with_its_own_supervisor_is_the_same_for_all():
    about = {"bar": "error <= exact_error / 1", "controls": {"exact": "--supervisor gradient"}}
    name = own_experiment(about=about)
    run(f"{COMPARE} {name} --supervisors forward,mine.Uphill --seeds 0 --model.optimizer Adam")
    forward, uphill = (row["metrics"] for row in written())
    assert forward["exact_error"] == uphill["exact_error"]
    assert forward["error"] < forward["exact_error"] < uphill["error"]
    assert [row["passed"] for row in rows("results/comparison.csv")] == ["1", "0"]


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_updates_to_the_goal_count_the_seeds_that_reach_it():
    name = own_experiment(unstable=1)
    goal = "--model.goal error<100 --model.validate_every 2 --model.optimizer Adam"
    shown = run(f"{COMPARE} {name} --supervisors forward --seeds 0-2 {goal}")
    (row,) = rows("results/comparison.csv")
    assert (row["reached_goal"], float(row["updates_to_goal"])) == ("2", 2)
    assert "1 of 3 seeds diverged" in shown


@pytest.mark.slow
def test_if_every_rate_diverges_the_lowest_runs_and_the_table_says_so():
    name = own_experiment(unstable=1_000_000)
    shown = run(f"{COMPARE} {name} --supervisors forward --seeds 0")
    assert {row["status"] for row in searched("forward")} == {"diverged"}
    assert "every rate of the search diverged" in shown
    assert [(row["status"], row["lr"]) for row in written()] == [("finished", 0.0009)]


@pytest.mark.slow
def test_with_nothing_to_run_no_rate_is_reported():
    code, shown, _ = attempt(f"{COMPARE} lif_audio --audio nowhere --supervisors trace --seeds 0")
    assert code == 1
    assert "--audio DIR" in shown
    (row,) = rows("results/comparison.csv")
    assert (row["optimizer"], row["lr"], row["median"]) == ("", "", "")
    assert Path("results/comparison.png").exists()


def test_the_figure_takes_scores_of_zero_and_infinity_and_any_name():
    lines = [
        comparison.Line("$a_$", f"s{k}", "SGD", 1, 0, 1, "error", score, 0, math.nan, 0, 0, 0)
        for k, score in enumerate([0, 1e-5, 1, math.inf, math.nan])
    ]
    comparison.draw(lines, Path("figure.png"))
    assert imread("figure.png").std() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--search 0", "--search is 0"),
        ("--supervisors forward,trce", "Did you mean 'trace'"),
        ("--model.supervisor dynlearn.TraceSupervisor", "name it in --supervisors"),
        ("--trainer.max_steps -1", "set that above zero"),
    ],
)
def test_a_mistake_is_refused_before_any_training(options, message):
    assert message in refusal(f"{COMPARE} {experiment()} {options}")
    assert not trainings()


def test_an_optimizer_outside_the_model_is_refused_since_the_search_would_ignore_it():
    with Path(name := experiment()).open("a") as file:
        file.write("optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.5}}\n")
    assert "state the optimizer as model.optimizer" in refusal(f"{COMPARE} {name}")
