"""`dl.compare` on Python objects, against the command and against training by hand."""

import json
from pathlib import Path

import pytest
from commands import elsewhere, run  # noqa: F401
from own_systems import SOLVER, TRIAL, network, reused_network, values

import dynlearn as dl
from dynlearn.runs.building import Setup
from dynlearn.runs.workers import Workers

QUIET = {"solver": SOLVER, "progress": False}


def parts(seed):
    setup = Setup(dl.runs.Config("linear_lag", {"seed_everything": seed}))
    return setup.learner.system, setup.data, setup.learner.solver


@pytest.mark.slow
def test_compare_searches_and_trains_objects_as_the_command_does_their_config(monkeypatch):
    monkeypatch.setattr(Workers, "each", lambda _, work, jobs: ((j, work(j)) for j in jobs))
    run("compare linear_lag --supervisors trace --seeds 3 --trainer.max_steps 40")
    (wanted,) = json.loads(Path("results/compare/results.json").read_text())
    _, task, solver = parts(3)
    given = {"steps": 40, "supervisors": ["trace"], "seeds": [3], "lr": 0.03, "solver": solver}
    ((_, _, (row,)),) = dl.compare(lambda seed: parts(seed)[0], task, progress=False, **given)
    assert row["lr"] == wanted["lr"]
    assert row["metrics"]["error"] == pytest.approx(wanted["metrics"]["error"], rel=1e-3)
    same = dl.compare("linear_lag", steps=40, supervisors=["trace"], seeds=[3])
    assert same[0][2][0]["metrics"] == wanted["metrics"]


@pytest.mark.slow
def test_compare_reports_every_seed_and_a_rule_that_cannot_be_used():
    rules = {"mine": dl.TraceSupervisor(), "coarse": dl.RelaySupervisor(horizon=6.0, taps=1)}
    given = {"steps": 30, "seeds": range(2), "bar": "error < 0.5", "lr": 0.5}
    found = dl.compare(network, TRIAL, supervisors=rules, **given, **QUIET)
    (line, best, rows), (_, _, refused) = found
    optimizer = None if line.optimizer == "SGD" else line.optimizer
    for seed, row in enumerate(rows):
        own = {"supervisor": rules["mine"], "lr": line.lr, "optimizer": optimizer, **QUIET}
        assert row["metrics"] == dl.fit(network(seed), TRIAL, steps=30, **own).score()
    assert best["seed"] not in (0, 1) and line.passed == 2
    assert [row["status"] for row in refused] == ["error"] * 2
    assert "2/2" in str(found) and "coarse: The relay is unstable" in str(found)


def test_compare_leaves_one_system_as_it_was_and_does_not_call_it_several_seeds():
    found = dl.compare(system := reused_network(), TRIAL, steps=12, supervisors="trace", **QUIET)
    assert values(system).equal(values(network())) and "finished" in str(found)
    with pytest.raises(dl.InputError, match="Every seed would train the same system"):
        dl.compare(system, TRIAL, steps=12, seeds=range(3))
    with pytest.raises(dl.InputError, match="cannot be built from a seed"):
        dl.compare(dl.Linear, TRIAL, steps=12)


def test_a_task_is_left_free_for_a_system_of_another_size():
    task = dl.tasks.Tracking(force=1.0, seed=0)
    dl.compare(reused_network(), task, steps=2, supervisors="trace", lr=0.1, **QUIET)
    assert task.nodes is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": None}, "steps is None"),
        ({"search": 1.5}, "give a share above 0"),
        ({"supervisor": "trace"}, r"give them as supervisors=\[...\]"),
        ({"supervisors": ["trace", dl.TraceSupervisor()]}, "as a dict by label"),
        ({"seeds": 3}, r"such as range\(5\)"),
        ({"clip": -1.0}, "clip is -1"),
        ({"system": "linear_lag"}, "A config has its own data"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(changes, message):
    given = {"system": network, "steps": 5, **QUIET} | changes
    with pytest.raises(dl.InputError, match=message):
        dl.compare(given.pop("system"), TRIAL, **given)
