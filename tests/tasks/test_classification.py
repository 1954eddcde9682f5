"""Arrays of signals as a task, and MNIST-1D as a data set."""

import json
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import attempt, config, elsewhere, fit, part, rows, run  # noqa: F401
from PIL import Image

import dynlearn as dl
from dynlearn.datasets import MNIST1D
from dynlearn.paper import reproducing
from dynlearn.runs import experiments
from dynlearn.tasks import Classification

SMALL = "--model.system.sizes [1,6,6,3] --model.system.gain 1.5 --model.system.rate 1.0"
SMALL += " --data.shift 0 --data.batch_size 20"


def arrays(count=90, samples=8, names=(0, 1, 2)):
    """Signals whose class is their level."""
    random = np.random.default_rng(0)
    y = np.arange(count) % 3
    x, y = y[:, None] - 1 + 0.3 * random.normal(size=(count, samples)), np.array(names)[y]
    return {"x": x[30:], "y": y[30:], "x_test": x[:30], "y_test": y[:30]}


def bound(**arguments):
    task = Classification(**arguments)
    task.bind(dl.Layered([1, 3]), None)
    return task


@pytest.mark.slow
def test_a_file_trains_scores_and_predicts_even_after_it_has_gone():
    np.savez("own.npz", **arrays(names=("low", "=mid", "high")))
    file = config(
        system=part("dynlearn.Layered", sizes=[1, 4, 3]),
        supervisor=part("dynlearn.RelaySupervisor", horizon=3.0, taps=6),
        solver={"method": "heun", "dt": 0.5, "fused": True},
        optimizer="Adam",
        lr=0.1,
        data=part("dynlearn.tasks.Classification", file="own.npz", batch_size=20),
    )
    checkpoint = fit(f"--config {file} --trainer.max_steps 60")
    Path("own.npz").unlink()
    scores = dl.load(checkpoint).score()
    assert scores["accuracy"] > 0.95 and 0.6 < scores["linear_accuracy"] < 0.95
    Path("one.csv").write_text("time,input\n0,1\n8,1\n")
    assert "class high" in run(f"predict --ckpt_path {checkpoint} --input one.csv --output p.csv")
    assert rows("p.csv")[0]["class"] == "high"


def test_validation_examples_never_train_and_shifts_only_roll():
    given = arrays()
    task = bound(**given, validation=0.25, batch_size=15, shift=2, seed=0)
    times = torch.arange(8.0).double().view(-1, 1, 1) + 0.5
    played = torch.cat([task.trial(k).inputs[0].signal(times)[..., 0].T for k in range(3)])
    kept = {split: task.split(split)[0][..., 0] for split in ("train", "val", "test")}
    assert [len(each) for each in kept.values()] == [45, 15, 30]
    assert sorted(torch.cat([kept["train"], kept["val"]]).tolist()) == sorted(given["x"].tolist())
    rolled = torch.stack([kept["train"].roll(k, 1) for k in range(-2, 3)])
    matches = torch.cdist(played[None], rolled) < 1e-6
    assert matches.sum((0, 1)).tolist() == [1] * 45 and matches.any(2).any(1).all()


def test_without_test_examples_the_scores_say_so():
    task, system = bound(x=arrays()["x"], y=arrays()["y"]), dl.Layered([1, 3])
    scores = task.score(system, lambda trial: dl.simulate(system, trial, dl.Solver(dt=1.0)), "test")
    assert set(scores) == {"validation_accuracy", "validation_cost"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": None}, "Give both x"),
        ({"y": np.eye(3)[arrays()["y"]]}, "one whole number or text"),
        ({"y": arrays()["y"] + 0.5}, "one whole number or text"),
        ({"y": np.zeros(60), "y_test": np.zeros(30)}, "two classes or more"),
        ({"y_test": arrays()["y_test"] + 1}, "label 3 is not among"),
        ({"x": [[1.0, 2.0], [[1.0]]], "y": [0, 1]}, "are unlike"),
        ({"x": arrays()["x"] * np.nan}, "holds NaN"),
        ({"x": np.ma.masked_greater(arrays()["x"], 1)}, "missing values"),
        ({"x": [*np.ma.masked_greater(arrays()["x"], 1)]}, "missing values"),
        ({"x": pd.DataFrame(arrays()["x"]).convert_dtypes().shift()}, "missing values"),
        ({"x": arrays()["x"] * 1j}, "complex128"),
        ({"y": arrays()["y"] * 1j}, "complex128"),
        ({"y": np.ma.masked_equal(arrays()["y"], 1)}, "missing labels"),
        ({"y": ["a", "b", None] * 20}, "missing labels"),
        ({"y": pd.Categorical(["a", "b", None] * 20)}, "missing labels"),
        ({"x_test": np.zeros((30, 9, 2))}, "differ in channels"),
        ({"x": np.zeros((60, 8, 2)), "x_test": np.zeros((30, 8, 2))}, "need 5 nodes"),
    ],
)
def test_arrays_that_cannot_be_used_are_named(change, message):
    with pytest.raises(dl.InputError, match=message):
        bound(**{**arrays(), **change}).trial(0)


