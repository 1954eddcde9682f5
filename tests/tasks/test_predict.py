"""Predictions in the kind of their inputs, examples of unequal lengths, and epochs."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lsim

import dynlearn as dl
from dynlearn.training import Learner

RANDOM = np.random.default_rng(0)
QUICK = {
    "steps": 1,
    "supervisor": "gradient",
    "lr": 1e-9,
    "solver": dl.Solver("rk4", 0.25),
    "progress": False,
}
TIMES = np.linspace(0, 3, 7)
TABLE = pd.DataFrame({"time": TIMES + 10, "u": np.sin(TIMES), "y": TIMES}, index=[*"abcdefg"])
SIGNALS = [RANDOM.normal(size=(n, 1)) for n in (5, 3, 8, 3, 5, 1, 8, 4)]
LABELS = ["no", "yes"] * 4


def network():
    return dl.Linear(3, seed=0)


def both(trained, tmp_path, system):
    trained.save(tmp_path / "saved.ckpt")
    return trained, dl.load(tmp_path / "saved.ckpt", system=system)


def response(system, kind="linear"):
    a = (system.weight - torch.diag(system.leak)).detach().numpy()
    return lsim((a, [[1], [0], [0]], [[0, 0, 1]], 0), TABLE.u, TIMES, interp=kind == "linear")[1]


@pytest.mark.parametrize("kind", ["linear", "hold"])
def test_a_table_is_answered_at_its_own_rows(tmp_path, kind):
    task = dl.tasks.TimeSeries(TABLE, {"y": 2}, {"u": 0}, interpolation=kind)
    (inputs := TABLE.drop(columns="y")).to_csv(path := tmp_path / "new.csv")
    for trained in both(dl.fit(network(), task, **QUICK), tmp_path, network()):
        wanted = pytest.approx(response(trained.system, kind), abs=2e-5)
        frame, backward, filed, arrays = trained.predict(
            [inputs, inputs[::-1], path, inputs.to_dict("list")]
        )
        assert (
            frame.index.equals(TABLE.index) and [*frame] == ["y"] and frame.y.to_numpy() == wanted
        )
        assert backward.equals(frame[::-1]) and filed.y.to_numpy() == wanted == arrays.y.to_numpy()
        assert filed.index.tolist() == TABLE.time.tolist()
        with pytest.raises(dl.InputError, match="column 'u'"):
            trained.predict(TABLE.drop(columns="u"))


def test_a_system_that_trained_on_trials_reads_the_column_input(tmp_path):
    trial = dl.Trial(3.0, [dl.Force(0, dl.Sampled(TIMES, TABLE.u, "hold"))], dl.Target(2, 0.0))
    live, loaded = both(dl.fit(network(), trial, **QUICK), tmp_path, network())
    for trained in (live, loaded):
        found = trained.predict({"time": TIMES, "input": TABLE.u.to_numpy()})
        assert found.node2.to_numpy() == pytest.approx(response(live.system, "hold"), abs=2e-5)
    assert live.predict(trial).node2[3.0] == pytest.approx(found.node2[3.0])


def test_rows_of_features_get_labels_or_quantities(tmp_path):
    table = pd.DataFrame({"a": TIMES, "kind": [*"xyxyxyx"], "mass": TIMES**2}, index=TABLE.index)
    for target in ("kind", "mass"):
        task = dl.tasks.Static(table, target, ["a"], test=table, seed=0)
        circuit = dl.Circuit(layers=task.layers(), seed=0)
        live, loaded = both(
            dl.fit(circuit, task, **QUICK), tmp_path, dl.Circuit(layers=task.layers())
        )
        found = loaded.predict(table[["a"]])
        assert found.index.equals(table.index) and found.equals(live.predict(table))
        assert np.ravel(found).tolist() == loaded.predict(TIMES[:, None]).tolist()
        if target == "kind":
            assert (found == table.kind).mean() == pytest.approx(live.score()["accuracy"])
        else:
            assert np.mean((found.mass - table.mass) ** 2) ** 0.5 == pytest.approx(
                live.score()["rmse"]
            )


def padded(signals, length=11):
    return np.array(
        [np.pad(x, ((0, length - len(x)), (0, 0)), constant_values=np.nan) for x in signals]
    )


@pytest.mark.parametrize("answer", ["mean", "last"])
@pytest.mark.slow
def test_a_score_does_not_depend_on_padding_or_on_the_batch(tmp_path, answer):
    task = dl.tasks.Classification(
        x=SIGNALS, y=LABELS, x_test=padded(SIGNALS), y_test=LABELS, answer=answer
    )
    live, loaded = both(dl.fit(network(), task, **QUICK), tmp_path, network())
    labels, scores = loaded.predict(SIGNALS, scores=True)
    assert scores.equals(live.predict(padded(SIGNALS), scores=True)[1]) and [*scores] == [
        "no",
        "yes",
    ]
    assert (labels == LABELS).mean() == pytest.approx(live.score()["accuracy"])
    for signal, wanted in zip(SIGNALS[:3], scores.to_numpy(), strict=False):
        drive = dl.Hold(0, dl.Sampled(np.arange(len(signal)) + 0.5, signal))
        run = live.run(dl.Trial(len(signal), [drive]))
        logs = run.states[:, 0, 1:].log_softmax(1)
        own = (
            logs[-1] if answer == "last" else torch.trapezoid(logs, run.times, dim=0) / len(signal)
        )
        assert own.numpy() == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize("answer", ["mean", "last"])
@pytest.mark.parametrize(
    "rule", [dl.ForwardSupervisor(), dl.RelaySupervisor(), dl.GradientSupervisor()]
)
def test_an_update_does_not_either(rule, answer):
    task = dl.tasks.Classification(x=SIGNALS, y=LABELS, answer=answer)
    task.bind(system := network(), None)
    labels = torch.tensor([0, 1, 0, 1])

    def update(x, y):
        return rule(system, task._examples(torch.from_numpy(x), y), QUICK["solver"]).update[
            "weight"
        ]

    alone = sum(update(x[None], y[None]) for x, y in zip(SIGNALS, labels, strict=False)) / 4
    assert alone.any() and torch.allclose(update(padded(SIGNALS[:4]), labels), alone, atol=1e-10)


@pytest.mark.slow
def test_the_last_answers_cost_is_the_cross_entropy_at_the_end():
    task = dl.tasks.Classification(
        x=SIGNALS, y=LABELS, x_test=SIGNALS, y_test=LABELS, answer="last", shift=2
    )
    trained = dl.fit(network(), task, **QUICK)
    scores = trained.predict(SIGNALS, scores=True)[1]
    wanted = -np.mean([scores[label][k] for k, label in enumerate(LABELS)])
    assert trained.score()["cost"] == pytest.approx(wanted)


def test_nan_within_an_example_is_no_padding():
    (x := padded(SIGNALS))[2, 3] = np.nan
    with pytest.raises(dl.InputError, match="within example 2"):
        dl.tasks.Classification(x=x, y=LABELS).split("train")


@pytest.mark.parametrize(
    ("make", "updates"),
    [
        (
            lambda: dl.tasks.Classification(
                x=np.ones((8, 2, 1)), y=LABELS, validation=0.25, batch_size=2
            ),
            3,
        ),
        (lambda: dl.tasks.TimeSeries([TABLE] * 4, {"y": 2}, {"u": 0}, batch_size=2), 2),
        (lambda: dl.tasks.TimeSeries(TABLE, {"y": 2}, {"u": 0}), 1),
    ],
)
def test_an_epoch_is_one_pass(make, updates):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer, task = lightning.Trainer(max_epochs=2, accelerator="cpu", **quiet), make()
    trainer.fit(Learner(network(), solver=QUICK["solver"], lr=1e-3), task)
    assert trainer.global_step == 2 * updates == 2 * len(task.train_dataloader())


def test_a_plain_module_is_told_of_wrapped():
    with pytest.raises(dl.InputError, match=r"dl\.Wrapped"):
        dl.fit(torch.nn.Linear(2, 2), dl.Trial(1.0, target=dl.Target(0, 1.0)), steps=1)
