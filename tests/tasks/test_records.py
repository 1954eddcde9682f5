"""Many subjects in one table: doses, replicates, and parameters for each record."""

import numpy as np
import pandas as pd
import pytest
import torch
from records import Body, by_subject, distance, levels, residuals, study, task_of

import dynlearn as dl
from dynlearn.analysis.outputs import export

SOLVER = dl.Solver("rk4", 0.1)


def bound(task, system=None):
    task.bind(system := system or Body(), None)
    return task, system


def varied(table):
    task, body = bound(task_of(table))
    body.interface.records.volume.data[:] = torch.linspace(
        -0.2, 0.5, len(body.per_record("volume"))
    )
    return task, body, {name: float(v) for name, v in body.per_record("volume").items()}


TABLE = study(3, seed=0)


@pytest.mark.slow
def test_the_cost_and_the_gradient_are_those_of_least_squares_on_every_replicate():
    task, body, volumes = varied(TABLE)
    trial = task.trial(0)

    def cost(rates=(0.4, 0.4, 0.4), **changed):
        return np.sum(residuals(by_subject(TABLE), rates, volumes | changed) ** 2) / 2 / trial.batch

    found = dl.GradientSupervisor()(body, trial, SOLVER)
    assert found.cost == pytest.approx(cost(), rel=1e-5) == dl.simulate(body, trial, SOLVER).cost
    each = np.array([(cost() - cost(**{n: v * (1 + 1e-7)})) / 1e-7 for n, v in volumes.items()])
    exact = dl.exact_gradient(body, trial, SOLVER)
    for update in (found.update, {name: -g for name, g in exact.items()}):
        assert update["interface.records.volume"].numpy() == pytest.approx(each - each.mean(), 1e-3)
        assert update["parametrizations.volume.original"] == pytest.approx(each.sum(), 1e-3)
    assert body.volume.item() == pytest.approx(np.prod([*volumes.values()]) ** (1 / 3)) == 8
    rmse = task.score(body, lambda t: dl.simulate(body, t, SOLVER), "val")["rmse"]
    assert rmse == pytest.approx(
        np.mean(residuals(by_subject(TABLE), [0.4] * 3, volumes) ** 2) ** 0.5, 1e-5
    )


def test_a_run_of_all_the_records_gives_each_its_own_values():
    task, body, _ = varied(TABLE)
    whole, first = dl.simulate(body, task.trial(0), SOLVER), 0
    for part in task.trial(0).parts:
        own, last = dl.simulate(body, part, SOLVER), part.target.times[-1]
        pairs = (
            run.readings[np.searchsorted(run.times, last), k]
            for run, k in ((whole, first), (own, 0))
        )
        assert torch.allclose(*pairs, rtol=1e-5)
        first += part.batch


def wide(table):
    return table.assign(**{n: table.value.where(table.variable == n) for n in ("conc", "dose")})


@pytest.mark.parametrize(
    ("save", "long"),
    [
        (lambda path: TABLE.to_csv(path, index=False), True),
        (lambda path: TABLE.rename(columns=str.title).to_csv(path, sep=";", decimal=","), True),
        (lambda path: TABLE.replace({"conc": "Conc (mg/L)"}).to_csv(path, sep="\t"), True),
        (lambda path: path.write_text("Study 7\n\n" + TABLE.to_csv(index=False) + ",,,\n"), True),
        (lambda path: TABLE.to_excel(path.open("wb"), index=False, engine="openpyxl"), True),
        (lambda path: wide(TABLE).to_csv(path, index=False, na_rep="."), False),
    ],
)
def test_the_table_may_be_saved_in_any_usual_way(tmp_path, save, long):
    save(path := tmp_path / "study.csv")
    tasks = task_of(TABLE), task_of(str(path), **({} if long else {"long": None}))
    clean, saved = (bound(task)[0]._read("train") for task in tasks)
    for a, b in zip(clean, saved, strict=True):
        assert a.record == b.record and a.times == pytest.approx(b.times)
        for name in a.columns:
            np.testing.assert_allclose(a.columns[name], b.columns[name])


def test_an_input_of_a_long_table_has_times_of_its_own():
    rows = [(0, "u", 1.0), (2, "u", 3.0), (0.5, "y", 0.0), (1.5, "y", 0.0), (3, "y", 0.0)]
    table = pd.DataFrame(rows, columns=["time", "variable", "value"])

    def played(table, kind):
        task = dl.tasks.TimeSeries(
            table, {"y": 1}, {"u": 0}, long=["variable", "value"], interpolation={"u": kind}
        )
        return task.trial(0).inputs[0].signal(torch.tensor([1.0, 2.5]).double().view(-1, 1, 1))

    assert played(table, "hold").flatten().tolist() == [1, 3]
    assert played(table, "linear").flatten().tolist() == [2, 3]
    for extra, said in (((9, "y", 0.0), "needed from 0 to 9"), ((2, "u", 4.0), "two values")):
        with pytest.raises(dl.InputError, match=said):
            played(pd.DataFrame([*rows, extra], columns=table.columns), "linear")
    with pytest.raises(dl.InputError, match="variable 'u'"):
        played(table.replace({"u": "w"}), "linear")


def test_a_records_value_keeps_its_bounds():
    system = dl.Linear(2, leak=1.0, tunable=["leak"], bounds={"leak": (0.5, None)}, weight=0.0)
    system.learn_per_record("leak", ["a", "b"])
    system.interface.records.leak.data[0] = -4.0
    trial = dl.Trial(1.0, target=dl.Target(0, 5.0), start=1.0, record="a")
    assert system.per_record("leak")["a"].tolist() == [0.5, 0.5]
    assert dl.simulate(system, trial, SOLVER).states[-1, 0, 0] == pytest.approx(np.exp(-0.5))
    assert not dl.GradientSupervisor()(system, trial, SOLVER).update["interface.records.leak"].any()