@pytest.mark.parametrize("kind", ["Int64", "category", object])
def test_pandas_objects_give_what_their_arrays_do(kind):
    given = arrays(names=(2, 10, 7))
    x, y = pd.DataFrame(given["x"]).convert_dtypes(), pd.Series(given["y"]).astype(kind)
    found, wanted = bound(x=x, y=y, seed=0), bound(x=given["x"], y=given["y"], seed=0)
    assert found.classes == [2, 7, 10]
    torch.testing.assert_close(found.split("train"), wanted.split("train"))


def test_one_sample_is_a_constant_signal():
    given = arrays(samples=1)
    task = bound(x=given["x"][..., None], y=given["y"], period=2.0)
    trial = task.trials("val")["val 0"]
    states = dl.simulate(dl.Layered([1, 3]), trial, dl.Solver(dt=0.5)).states
    assert trial.duration == 2 and (states[..., 0] == task.split("val")[0].flatten()).all()


def test_a_file_is_played_as_the_same_samples_in_an_array_are():
    given, system, runs = arrays(), dl.Layered([1, 3], seed=0), []
    task, signal = bound(**given, period=0.5), given["x"][0]

    def play(trial):
        runs.append(dl.simulate(system, trial, dl.Solver(dt=0.125)))
        return runs[-1]

    task.classify(play, signal[None])
    play(task.read({"time": 3 + 0.5 * np.arange(8), "input": signal}))
    torch.testing.assert_close(runs[0].states, runs[1].states)
    with pytest.raises(dl.InputError, match=r"500 apart, .* period of 0\.5"):
        task.read({"time": 500 * np.arange(8), "input": signal})


def test_usual_names_are_read_and_pickles_are_not():
    given = arrays()
    np.savez("a.npz", X_train=given["x"], Y_train=given["y"][:, None] * 1.0)
    assert bound(file="a.npz").classes == [0, 1, 2]
    np.savez("b.npz", x=given["x"].astype(object), y=given["y"])
    with pytest.raises(dl.InputError, match="not an NPZ file of plain arrays"):
        bound(file="b.npz").trial(0)


def test_mnist1d_is_made_once_by_its_authors_generator_or_says_how(monkeypatch):
    monkeypatch.setitem(sys.modules, "mnist1d.data", None)
    for download in (False, True):
        with pytest.raises(dl.MissingDataError, match="pip install mnist1d"):
            MNIST1D("data", download=download)
    generator = types.SimpleNamespace(get_dataset_args=dict, make_dataset=lambda _: arrays())
    monkeypatch.setitem(sys.modules, "mnist1d.data", generator)
    assert len(MNIST1D("data", download=True)) == 60
    signal, label = MNIST1D("data", train=False, transform=torch.neg)[2]
    assert label == 2 and signal.tolist() == pytest.approx(-arrays()["x_test"][2])


@pytest.mark.slow
def test_reproduce_finds_its_data_under_the_data_root_or_skips_it():
    line = f"reproduce mnist1d --workers 1 --trainer.max_steps 60 --model.lr 0.05 {SMALL}"
    code, said, _ = attempt(f"{line} --no-figures")
    assert code == 0 and "mnist1d was skipped" in said and "--data-root DIR" in said
    Path("data").mkdir()
    np.savez("data/mnist1d.npz", **arrays())
    run(f"{line} --data-root data --out found")
    (row,) = json.loads(Path("found/results.json").read_text())
    assert row["supervisor"] == "relay" and row["metrics"]["accuracy"] > 0.9
    assert Path("found/figures/mnist1d.png").exists()


def test_a_long_experiment_is_left_out_unless_it_is_named(monkeypatch):
    monkeypatch.setattr(experiments, "names", lambda: ["mnist1d"])
    monkeypatch.setattr(reproducing, "write_report", lambda *_: None)  # its theory takes seconds
    assert "mnist1d takes minutes, and was left out" in run("reproduce --no-figures --workers 1")


@pytest.mark.slow
def test_the_sheets_figure_is_an_animation():
    short = "--trainer.max_steps 2 --data.periods 1 --data.settle 0 --model.scorer.dt 0.2"
    run(f"reproduce sheet_circle --workers 1 --model.align_every 0 {short}")
    with Image.open("results/figures/sheet_circle.motion.gif") as animation:
        assert animation.n_frames == 24
    assert "data:image/gif" in Path("results/report.html").read_text()
