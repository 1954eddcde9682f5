"""The examples and the manual's snippets, run as printed."""

import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import config as small_config, elsewhere, fit, part, rows, run  # noqa: F401

import dynlearn as dl
from dynlearn.runs.workers import Workers

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
TUTORIAL, EXTENDING = ROOT / "docs/tutorial.md", ROOT / "docs/extending.md"


@pytest.fixture
def examples():
    """A copy of the examples in the current folder."""
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("runs"))


@pytest.fixture(autouse=True)
def _forget_the_examples():
    yield
    for path in EXAMPLES.rglob("*.py"):
        sys.modules.pop(path.stem, None)


def section(page, title):
    return page.read_text(encoding="utf-8").split(f"\n## {title}\n")[1].split("\n## ")[0]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def execute(*sources):
    namespace = {"__name__": "__main__"}
    for source in sources:
        exec(source, namespace)
    return namespace


def commands(text):
    """Run the `dynlearn` commands that a text prints, and return all that they said."""
    lines = "".join(blocks(text, "bash")).splitlines()
    return "".join(run(line.split(" ", 1)[1]) for line in lines if line.startswith("dynlearn "))


def last_numbers(printed):
    return [float(line.split()[-1]) for line in printed.splitlines()]


def main_of(name):
    return runpy.run_path(str(EXAMPLES / name))["main"]()


def printed_files():
    pattern = r"\]\(\.\./(examples/\S+)\):\n\n```\w+\n(.*?)^```$"
    found = re.findall(pattern, TUTORIAL.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return {ROOT / path: text for path, text in found}


@pytest.mark.slow
def test_the_readmes_dozen_lines_train_save_and_draw_the_sheet():
    (source,) = blocks((ROOT / "README.md").read_text(encoding="utf-8"), "python")
    assert len([line for line in source.splitlines() if line]) <= 12
    assert execute(source)["trained"].score()["error"] < 0.1
    assert {"sheet.ckpt", "sheet.gif"} <= {path.name for path in Path().iterdir()}


@pytest.mark.slow
def test_an_own_ode_is_trained_saved_reloaded_and_plotted_in_fifteen_lines():
    ode, data, job = blocks(section(TUTORIAL, "Your own ODE on your own arrays"), "python")
    beyond = [line for line in (ode.split("class ")[0] + job).splitlines() if line]
    assert len(beyond) <= 15
    loaded = execute(ode, data, job)["loaded"]
    assert loaded.system.loss.item() == pytest.approx(0.1, rel=0.03)
    assert loaded.score()["error"] < 0.015 and Path("rod.png").stat().st_size


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page",
    [
        "python",
        "choosing",
        "hardware",
        "steady",
        *sorted(
            f"guides/{p.stem}" for p in ROOT.glob("docs/guides/*") if p.stem != "measured-data"
        ),
    ],
)
def test_a_guide_runs_as_printed_and_learns(page):
    text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
    _, costs = execute(*blocks(text, "python"))["trained"].curve("val/cost")
    assert costs[-1] < costs[0] / 10


@pytest.mark.slow
def test_twenty_lines_find_the_constants_of_a_duffing_oscillator_and_predict():
    data, job = blocks((ROOT / "docs/guides/measured-data.md").read_text("utf-8"), "python")
    assert len([line for line in job.splitlines() if line]) <= 20
    found = execute(data, job)
    system, new = found["trained"].system, found["new"]
    constants = [*system.k.tolist(), system.interface.gain.item()]
    assert constants == pytest.approx([1.9e5, 44, 1e6, 1e5], rel=0.01)
    assert (found["predicted"].metres - new.metres).std() < 0.01 * new.metres.std()


@pytest.mark.parametrize(
    "page", ["systems", "tables", pytest.param("many-runs", marks=pytest.mark.slow)]
)
def test_the_other_pages_python_runs_as_printed(page, monkeypatch):
    monkeypatch.setattr(Workers, "each", lambda _, work, jobs: ((j, work(j)) for j in jobs))
    found = blocks((ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), "python")
    assert found
    execute(*(source for source in found if "SLURMCluster" not in source))  # which needs a cluster


