"""The checkpoints, configs and results that earlier releases wrote still open and resume.

Only public names and commands are used, so a user would meet any failure here. Fix the code, and
leave the stored files as they are.
"""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from data.stored import observe

import dynlearn as dl
from dynlearn.training import Learner

STORED = Path(observe.__file__).parent
RUNS = sorted(path.parent.relative_to(STORED).parts for path in STORED.glob("*/*/config.yaml"))
QUICK = ("adam", "annealed")  # one run of each release; the others are among the slow tests
each_run = pytest.mark.parametrize(
    ("commit", "name"),
    [pytest.param(*run, marks=[] if run[1] in QUICK else pytest.mark.slow) for run in RUNS],
)


@pytest.fixture
def _among_files_of_commit(commit, tmp_path, monkeypatch):
    """Work in a copy of one commit's files, and afterwards forget the module found there."""
    monkeypatch.chdir(shutil.copytree(STORED / commit, tmp_path / commit))
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("pendulums", None)


pytestmark = pytest.mark.usefixtures("_among_files_of_commit")


def expected(name):
    return json.loads(Path(name, "expected.json").read_bytes())


def changes(old, new, where="", measured_anew=False):
    """List where `new` departs from `old` by more than rounding. A mapping may gain keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{where}/{key} is gone" for key in old if key not in new]
        shared = [key for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        found, shared = [], range(len(old))
    else:
        numbers = isinstance(old, float) and isinstance(new, float | int)
        same = new == (pytest.approx(old, rel=1e-7, abs=1e-9, nan_ok=True) if numbers else old)
        if numbers and measured_anew and re.search("alignment|inner|norm_ratio", where):
            # Those releases measured against a gradient that had the error of the solver's step.
            same = new == pytest.approx(old, rel=0.1, abs=0.01, nan_ok=True)
        return [] if same else [f"{where} was {old!r}, and is {new!r}"]
    inner = (changes(old[key], new[key], f"{where}/{key}", measured_anew) for key in shared)
    return found + [change for each in inner for change in each]


@each_run
def test_a_checkpoint_opens_whole(name):
    was = expected(name)
    for member, old in enumerate(was["members"]):
        trained = dl.load(name, member, trust=was["trust"])
        assert changes(old, observe.described(trained, was["curves"])) == []


@pytest.mark.slow
@each_run
def test_a_checkpoint_resumes_to_the_same_parameters_and_curves(name):
    was = expected(name)
    now = observe.resumed(name, was["curves"], was["trust"])
    assert changes(was["resumed"], now, measured_anew=True) == []


@pytest.mark.slow
@each_run
def test_a_saved_config_trains_the_same_run(name):
    end = observe.fit(f"--config {name}/config.yaml", "again")
    assert changes(expected(name)["first"], observe.checkpoint(end)) == []


@pytest.mark.parametrize("commit", ["dc30797"])
def test_a_file_saved_from_python_opens_and_trains_further():
    now = observe.saved_from_python("from_python/trained.ckpt")
    assert changes(expected("from_python"), now) == []


@pytest.mark.parametrize("commit", ["ab072b8", "dc30797"])
def test_a_checkpoint_of_ones_own_trainer_opens_and_resumes(commit):
    path = "own_trainer/last.ckpt"
    stated = {"solver": dl.Solver("heun", dt=0.1, fused=True)} if commit == "ab072b8" else {}
    learner = Learner.load_from_checkpoint(path, system=dl.Linear(4), **stated)
    assert observe.listed(learner.state_dict()) == observe.checkpoint("own_trainer")["state_dict"]
    settings = dl.Trained(learner).settings
    assert (settings["optimizer"], settings["lr"], settings["solver"].dt) == ("Adam", 0.02, 0.1)
    assert changes(expected("own_trainer")["resumed"], observe.resumed_by_own_trainer()) == []


@pytest.mark.parametrize("commit", ["ab072b8"])
@pytest.mark.parametrize("kind", ["sgd", "adam", "ensemble"])
def test_a_plain_loop_continues_from_its_optimizers_state_dict(kind):
    assert changes(expected("loops")[kind], observe.continued_loop(kind)) == []


@pytest.mark.parametrize("commit", ["ab072b8"])
def test_a_row_of_results_leads_to_the_checkpoint_that_scored_it():
    row = json.loads(Path("out/results.json").read_bytes())[1]
    trained = dl.load(Path("out", row["checkpoint"]), row["member"])
    assert changes(row["metrics"], trained.score()) == []


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["ab072b8"])
def test_reproduce_gives_the_same_rows_in_a_folder_of_old_results_and_keeps_their_checkpoint():
    old = json.loads(Path("out/results.json").read_bytes())
    path = Path("out", old[0]["checkpoint"])
    kept = path.read_bytes()
    observe.command(
        "reproduce plain.yaml diverging.yaml --seeds 0-1 --no-figures --workers 1 --out out"
    )
    assert path.read_bytes() == kept
    for row, new in zip(old, json.loads(Path("out/results.json").read_bytes()), strict=True):
        free = {key: new.get(key) for key in ("seconds", "checkpoint", "reason") if key in row}
        assert row.keys() <= new.keys()
        assert changes(row | free, new, measured_anew=True) == []
    assert f"{old[0]['metrics']['error']:.3g}" in Path("out/report.html").read_text("utf-8")
