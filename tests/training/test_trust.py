"""A checkpoint may come from anyone: opening it imports nothing that it names."""

import functools
import json
import operator
import sys
from pathlib import Path

import pytest
import torch
import yaml
from commands import FORMAT_1, eager_config, elsewhere, fit, part, refusal, rows, run, saved, tables  # noqa: F401

import dynlearn
from dynlearn.training import Learner

NAME = "marker.Thing"
SPEC = {"class_path": NAME}


@pytest.fixture(autouse=True)
def marker(elsewhere):  # noqa: F811
    """A module within reach, and a config file that names it."""
    Path("marker.py").write_text("import dynlearn\nclass Thing(dynlearn.Linear): pass\n")
    Path("side.yaml").write_text(yaml.safe_dump(SPEC))
    sys.path.append(str(elsewhere))


def altered(place, value):
    checkpoint = saved(FORMAT_1)
    *parents, key = place.split("/")
    functools.reduce(operator.getitem, parents, checkpoint["dynlearn"]["config"])[key] = value
    torch.save(checkpoint, "theirs.ckpt")
    return "theirs.ckpt"


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("model/system/class_path", NAME),
        ("model/system", NAME),
        ("model/system", "side.yaml"),
        ("model/system", json.dumps(SPEC)),
        ("model/system.class_path", NAME),
        ("model/system/dict_kwargs", {"seed": SPEC}),
        ("model/system/init_args/topology", NAME),
        ("model/system/init_args/weight", [[SPEC]]),
        ("model/system/init_args/weight", json.dumps([SPEC])),
        ("model/system/init_args/weight", [part("dynlearn.runs.building.Setup", command=NAME)]),
        ("model/system/init_args/bounds", {"weight": SPEC}),
        ("model/supervisor/init_args/device", SPEC),
        ("model/supervisor", {"init_args": {"device": NAME}}),
        ("model/imperfections", [NAME]),
        ("model/imperfections+", NAME),
        ("model/solver", SPEC),
        ("model/solver/method", SPEC),
        ("model/solver/method", NAME),
        ("model/solver/method", "side.yaml"),
        ("model/optimizer", NAME),
        ("model/optimizer_args", json.dumps({"eps": SPEC})),
        ("data", NAME),
        ("data/class_path", "dynlearn.tasks.task.LightningDataModule"),
        ("data/init_args/signal", NAME),
        ("ensemble", SPEC),
        ("seed_everything", SPEC),
        ("trainer/callbacks", [SPEC]),
        ("trainer/strategy", NAME),
        ("trainer/logger", NAME),
        ("trainer/profiler", NAME),
        ("trainer/plugins", NAME),
    ],
    ids=lambda value: str(value)[:32],
)  # fmt: skip
def test_a_name_in_a_checkpoint_is_not_imported(place, value):
    with pytest.raises(dynlearn.InputError):
        fit(f"--ckpt_path {altered(place, value)}")
    assert "marker" not in sys.modules


def test_nothing_else_in_a_checkpoint_leads_to_an_import():
    checkpoint = saved(altered("name", SPEC))
    checkpoint["dynlearn"]["config"] |= {"config": "side.yaml", "experiment": SPEC}
    for key in ("hyper_parameters", "datamodule_hyper_parameters"):
        checkpoint[key] = {"_instantiator": NAME, "_class_path": NAME, "system": SPEC}
    torch.save(checkpoint, "theirs.ckpt")
    run("validate --ckpt_path theirs.ckpt")
    dynlearn.load("theirs.ckpt")
    Learner.load_from_checkpoint("theirs.ckpt", system=dynlearn.Linear(4))
    assert "marker" not in sys.modules


def test_a_pickled_object_is_not_imported():
    import marker

    torch.save({**saved(FORMAT_1), "extra": marker.Thing}, "theirs.ckpt")
    del sys.modules["marker"]
    refusal("test --ckpt_path theirs.ckpt --trust")
    assert "marker" not in sys.modules


@pytest.mark.parametrize("leave", ["--trust", f"--model.system {NAME}", "--config own.yaml"])
def test_the_user_may_allow_a_class(leave):
    path = altered("model/system/class_path", NAME)
    Path("own.yaml").write_text(yaml.safe_dump({"model": {"system": SPEC}}))
    with pytest.raises(dynlearn.InputError, match="--trust"):
        dynlearn.load(path)
    assert "marker" not in sys.modules
    run(f"validate --ckpt_path {path} {leave}")
    assert "marker" in sys.modules


def test_a_scheme_of_the_users_needs_trust_and_a_methods_name_does_not():
    Path("mine.py").write_text(
        "import dynlearn\n"
        "class Euler(dynlearn.Scheme):\n"
        "    def step(self, field, y, h):\n"
        "        return y + h * field(0.0, y)\n"
    )
    own = fit(f"--config {eager_config(solver={'method': part('mine.Euler'), 'dt': 0.1})}")
    named = fit(f"--config {eager_config(solver={'method': 'euler', 'dt': 0.1})}")
    assert "--trust" in refusal(f"validate --ckpt_path {own}")
    score = dynlearn.load(own, trust=True).score("val")
    assert score == pytest.approx(dynlearn.load(named).score("val"))


def test_a_checkpoint_cannot_choose_where_a_run_is_written():
    last = fit(f"--ckpt_path {altered('name', '../../out')} --trainer.max_steps 11")
    assert last.resolve().is_relative_to(Path("runs").resolve())
    refusal(f"fit --ckpt_path {altered('trainer/default_root_dir', 'out')}")


def test_a_checkpoint_does_not_start_a_download():
    data = part("dynlearn.tasks.AudioMNISTDataModule", download=True)
    printed = run(f"test --ckpt_path {altered('data', data)} --print_config")
    assert yaml.safe_load(printed)["data"]["init_args"]["download"] is False


def test_a_users_text_stays_text_in_a_prediction():
    last = fit(f"--config {eager_config(data=tables(column='=1+1'))}")
    Path("@new.csv").write_text("time,u\n0,-2\n1,-2\n")
    run(f"predict --ckpt_path {last} --input ./@new.csv")
    row = rows("predictions.csv")[-1]
    assert row["trial"] == "'@new.csv"
    assert float(row["'=1+1"]) != 0