def test_the_tutorials_loop_learns(capsys):
    execute(*blocks(section(TUTORIAL, "The loop"), "python"))
    *costs, cosine = last_numbers(capsys.readouterr().out)
    assert costs[-1] < costs[0] / 10
    assert 0 < cosine < 1


@pytest.mark.slow
def test_the_tutorials_checkpoint_delays_a_pulse(capsys):
    commands(section(TUTORIAL, "The same from a config"))
    using = section(TUTORIAL, "Using what was learned")
    assert "met by 1 of 1" in commands(using)
    capsys.readouterr()
    execute(*blocks(using, "python"))
    assert last_numbers(capsys.readouterr().out) == [pytest.approx(8.5, abs=0.11)]


def test_the_tutorial_prints_the_example_files_as_they_are():
    files = printed_files()
    assert {path.name for path in files} == {"tanks.py", "tanks.yaml", "make_data.py"}
    assert files == {path: path.read_text() for path in files}
    (table,) = blocks(TUTORIAL.read_text(encoding="utf-8"), "text")
    assert (EXAMPLES / "own_system/train.csv").read_text().startswith(table)


def test_a_new_system_takes_at_most_twenty_lines():
    assert len((EXAMPLES / "own_system/tanks.py").read_text().splitlines()) <= 20


def test_the_tables_are_what_their_script_makes():
    runpy.run_path(str(EXAMPLES / "own_system/make_data.py"))
    for name in ("train.csv", "test.csv"):
        made, kept = (
            np.loadtxt(path, delimiter=",", skiprows=1)
            for path in (name, EXAMPLES / "own_system" / name)
        )
        np.testing.assert_allclose(made, kept, atol=0.0011)  # the last digit


@pytest.mark.slow
def test_a_new_system_learns_a_table_from_the_tutorial_alone():
    for path, text in printed_files().items():
        Path(path.name).write_text(text)
    runpy.run_path("make_data.py")
    said = commands(section(TUTORIAL, "Your own ODE on your own CSV"))
    assert "warning" not in said
    assert "met by 1 of 1" in said

    time, _, level = np.loadtxt("test.csv", delimiter=",", skiprows=1).T
    predicted = np.array([[row["time"], row["level"]] for row in rows("predicted.csv")], float)
    assert np.abs(np.interp(time, *predicted.T) - level).max() < 0.05 * level.max()
    edges = [row for row in rows("pipes.csv") if row["source"]]
    pipes = {row["source"] + row["target"]: float(row["value"]) for row in edges}
    assert pipes.keys() == {"01", "12"} and pipes["01"] > 0.5


@pytest.mark.slow
def test_the_running_network_repairs_itself_and_then_follows_a_generator(capsys):
    execute(*blocks((ROOT / "docs/streams.md").read_text(encoding="utf-8"), "python"))
    for line in capsys.readouterr().out.splitlines()[-2:]:
        frozen, learning = map(float, re.findall(r"\d\.\d+", line))
        assert learning < frozen / 3


@pytest.mark.slow
def test_a_new_episode_scores_the_repaired_network_on_another_lag():
    said = commands(section(ROOT / "docs/streams.md", "From a config"))
    assert "met by 1 of 1" in said
    # A perfect lag of 0.5 misses one of 0.6 by 2 sin(0.05).
    assert dl.load("runs/self_repair").score()["error"] == pytest.approx(0.1, abs=0.005)


def test_the_flawed_pendulums_learn(capsys):
    execute(*blocks(EXTENDING.read_text(encoding="utf-8"), "python"))
    costs = last_numbers(capsys.readouterr().out)
    assert costs[-1] < costs[0] / 10


