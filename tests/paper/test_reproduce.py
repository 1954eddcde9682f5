"""`dynlearn reproduce`: its rows, what it runs again, and what a failure does."""

import math
import multiprocessing
import os
from pathlib import Path

import loky
import numpy as np
import pytest
from commands import attempt, elsewhere, needs_fork, refusal, run  # noqa: F401
from many import MINE, experiment, own_experiment, trainings, written
from recordings import write_corpus

from dynlearn.analysis.verdicts import Verdict
from dynlearn.cli.options import parse_seeds
from dynlearn.runs.sources import fingerprint

# Tracing and compiling would take far longer than these runs of four updates.
EAGER = "--model.solver.fused false --model.solver.dt 0.5"
REPRODUCE = f"reproduce --workers 1 --no-figures {EAGER}"


def errors(path="results/results.json"):
    return [row["metrics"].get("error") for row in written(path)]


def scored_alone(options):
    run(f"fit {options} --trainer.default_root_dir alone")
    run("test --ckpt_path alone --output alone.json")
    return written("alone.json")[0]["metrics"]["error"]


@pytest.mark.slow
def test_each_seed_has_a_row_with_the_score_that_fit_and_test_give():
    name = experiment(about={"bar": "error < 100"})
    shown = run(f"reproduce {name} --seeds 0,3 --workers 1")
    found = [(r["experiment"], r["seed"], r["supervisor"], r["passed"]) for r in written()]
    assert found == [("small", 0, "forward", True), ("small", 3, "forward", True)]
    assert errors()[1] == pytest.approx(scored_alone(f"--config {name} --seed_everything 3"))
    assert errors()[0] != pytest.approx(errors()[1])
    assert shown.splitlines()[1].split()[:3] == ["small", "pass", "2/2"]
    assert "data:image/png" in Path("results/report.html").read_text()
    assert Path("results/figures/small.png").exists()


@pytest.mark.slow
def test_a_second_run_trains_only_what_is_new():
    name = experiment()
    run(f"{REPRODUCE} {name}")
    first = written()
    experiment(about={"question": "Reworded?", "bar": "error < 100"})
    assert "1 of 1 runs were finished already" in run(f"{REPRODUCE} {name}")
    assert (written(), trainings()) == (first, 1)
    run(f"{REPRODUCE} {name} --seeds 0,1")
    assert (written()[0], trainings()) == (first[0], 2)
    run(f"{REPRODUCE} --model.lr 0.1 {name} --seeds 0")
    assert (written()[0]["lr"], trainings()) == (0.1, 3)
    run(f"{REPRODUCE} {experiment(lr=0.2)}")
    assert (written()[0]["lr"], trainings()) == (0.2, 4)


def test_a_damaged_record_is_run_again():
    run(f"{REPRODUCE} {experiment()}")
    first = errors()
    (record,) = Path("results/finished").rglob("*.pkl")
    record.write_bytes(record.read_bytes()[:50])
    run(f"{REPRODUCE} small.yaml")
    assert (errors(), trainings()) == (first, 2)


@pytest.mark.slow
def test_an_edit_to_a_class_to_what_it_imports_or_to_a_table_runs_it_again():
    source = "import constants\n" + MINE.replace("else 2.0", "else constants.LEAK")
    name = own_experiment("project/own.yaml", source=source)
    table = Path("project/held out/2.csv")
    edits = [
        (Path("project/constants.py"), "LEAK = 2.0"),
        (Path("project/constants.py"), "LEAK = 2.25"),
        (Path("project/mine.py"), source.replace("0.3 *", "0.25 *")),
        (table, table.read_text().replace("e-01", "e-02")),
        (table.with_name("3.csv"), table.read_text()),
    ]
    seen = []
    for path, text in edits:
        path.write_text(text)
        run(f"{REPRODUCE} {name}")
        seen += errors()
    assert len(set(seen)) == len(edits)
    os.utime(table, (0, 0))
    run(f"{REPRODUCE} {name}")
    assert trainings() == len(edits)


@pytest.mark.slow
def test_a_change_to_a_file_that_the_config_names_runs_it_again():
    source = MINE.replace("self, unstable", "self, leak: str, unstable")
    source = "import numpy as np\n" + source.replace("else 2.0", "else np.load(leak).item()")
    name, seen = own_experiment("project/own.yaml", source=source, leak="leak.npy"), []
    for value in (2.0, 2.0, 4.0):
        np.save("leak.npy", value)
        run(f"{REPRODUCE} {name}")
        seen += errors()
    assert seen[0] == seen[1] != seen[2]
    assert trainings() == 2


