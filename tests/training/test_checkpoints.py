"""What is in a checkpoint, and that it is enough."""

import os
import shutil
from pathlib import Path

import pytest
import torch
from commands import (  # noqa: F401
    FORMAT_1,
    eager_config,
    elsewhere,
    fit,
    refusal,
    rows,
    run,
    saved,
    tables,
    weight,
)

import dynlearn
from dynlearn.training.checkpoints import FORMAT


def leaves(tree):
    if isinstance(tree, dict):
        tree = [*tree, *tree.values()]
    if isinstance(tree, list | tuple):
        return [leaf for item in tree for leaf in leaves(item)]
    return [tree]


def test_a_checkpoint_holds_tensors_plain_values_and_no_path_of_this_machine():
    name = eager_config(
        optimizer="Adam", scheduler="MultiStepLR", scheduler_args={"milestones": [3]}
    )
    checkpoint = saved(fit(f"--config {name} --model.align_every 5"))
    assert checkpoint["dynlearn"]["format"] == FORMAT
    found = leaves(checkpoint)
    assert set(map(type, found)) <= {torch.Tensor, str, int, float, bool, type(None)}
    assert not [leaf for leaf in found if isinstance(leaf, str) and leaf.startswith("/")]


@pytest.mark.slow
def test_a_checkpoint_is_enough_once_everything_else_has_gone():
    last = fit(f"--config {eager_config(data=tables(test_files='tables/0.csv'))}")
    before = run(f"test --ckpt_path {last}"), dynlearn.load(last).score()
    shutil.move(last, "seul é.ckpt")
    shutil.rmtree("runs")
    shutil.move("tables", "moved")
    Path("small.yaml").unlink()
    assert (run("test --ckpt_path 'seul é.ckpt'"), dynlearn.load("seul é.ckpt").score()) == before
    run("predict --ckpt_path 'seul é.ckpt'")
    assert float(rows("predictions.csv")[-1]["time"]) == 2
    assert "tables" in refusal("fit --ckpt_path 'seul é.ckpt' --trainer.max_steps 12")
    fit("--ckpt_path 'seul é.ckpt' --trainer.max_steps 12 --data.files moved")


def test_a_mistyped_path_is_not_answered_from_the_checkpoints_own_data():
    last = fit(f"--config {eager_config(data=tables())}")
    assert "tabels" in refusal(f"test --ckpt_path {last} --data.test_files tabels")


def test_options_win_over_the_checkpoints():
    last = fit(f"--config {eager_config()}")
    network = dynlearn.load(last, options=["--data.lag", "1.5", "--model.system.leak", "2"])
    assert network.task.lag == 1.5
    assert (network.system.leak == 2).all()
    assert network.system.weight.equal(weight(last))
    assert run(f"validate --ckpt_path {last} --data.lag 1.5") != run(f"validate --ckpt_path {last}")


@pytest.mark.parametrize(
    "option",
    [
        "--model.system.nodes 5",
        "--ensemble.size 2",
        "--model.system.topology dynlearn.Dense --model.system.topology.reciprocal true",
    ],
)
def test_an_option_that_cannot_win_is_refused(option):
    assert "checkpoint" in refusal(f"test --ckpt_path {fit(f'--config {eager_config()}')} {option}")


def test_loading_leaves_the_callers_randomness_alone(monkeypatch):
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
    state = torch.manual_seed(5).get_state()
    dynlearn.load(FORMAT_1)
    assert torch.get_rng_state().equal(state)
    assert "PL_GLOBAL_SEED" not in os.environ


@pytest.mark.slow
def test_format_1_opens_scores_and_resumes():
    assert saved(FORMAT_1)["dynlearn"]["format"] == 1
    assert dynlearn.load(FORMAT_1).score("val")["error"] == pytest.approx(1.02308708, rel=1e-6)
    assert "unseen_error" in run(f"test --ckpt_path '{FORMAT_1}'")
    end = fit(f"--ckpt_path '{FORMAT_1}' --trainer.max_steps 20")
    assert dynlearn.load(end).score("val")["error"] == pytest.approx(0.950264922, rel=1e-6)