@pytest.mark.slow
def test_an_own_task_reaches_its_gain(examples):
    assert "met by 1 of 1" in commands(section(EXTENDING, "Task"))
    system = dl.load("runs/own_task", trust=True).system
    steady = torch.linalg.inv(torch.diag(system.leak) - system.weight.detach())
    assert float(steady[-1, 0]) == pytest.approx(-0.2, rel=0.02)


@pytest.mark.slow
def test_an_own_cost_ignores_the_glitches_that_shift_the_mean():
    levels = main_of("own_cost.py")
    assert levels["squared"] == pytest.approx(0.5 + 4.5 / 20, abs=0.02)
    assert levels["robust"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_an_own_cost_trains_from_the_command_line(examples):
    commands(section(EXTENDING, "Cost"))
    trained = dl.load("runs/tanks", trust=True)
    assert type(trained.task.trial(0).target.cost).__name__ == "Robust"
    assert trained.score("val")["error"] < 0.03


@pytest.mark.slow
def test_an_own_supervisor_learns_from_its_config(examples):
    assert "met by 1 of 1" in run(f"test --trust --ckpt_path {fit('--config own_supervisor.yaml')}")


def test_without_its_delay_the_own_supervisor_is_the_forward_one():
    delayed = runpy.run_path(str(EXAMPLES / "own_supervisor.py"))["Delayed"]
    system, solver = dl.Linear(4, seed=0), dl.Solver("heun", dt=0.02)
    trial = dl.Trial(3.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, dl.Sine(), window=(1, 3)))
    forward, prompt, late = (
        supervisor(system, trial, solver).update["weight"]
        for supervisor in (dl.ForwardSupervisor(), delayed(0.0), delayed(0.5))
    )
    assert (prompt - forward).norm() < 0.02 * forward.norm() < (late - forward).norm()


@pytest.mark.slow
def test_compare_takes_an_own_supervisor_by_class_path(examples, monkeypatch):
    monkeypatch.setattr(Workers, "each", lambda _, work, jobs: ((j, work(j)) for j in jobs))
    name = small_config(system=part("dynlearn.Linear", nodes=3))
    short = "--seeds 0 --trainer.max_steps 4 --model.solver.fused false --model.solver.dt 0.25"
    run(f"compare {name} --supervisors own_supervisor.Delayed {short}")
    (row,) = json.loads(Path("results/compare/results.json").read_text())
    assert (row["supervisor"], row["status"]) == ("own_supervisor.Delayed", "finished")


@pytest.mark.slow
def test_training_on_the_device_beats_copying_a_simulation_over():
    costs = main_of("own_device.py")
    assert costs["on the device"] < costs["in simulation"] / 30


@pytest.mark.slow
def test_a_model_trained_with_the_device_inside_it_beats_one_that_is_copied_over():
    _, copied, in_the_loop = main_of("hybrid.py").values()
    assert in_the_loop < min(0.1, copied / 3)


@pytest.mark.slow
def test_the_regulariser_shrinks_the_couplings_and_still_learns():
    figures = main_of("regulariser.py")
    assert figures["regularised"]["norm"] < 0.75 * figures["plain"]["norm"]
    assert max(each["error"] for each in figures.values()) < 0.03


@pytest.mark.slow
def test_training_on_a_mismatched_device_beats_copying():
    study = runpy.run_path(str(EXAMPLES / "imperfections.py"))["study"]
    here, copied = study({dl.Mismatch: [0.2]}, seeds=2, steps=2000)[dl.Mismatch].values()
    assert np.median(here) < np.median(copied) / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["phases", "graph", "readout", "stiff", "delay", "measured"])
def test_each_way_to_state_a_system_has_a_short_example_that_learns(name, capsys):
    path = EXAMPLES / f"yours/{name}.py"
    assert len(path.read_text().splitlines()) <= 30
    made = runpy.run_path(str(path))
    last = float(capsys.readouterr().out.split()[-1])
    assert last < (0.1 if name == "measured" else made["before"] / 5)