@pytest.mark.parametrize(
    "command",
    [
        "reproduce --no-figures",
        "sweep --config",
        pytest.param("compare --supervisors forward --seeds 0", marks=pytest.mark.slow),
    ],
)
def test_a_command_says_what_it_reuses_and_rerun_trains_it_again(command):
    line = f"{command} {experiment(optimizer='Adam')} --workers 1 --out results {EAGER}"
    assert "--rerun" not in run(line)
    once = trainings()
    assert "Reusing those of small; --rerun" in run(line)
    assert trainings() == once
    assert "Reusing" not in run(f"{line} --rerun")
    assert trainings() == 2 * once


@pytest.mark.slow
def test_a_relative_path_means_other_tables_in_another_folder(monkeypatch, elsewhere):  # noqa: F811
    experiment("other/unused.yaml")
    Path("other/tables/1.csv").unlink()
    line = f"{REPRODUCE} '{elsewhere / experiment()}' --out '{elsewhere / 'results'}'"
    run(line)
    monkeypatch.chdir("other")
    run(line)
    assert trainings(elsewhere / "results") == 2


def test_recordings_are_known_by_name_size_and_date_also_behind_a_link():
    write_corpus("disk", [1], [0], 2, rate=800)
    Path("root").mkdir()
    Path("root/linked").symlink_to("../disk")
    Path("disk/loop").symlink_to("../root")
    first, second = sorted(Path("disk/data").rglob("*.wav"))
    prints = [fingerprint("root")]
    Path("disk/data/notes.txt").write_text("not a recording")
    assert fingerprint("root") == prints[0]
    for change in (lambda: os.utime(first, (0, 0)), second.unlink):
        change()
        prints.append(fingerprint("root"))
    assert len(set(prints)) == 3


@pytest.mark.slow
def test_two_configs_keep_their_own_modules_of_one_name():
    other = MINE.replace("else 2.0", "else 4.0")
    names = own_experiment("a/first.yaml"), own_experiment("b/second.yaml", source=other)
    run(f"{REPRODUCE} {' '.join(names)}")
    assert errors()[0] != pytest.approx(errors()[1])


def test_a_seed_that_diverges_is_a_row_and_is_not_tried_again():
    name = own_experiment(unstable=1)
    for _ in range(2):
        shown = run(f"{REPRODUCE} {name} --seeds 0-2")
        assert [row["status"] for row in written()] == ["finished", "diverged", "finished"]
        assert [row["passed"] for row in written()] == [True, False, True]
        assert f"own, seed 1: {written()[1]['reason']}" in shown
    assert trainings() == 1
    run(f"{REPRODUCE} {name} --seeds 1 --out alone")
    (row,) = written("alone/results.json")
    assert (row["status"], row["supervisor"], row["metrics"]) == ("diverged", "forward", {})


def test_a_seed_that_raises_spares_the_other_seeds_and_experiments():
    code, shown, _ = attempt(f"{REPRODUCE} {own_experiment(broken=0)} {experiment()} --seeds 0,1")
    assert code == 1
    assert [row["status"] for row in written()] == ["error", *["finished"] * 3]
    assert "a loose wire (mine.py" in written()[0]["reason"]
    assert "a loose wire" in shown
    assert "3 of 4 runs were" in attempt(f"{REPRODUCE} own.yaml small.yaml --seeds 0,1").out


@pytest.mark.slow
@needs_fork
def test_a_process_that_dies_costs_its_own_run_alone(monkeypatch):
    def forked(count, **_):  # fresh processes would spend a minute on their imports
        return loky.ProcessPoolExecutor(count, context=multiprocessing.get_context("fork"))

    monkeypatch.setattr(loky, "get_reusable_executor", forked)
    names = [own_experiment(fatal=0), *(experiment(f"{name}.yaml") for name in "abc")]
    assert attempt(f"{REPRODUCE} --workers 2 {' '.join(names)}").code == 1
    assert [row["status"] for row in written()] == ["error", *["finished"] * 3]
    assert "Its process died" in written()[0]["reason"]


@pytest.mark.slow
def test_audio_is_skipped_with_the_remedy_until_there_are_recordings():
    line = f"{REPRODUCE} lif_audio --audio sound --speaker 1 --strict --trainer.max_steps 1"
    line += " --model.solver.fused false --model.align_every 0 --model.system.nodes 6"
    shown = run(line)
    assert [(row["status"], row["passed"]) for row in written()] == [("skipped", False)]
    assert "lif_audio was skipped" in shown
    assert "--audio DIR" in shown
    write_corpus("sound", [1], [0, 1], 3, rate=8000)
    attempt(line)
    assert [(row["status"], row["speaker"]) for row in written()] == [("finished", [1])]
    assert written()[0]["worst"]["accuracy"] == 0
    write_corpus("sound", [1], [0, 1], [3], rate=8000)
    attempt(line)
    assert written()[0]["metrics"]["utterances"] == 4