@pytest.mark.slow
def test_each_table_learns_its_own_start_and_a_new_table_gets_the_mean():
    t = np.linspace(0, 2, 5)
    tables = [{"time": t, "y": size * np.exp(-t)} for size in (1.0, 3.0, 7.0)]
    task = dl.tasks.TimeSeries(tables[:2], {"y": 0}, test_files=tables[2:], per_record=["start"])
    system = dl.Linear(1, leak=1.0, weight=0.0, tunable=[])
    settings = {"supervisor": "gradient", "lr": 1.0, "solver": dl.Solver("rk4", 0.25)}
    trained = dl.fit(system, task, steps=30, progress=False, align_every=0, **settings)
    starts = {name: float(x) for name, x in system.per_record("start").items()}
    assert starts == pytest.approx({"table 0": 1, "table 1": 3}, abs=1e-3)
    assert trained.score("val")["error"] < 1e-3 and trained.score()["error"] == pytest.approx(
        5 / 7, 1e-3
    )


@pytest.mark.slow
def test_a_new_task_is_scored_without_the_records_of_its_namesakes():
    tables = [{"time": [0, 1], "y": [size, size]} for size in (1.0, 3.0)]
    system = dl.Linear(1, leak=0.0, weight=0.0, tunable=[])
    task, other = (
        dl.tasks.TimeSeries(t, {"y": 0}, per_record=["start"]) for t in (tables, tables * 2)
    )
    trained = dl.fit(
        system, task, steps=30, supervisor="gradient", lr=0.3, solver=SOLVER, progress=False
    )
    assert trained.score(other)["train_rmse"] == pytest.approx(1, abs=1e-3)
    assert len(system.per_record("start")) == 2


@pytest.mark.slow
def test_a_saved_study_predicts_old_and_new_subjects(tmp_path):
    settings = {
        "supervisor": "gradient",
        "optimizer": "Adam",
        "lr": 0.1,
        "solver": dl.Solver("rk4", 0.4),
    }
    trained = dl.fit(Body(), task_of(TABLE), steps=1, progress=False, align_every=0, **settings)
    trained.save(tmp_path / "study.ckpt")
    loaded, asked = dl.load(tmp_path / "study.ckpt", system=Body()), TABLE.replace({"S2": "new"})
    body, found = loaded.system, loaded.predict(asked)
    volumes = {n: float(v) for n, v in body.per_record("volume").items()} | {
        "new": body.volume.item()
    }
    assert found.index.equals(asked.index) and len({*volumes.values()}) >= 3
    for name, own in asked.groupby("subject"):
        doses = own[own.variable == "dose"][["time", "value"]].to_numpy()
        wanted = levels(body.rates.tolist(), volumes[name], doses, own.time.to_numpy())
        assert found.conc[own.index].to_numpy() == pytest.approx(wanted, 1e-4)


@pytest.mark.slow
def test_a_study_comes_out_as_scipys_least_squares_does():
    table = study(10, seed=0)
    settings = {"supervisor": "gradient", "optimizer": "Adam", "lr": 0.1, "anneal": 0.5}
    trained = dl.fit(Body(), task_of(table), steps=250, progress=False, **settings)
    assert distance(table, trained.system) < 0.02


def one_dose(names, times=(0, 1)):
    rows = [
        (name, t, *rest)
        for name in names
        for t, rest in zip(times, [("dose", 9), ("conc", 1)], strict=True)
    ]
    return pd.DataFrame(rows, columns=TABLE.columns)


@pytest.mark.parametrize("names", [["1.1", "1.10"], ["007", "01", "1"], [10**17 + 1, 10**17 + 2]])
def test_records_are_named_as_they_are_written(tmp_path, names):
    one_dose(names).to_csv(path := tmp_path / "t.csv", index=False)
    for table in (one_dose(names), str(path)):
        body = bound(task_of(table))[1]
        assert [*body.per_record("volume")] == [*map(str, names)]
    assert body.interface.records.row("7") == (0 if "007" in names else None)
    export(body, path)
    assert pd.read_csv(path).set_index("parameter").value[f"volume[{names[0]}]"] == pytest.approx(8)


def test_clock_times_of_many_records_pass_no_midnight(tmp_path):
    one_dose("AB", ["08:00:00", "09:00:00"])[::-1].to_csv(path := tmp_path / "t.csv", index=False)
    assert [t.times.tolist() for t in bound(task_of(str(path)))[0]._read("train")] == [
        [0, 3600]
    ] * 2


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (one_dose("A", ["22:00:00", "02:00:00"]), "column named Date"),
        (one_dose("A").replace({"dose": "amt"}), "no row has the variable 'dose'"),
        (one_dose("A").replace({9: np.nan}), "'dose' has no value"),
        (one_dose(["Ann", "ann"]), "both 'Ann' and 'ann'"),
        (one_dose(["A", "#7"]), "could start a comment or a row"),
    ],
)
def test_no_row_is_lost_or_moved_in_silence(tmp_path, table, said):
    table.to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(dl.InputError, match=said):
        bound(task_of(str(path)))


def test_a_batch_counts_records_and_not_replicates():
    task, _ = bound(task_of(TABLE, batch_size=1))
    assert task.steps_per_epoch() == 3 and task.trial(0).batch == 2
