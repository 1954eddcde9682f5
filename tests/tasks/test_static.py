"""Tables of features: reading them, the voltages that they become, and the scores."""

import numpy as np
import pandas as pd
import pytest
import torch

import dynlearn as dl
from dynlearn.datasets.features import read_features
from dynlearn.runs import Config
from dynlearn.runs.building import Setup
from dynlearn.runs.training import train

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "kind": np.resize(["small oak", "fir", "élm"], 60),
        "height (m)": RANDOM.normal(20, 5, 60).round(2),
        "girth": RANDOM.normal(0.01, 0.002, 60).round(5),
    }
)


def bound(task, system=None):
    system = system or dl.Circuit(layers=task.layers(), seed=0)
    task.bind(system, lambda trial: dl.simulate(system, trial))
    return task, system


@pytest.mark.parametrize(
    "save",
    [
        lambda path: TABLE.to_csv(path, index=False),
        lambda path: TABLE.to_csv(path),
        lambda path: TABLE.rename_axis("Id").to_csv(path),
        lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
        lambda path: TABLE.to_csv(path, index=False, sep="\t", encoding="utf-16"),
        lambda path: path.write_text("Trees, by kind\n\n" + TABLE.to_csv(index=False) + ",,\n\n"),
        lambda path: TABLE.rename(columns={"kind": " Kind"}).to_csv(path, index=False),
        lambda path: TABLE.to_excel(path.open("wb"), index=False, startrow=2, engine="openpyxl"),
    ],
)
def test_a_table_as_people_save_it_is_the_same_table(tmp_path, save):
    save(path := tmp_path / "trees.csv")
    found = read_features(path, ["kind"])
    assert found.names == ["height (m)", "girth"] and found.y.tolist() == TABLE.kind.tolist()
    assert (found.x == TABLE.iloc[:, 1:].to_numpy()).all()


@pytest.mark.parametrize(
    ("table", "target", "said"),
    [
        (TABLE, "knid", "Did you mean 'kind'"),
        (TABLE, "girth", "'small oak' in column 'kind' is not a number"),
        (TABLE.assign(girth=np.nan), "kind", "'girth' has no value"),
        (TABLE.assign(kind=None), "kind", "'kind' has no value"),
        (TABLE.assign(kind="fir"), "kind", "one label"),
        (TABLE.replace({"élm": "Fir."}), "kind", "both 'Fir.' and 'fir'"),
        (TABLE, None, "Name the column"),
    ],
)
def test_a_table_that_cannot_be_learned_says_why(table, target, said):
    with pytest.raises(dl.InputError, match=said):
        dl.tasks.Static(table, target).layers()


def test_inputs_are_mirrored_and_scaled_by_the_training_rows_alone():
    test = TABLE.assign(girth=TABLE.girth * 100)
    task, _ = bound(
        dl.tasks.Static(TABLE, "kind", test=test, batch_size=48, gain=2.0, bias=3.0, seed=0)
    )
    assert task.layers(7) == [6, 7, 6] and task.classes == ["fir", "small oak", "élm"]
    volts, wanted = task.trial(0).signals
    assert volts.mean(0).tolist() == pytest.approx([0, 0, 0, 0, 3, -3])
    assert volts.std(0, correction=0).tolist() == pytest.approx([2, 2, 2, 2, 0, 0])
    assert volts[:, :2].equal(-volts[:, 2:4]) and wanted.sum(1).eq(1).all()


def test_scores_come_from_the_differences_of_the_outputs():
    task, circuit = bound(dl.tasks.Static(TABLE, "kind", test=TABLE, seed=0))
    v = dl.simulate(circuit, task.trials("test")["test 0"]).states[0, :, -6:]
    answers = np.array(task.classes)[(v[:, ::2] - v[:, 1::2]).argmax(1)]
    scores = task.score(circuit, lambda trial: dl.simulate(circuit, trial), "test")
    assert scores["accuracy"] == pytest.approx((answers == TABLE.kind).mean())
    assert scores.keys() == {"accuracy", "cost", "linear_accuracy"}


@pytest.mark.parametrize(
    ("y", "classify", "classes"),
    [
        ([0, 1, 2] * 20, None, [0, 1, 2]),
        ([0.0, 1.0] * 30, None, [0, 1]),
        (range(60), None, []),
        ([0.5, 1] * 30, None, []),
        ([0, 1] * 30, False, []),
    ],
)
def test_what_counts_as_a_class(y, classify, classes):
    assert dl.tasks.Static(x=TABLE.iloc[:, 1:], y=list(y), classify=classify).classes == classes


def test_a_system_of_the_wrong_size_is_refused():
    for system, said in (
        (dl.Circuit(layers=[2, 9, 3]), "task.layers"),
        (dl.Linear(11), "make it larger"),
    ):
        with pytest.raises(dl.InputError, match=said):
            bound(dl.tasks.Static(TABLE, "kind"), system)


def test_classification_does_not_take_a_table_for_signals_in_silence():
    with pytest.raises(dl.InputError, match=r"tasks\.Static"):
        dl.tasks.Classification(x=TABLE.iloc[:, 1:], y=TABLE.kind)
    wide = RANDOM.normal(size=(60, 50)) * np.resize([1, 100, 0.1], 50)
    for x in (TABLE.iloc[:, 1:].to_numpy(), wide):
        with pytest.warns(UserWarning, match=r"tasks\.Static"):
            dl.tasks.Classification(x=x, y=TABLE.kind).split("train")


@pytest.mark.slow
def test_a_circuit_fits_a_quantity_in_its_own_units():
    table = TABLE.iloc[:, 1:].assign(mass=900 + 30 * TABLE["height (m)"] - 4e4 * TABLE.girth)
    task = dl.tasks.Static(table, "mass", seed=0)
    trained = dl.fit(dl.Circuit(layers=task.layers(), seed=0), task, steps=400, progress=False)
    assert trained.score("val")["rmse"] < 0.01 * table.mass.std()
    found = task.predictions(trained.run(task.read(table.iloc[:, ::-1])))[0, :, 0]
    assert torch.allclose(found, torch.tensor(table.mass.to_numpy()), rtol=0.01)


@pytest.mark.slow
def test_the_shipped_circuit_learns_images_in_the_form_of_mnist(tmp_path):
    shapes, y = RANDOM.random((10, 28, 28)) < 0.2, np.arange(900) % 10
    x = (255 * (shapes[y] ^ (RANDOM.random((900, 28, 28)) < 0.05))).astype(np.uint8)
    np.savez(
        tmp_path / "mnist.npz", x_train=x[:800], y_train=y[:800], x_test=x[800:], y_test=y[800:]
    )
    options = f"--config resistor_mnist --trainer.max_steps 150 --data.root {tmp_path}"
    train(
        setup := Setup(
            Config.parse([*options.split(), "--trainer.default_root_dir", str(tmp_path)])
        )
    )
    assert setup.learner.score("test")[0]["accuracy"] > 0.9