def test_missing_tables_are_a_fault_and_get_no_advice_on_recordings():
    code, shown, _ = attempt(f"{REPRODUCE} {experiment()} --data.files typo")
    assert code == 1
    assert "No table matches" in shown
    assert "--audio" not in shown


@pytest.mark.slow
def test_the_transfer_control_is_the_ideal_model_trained_by_the_gradient():
    short = "--trainer.max_steps 3 --data.duration 2 --data.settle 0 --model.solver.dt 0.2"
    short += " --data dynlearn.tasks.Tracking --model.solver.fused false --model.align_every 0"
    run(f"{REPRODUCE} mismatch_lag {short} --model.supervisor.form clamp")
    (row,) = written()
    copied = "--config mismatch_lag --model.in_situ false --supervisor gradient"
    assert row["metrics"]["transfer_error"] == pytest.approx(scored_alone(f"{copied} {short}"))
    assert row["metrics"]["transfer_error"] != pytest.approx(row["metrics"]["error"])
    assert row["supervisor"] == "forward"


@pytest.mark.slow
def test_a_control_that_diverges_leaves_the_run_its_score():
    name = own_experiment(about={"controls": {"wild": "--model.system.unstable 0"}})
    run(f"{REPRODUCE} {name}")
    (row,) = written()
    assert (row["status"], row["metrics"]["wild_error"]) == ("finished", None)
    assert row["metrics"]["error"] > 0


def test_another_supervisor_comes_with_the_options_that_the_config_gives_it():
    name = experiment(about={"supervisors": {"gradient": "--model.lr 0.07"}})
    run(f"{REPRODUCE} {name} --supervisor gradient")
    assert [(row["supervisor"], row["lr"]) for row in written()] == [("gradient", 0.07)]


def test_a_missed_bar_changes_the_exit_code_only_if_strict():
    name = experiment(about={"bar": "error < 1e-9"})
    assert "FAIL" in run(f"{REPRODUCE} {name}")
    assert attempt(f"{REPRODUCE} {name} --strict").code == 1
    run(f"{REPRODUCE} {experiment(about={'bar': 'error < 100'})} --strict")


@pytest.mark.parametrize(
    ("bar", "share", "values", "status"),
    [
        ("x < 2", 0.8, [1, 1, 1, 1, 3], "pass"),
        ("x < 2", 0.8, [1, 1, 1, 3, 3], "FAIL"),
        ("x < 2", None, [1, 1, 1, 3, 3], "pass"),
        ("x < 2", None, [1, 1, None, None, 3], "FAIL"),
        ("x > 2", None, [3, 3, None, None, 1], "FAIL"),
        ("x > 2", None, [3, 3, 3, None, None], "pass"),
        ("x beyond 1 of 5", None, [1, None, None], "FAIL"),
        ("x within 1 of 5", None, [5, None, None], "FAIL"),
    ],
)
def test_a_bar_is_judged_by_share_or_median_and_failures_count_against(bar, share, values, status):
    rows = [
        {"status": "finished", "metrics": {"x": x}} if x else {"status": "diverged", "metrics": {}}
        for x in values
    ]
    assert Verdict("name", rows, bar, share).status == status


def test_a_metrics_direction_comes_from_the_bar_or_the_task_and_never_from_its_name():
    metrics = {"border_error": 0.1, "yield": 0.8, "rival": 9.0}
    done = {"status": "finished", "metrics": metrics, "worst": {"yield": 0.0}}
    rows = [done, {"status": "diverged", "metrics": {}}]
    medians = Verdict("name", rows, "border_error < rival / 3").medians
    assert medians == {"border_error": math.inf, "yield": 0.4, "rival": -math.inf}
    assert Verdict("name", rows).medians["border_error"] == math.inf
    assert Verdict("name", rows, "yield > 0.5").medians["yield"] == 0.4
    assert Verdict("name", rows, "yield < 0.9").medians["yield"] == math.inf


def test_seeds_are_lists_and_ranges_and_come_once():
    assert parse_seeds("7, 0-2,1") == (7, 0, 1, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("linear_lga", "Did you mean 'linear_lag'"),
        ("small.yaml --seeds 3-1", "Cannot read the seeds"),
        ("small.yaml --supervisor trce", "Did you mean 'trace'"),
        ("small.yaml --workers 0", "--workers is 0"),
        ("small.yaml --model.lr --seeds 1", "--model.lr has no value"),
        ("small.yaml vague.yaml", "Cannot read the condition"),
    ],
)
def test_a_mistake_is_refused_before_any_training(options, message):
    experiment(), experiment("vague.yaml", {"bar": "error is small"})
    assert message in refusal(f"{REPRODUCE} {options}")
    assert not trainings()
