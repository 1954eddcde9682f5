"""The benchmarks run, and their rivals make dynlearn's update. No test here asserts a time."""

import dataclasses
import importlib
import json
import sys
from pathlib import Path

import pytest


@pytest.fixture
def module(monkeypatch):
    """Imports a module of benchmarks/, as its scripts do."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


@pytest.mark.slow
def test_updates_writes_its_json_and_says_that_it_lacks_jax_and_sound(
    module, monkeypatch, tmp_path, capsys
):
    updates, file = module("updates"), tmp_path / "updates.json"
    monkeypatch.setattr(updates.machine, "one_thread", lambda: False)  # or it pins all tests
    monkeypatch.setenv("DYNLEARN_CACHE", str(tmp_path))  # restored after the script changes it
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.setattr(sys, "argv", ["", "lif_audio", "--rounds", "1", "--json", str(file)])
    updates.main()
    written = json.loads(file.read_text())
    assert {name: list(row) for name, row in written.items()} == {
        "lif_audio": ["fused", "torchdiffeq", "fit"]
    }
    printed = capsys.readouterr().out
    assert "| lif_audio |" in printed and "fit / plain loop" in printed
    assert "diffrax is left out" in printed and "Random features" in printed


@pytest.mark.slow
def test_diffrax_makes_the_same_update_on_a_noisy_device(module):
    pytest.importorskip("jax")
    pytest.importorskip("diffrax")
    workloads = module("workloads")
    short = ["--data.duration", "2.0", "--data.settle", "0.0"]
    workload = workloads.Workload.load("mismatch_lag", options=short)
    contenders = {
        "torchdiffeq": workloads.Dynlearn(workload, fused=False),
        "diffrax": module("jax_update").Diffrax(workload),
    }
    assert module("measuring").require_agreement(workload, contenders).difference < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lif_target", "cascaded_tanks"])
def test_tuned_jax_makes_the_same_updates_one_at_a_call_and_many(module, name):
    pytest.importorskip("jax")
    workloads, measuring = module("workloads"), module("measuring")
    workload, peer = workloads.Workload.load(name), module("tuned_jax.update")
    contenders = {"fused": workloads.Dynlearn(workload), "jax": peer.Jax(workload)}
    many, ours = peer.JaxMany(workload), workloads.Dynlearn(workload)
    assert measuring.require_agreement(workload, contenders).difference < 1e-9
    assert measuring.require_same_in_one_call(workload, many, ours) < 1e-9


def test_every_workload_has_a_tuned_variant(module):
    pytest.importorskip("jax")
    assert {*module("tuned_jax.variants").FASTEST} == {*module("workloads").names()}


def test_the_c_kernel_passes_the_check_and_another_scheme_does_not(module):
    workloads, measuring = module("workloads"), module("measuring")
    short = ["--data.duration", "1.0", "--data.settle", "0.5"]
    workload = workloads.Workload.load("gate_xor", options=short)
    ours = {"torchdiffeq": workloads.Dynlearn(workload, fused=False)}
    kernel = module("gate_kernel").HandTuned(workload)
    assert measuring.require_agreement(workload, {**ours, "C": kernel}).difference < 1e-9
    schemes = {m: workloads.Dynlearn(workload, fused=False, method=m) for m in ("heun", "rk4")}
    with pytest.raises(measuring.DisagreementError, match="not the same update"):
        measuring.require_agreement(workload, schemes)


def test_a_small_copy_of_the_large_network_halves_its_cost(module):
    pytest.importorskip("resource")
    costs = module("probes").halving(nodes=400)["costs"]
    assert costs[-1] <= costs[0] / 2


@pytest.mark.slow
def test_the_map_of_rules_tunes_each_rate_and_goes_on_from_its_file(module, monkeypatch, tmp_path):
    rules = module("rules")
    short = lambda depth: dataclasses.replace(rules.layers(depth), updates=60)  # noqa: E731
    monkeypatch.setitem(rules.AXES, "depth", ([3], short))
    monkeypatch.setattr(rules, "RULES", ("trace", "relay"))
    monkeypatch.setattr(rules, "_COLOURS", "kr")
    monkeypatch.setattr(sys, "argv", ["", "depth", "--out", str(tmp_path)])
    rules.main()
    trace, relay = json.loads((tmp_path / "rules.json").read_text())
    assert relay["lr"] > min(rules.RATES) and sum(relay["errors"]) < sum(trace["errors"]) / 3
    monkeypatch.setattr(rules, "measure", None)
    (tmp_path / "rules.png").unlink()
    rules.main()
    assert (tmp_path / "rules.png").exists()


@pytest.mark.slow
def test_the_benchmarks_of_runs_count_them_and_write_their_tables(module, tmp_path):
    module("network_size").main(["10", "--updates", "60", "--out", str(tmp_path)])
    rows = json.loads((tmp_path / "network_size.json").read_text())
    assert len(rows) == 8 and (tmp_path / "network_size.png").exists()
    assert all(row["alignment"] == pytest.approx([1] * 3) for row in rows[3::4])
    found = module("devices").on_device(6, "gradient", 200, seed=0, lr=0.03)
    assert found.runs <= 200 and found.error < 0.1


@pytest.mark.slow
def test_jax_under_vmap_makes_each_members_update(module):
    pytest.importorskip("jax")
    many = module("workloads").Workload.ensemble("lif_target", 3)
    ours, theirs = module("workloads").Dynlearn(many), module("tuned_jax.update").JaxEnsemble(many)
    assert module("measuring").require_agreement(many, {"fused": ours, "jax": theirs})[0] < 1e-6
    assert len({member.tobytes() for member in theirs.state()["weight"]}) == 3
