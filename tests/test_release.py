"""What was written for the first release, or stored by it, goes on working.

The fixtures come from data/release1/make.py, under commit ab072b8. Only public names and the command
line are used here, so a failure is one that a user would meet: mend the code, not the fixture.
"""

import json
import math
import shutil
import sys
from pathlib import Path

import pytest
from data.release1 import observe
from data.release1.observe import HERE, RUNS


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


def changes(old, new, where=""):
    """Where `new` departs from `old`. A mapping may gain keys; numbers agree to 1e-9."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{where}/{key} is gone" for key in old if key not in new]
        return lost + [c for k in old if k in new for c in changes(old[k], new[k], f"{where}/{k}")]
    if isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        return [c for k, item in enumerate(old) for c in changes(item, new[k], f"{where}/{k}")]
    if isinstance(old, float) and isinstance(new, float | int):
        same = math.isclose(old, new, rel_tol=1e-9, abs_tol=1e-10)
    else:
        same = old == new
    return [] if same else [f"{where} was {old!r}, and is {new!r}"]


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
