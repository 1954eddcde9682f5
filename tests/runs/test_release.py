"""What was written for the first release, or stored by it, goes on working.

The fixtures come from data/release1/make.py, under commit ab072b8. Only public names and the
command line are used, so a failure is one that a user would meet: mend the code, not the fixture.
"""

import json
import math
import pkgutil
import shutil
import sys
from pathlib import Path

import pytest
import yaml
from data.release1 import interface, observe
from data.release1.observe import HERE, LOOPS, RUNS, SCRIPTS

import dynlearn as dl


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    """Work among copies of the user's files, and forget the modules found there."""
    shutil.copytree(HERE / "own", tmp_path, dirs_exist_ok=True)
    shutil.copytree(HERE / "saved", tmp_path / "saved")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for path in tmp_path.rglob("*.py"):
        sys.modules.pop(path.stem, None)


def stored(path):
    return json.loads((HERE / path).read_bytes())


def changes(old, new, tolerance=1e-9, where=""):
    """Where `new` departs from `old`. A mapping may gain keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{where}/{key} is gone" for key in old if key not in new]
        shared = [key for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        found, shared = [], range(len(old))
    else:
        numbers = isinstance(old, float) and isinstance(new, float | int)
        close = numbers and math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance / 10)
        return [] if close or old == new else [f"{where} was {old!r}, and is {new!r}"]
    return found + [c for k in shared for c in changes(old[k], new[k], tolerance, f"{where}/{k}")]


def signature_changes(old, new, where):
    added = interface.required(new) - old.keys()
    return changes(old, new, where=where) + [f"{where} now requires {name}" for name in added]


def test_the_comparison_allows_additions_with_defaults_and_nothing_else():
    old = interface.signature(lambda a, b=1: ...)
    allowed = [lambda a, b=1, c=2: ..., lambda a=0, b=1, *, c=2: ..., lambda a, b=1, **c: ...]
    broken = [lambda a: ..., lambda a, b: ..., lambda a, b=2: ..., lambda z, b=1: ...]
    broken += [lambda a, c=2, b=1: ..., lambda a, *, b=1: ..., lambda a, b=1, *, c: ...]
    found = [signature_changes(old, interface.signature(new), "f") for new in allowed + broken]
    assert list(map(bool, found)) == [False] * len(allowed) + [True] * len(broken)
    assert len(changes({"w": [1.0, 2.0, 3.0]}, {"w": [1.0, 2.00000001, math.nan]})) == 2


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_opens_whole(name):
    was = stored(f"saved/{name}/expected.json")
    for member, expected in enumerate(was["members"]):
        now = observe.opened(Path("saved", name), was["curves"], member, was["trust"])
        assert changes(expected, now) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_the_same_parameters_keys_curves_and_tags(name):
    was = stored(f"saved/{name}/expected.json")
    now = observe.resumed(Path("saved", name), was["curves"], was["trust"])
    assert changes(was["resumed"], now) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_config_trains_the_same_run_and_is_saved_with_the_same_class_paths(name):
    end = observe.fit(f"--config saved/{name}/config.yaml", "again")
    now = {**observe.checkpoint(end), "tags": observe.tags(end)}
    assert changes(stored(f"saved/{name}/expected.json")["first"], now) == []
    old, new = (
        yaml.safe_load((at / "config.yaml").read_bytes()) for at in (Path("saved", name), end)
    )
    assert changes(old["model"], new["model"]) == []
    assert old["data"]["class_path"] == new["data"]["class_path"]


def test_the_commands_write_the_same_files_from_a_checkpoint():
    assert changes(stored("outputs.json"), observe.outputs()) == []


@pytest.mark.parametrize("kind", LOOPS)
def test_a_plain_loop_continues_from_its_optimizers_state_dict(kind):
    assert changes(stored("loops.json")[kind], observe.continued(kind)) == []


def test_a_row_of_results_leads_to_the_checkpoint_that_scored_it():
    row = stored("out/results.json")[1]
    trained = dl.load(Path(shutil.copytree(HERE / "out", "out"), row["checkpoint"]), row["member"])
    assert changes(row["metrics"], trained.score()) == []


def test_reproduce_gives_the_same_rows_in_a_folder_of_old_results_and_keeps_their_checkpoint():
    shutil.copytree(HERE / "out", "out")
    old, new = stored("out/results.json"), observe.reproduced()
    path = Path("out", old[0]["checkpoint"])
    assert path.read_bytes() == (HERE / path).read_bytes()
    for row, other in zip(old, new, strict=True):
        free = {key: other.get(key) for key in ("seconds", "checkpoint", "reason") if key in row}
        assert row.keys() <= other.keys()
        assert changes(row | free, other) == []
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert f"{old[0]['metrics']['error']:.3g}" in report


def test_signatures_gain_only_arguments_with_defaults():
    found = []
    for path, old in stored("interface.json")["signatures"].items():
        found += signature_changes(old, interface.signature(pkgutil.resolve_name(path)), path)
    assert found == []


def test_classes_keep_their_paths_and_bases_and_ask_no_more_of_a_subclass():
    for path, old in stored("interface.json")["classes"].items():
        kind = pkgutil.resolve_name(path)
        assert set(old["bases"]) <= set(interface.bases(kind)), path
        assert set(interface.abstract(kind)) <= set(old["abstract"]), path
        assert not old["fields"] or interface.fields(kind) == old["fields"], path


def test_objects_keep_their_attributes():
    observe.write_recordings()
    samples, old = interface.samples(), stored("interface.json")["attributes"]
    assert [(k, name) for k in old for name in old[k] if not hasattr(samples[k], name)] == []


def test_commands_keep_their_flags():
    for name, old in stored("interface.json")["flags"].items():
        assert set(old) - set(interface.flags(observe.command(f"{name} --help"))) == set(), name


def test_config_keys_keep_their_defaults_and_new_ones_have_some():
    assert changes(stored("interface.json")["config"], observe.printed_config("minimal.yaml")) == []


def test_experiments_keep_their_names():
    names = {path.stem for path in HERE.glob("experiments/*.yaml")}
    assert names
    assert names <= set(observe.command("--help").split())


@pytest.mark.parametrize("config", observe.configs())
def test_a_config_of_the_release_trains_as_it_did(config):
    observe.copy_examples()
    # The audio features are computed in float32.
    tolerance = 1e-4 if "AudioMNIST" in Path(config).read_text() else 1e-7
    assert changes(stored("examples.json")[config], observe.swept(config), tolerance) == []


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example_of_the_release_gives_what_it_gave(name):
    observe.copy_examples()
    assert changes(stored("examples.json")[name], observe.example(name), 1e-7) == []
