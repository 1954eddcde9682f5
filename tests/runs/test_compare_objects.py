"""`dl.check` and `dl.compare`, against the commands and against training by hand."""

import json
from pathlib import Path

import pytest
from commands import elsewhere, run  # noqa: F401
from own_systems import SOLVER, TRIAL, Decay, network, values

import dynlearn as dl
from dynlearn.runs.building import Setup
from dynlearn.runs.workers import Workers
from dynlearn.tuning.findings import Finding, Findings

QUIET = {"solver": SOLVER, "progress": False}


def parts(seed):
    setup = Setup(dl.runs.Config("linear_lag", {"seed_everything": seed}))
    return setup.learner.system, setup.data, setup.learner.solver


def test_check_finds_of_objects_what_the_command_finds_of_their_config():
    system, task, solver = parts(0)
    before, printed = values(system), run("check --config linear_lag").splitlines()
    for found in dl.check(system, task, solver=solver), dl.check("linear_lag"):
        own = [str(each) for each in found if each.topic not in ("settings", "try")]
        assert own == printed[:-1] and not found.failed
    assert values(system).equal(before)


def test_check_advises_in_python_and_fails_what_cannot_run():
    assert 'supervisor="' in next(f.text for f in dl.check(network(), TRIAL) if f.topic == "try")
    assert dl.check(Decay(-1e3), dl.Trial(5.0, target=dl.Target(0, 1.0), start=1.0), dt=0.02).failed


def test_check_calls_a_logarithm_by_its_plain_name():
    (system := Decay(1e6, 1e6)).learn_logarithm("rate")
    found = str(dl.check(system, dl.Trial(1e-6, target=dl.Target(0, 2.0))))
    assert "cannot be used" not in found
    assert "rate: cosine" in found and "parametrizations" not in found


def test_check_passes_over_a_rule_that_cannot_take_the_system():
    (system := Decay()).learn_start()
    found = dl.check(system, dl.Trial(1.0, target=dl.Target(0, [1.0], times=[1.0])))
    assert "forward cannot be used" in str(found) and not found.failed


def test_findings_print_as_a_table_in_which_text_stays_text():
    found = Findings([Finding("ok", "step", "[bold]<b>x</b> :smile:"), Finding("FAIL", "run", "y")])
    assert [line.split() for line in str(found).splitlines()] == [
        ["level", "topic", "text"],
        ["ok", "step", "[bold]<b>x</b>", ":smile:"],
        ["FAIL", "run", "y"],
    ]
    assert "&lt;b&gt;x" in found._repr_html_() and found._repr_html_().count("<tr>") == 3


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
    found = dl.compare(system := network(), TRIAL, steps=12, supervisors="trace", **QUIET)
    assert values(system).equal(values(network())) and "finished" in str(found)
    with pytest.raises(dl.InputError, match="Every seed would train the same system"):
        dl.compare(system, TRIAL, steps=12, seeds=range(3))
    with pytest.raises(dl.InputError, match="cannot be built from a seed"):
        dl.compare(dl.Linear, TRIAL, steps=12)


def test_check_and_compare_leave_the_task_unbound():
    dl.check(network(), task := dl.tasks.Tracking(force=1.0, seed=0), solver=SOLVER, lr=None)
    dl.compare(network(), task, steps=2, supervisors="trace", lr=0.1, **QUIET)
    assert task.nodes is None
