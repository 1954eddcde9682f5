"""A task refuses tables in other units than it trained on, also after it was saved and loaded."""

import io
from pathlib import Path

import pytest
import torch

from dynlearn import InputError
from dynlearn.tasks import TableStream, TimeSeries

each_task = pytest.mark.parametrize("kind", [TimeSeries, TableStream])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, header):
    Path(name).write_text(f"{header}\n0,1,0\n1,1,0.63\n2,1,0.86\n")
    return name


def task_on(kind, file):
    return kind(file, forces={"u": 0}, targets={"y": 0})


def saved(kind):
    task, file = task_on(kind, write("a.csv", "time (s),u (V),y (V)")), io.BytesIO()
    task.trial(0)
    torch.save(task.state_dict(), file)
    Path("a.csv").unlink()
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@each_task
def test_a_loaded_task_predicts_only_from_its_own_units(kind):
    task = task_on(kind, "a.csv")
    task.load_state_dict(saved(kind))
    assert task.read(write("same.csv", "time [sec],u / volts,y")).duration == 2
    with pytest.raises(InputError, match=r"'u' in 'mV', but the checkpoint's a\.csv in 'V'"):
        task.read(write("new.csv", "time (s),u (mV),y"))


@each_task
@pytest.mark.parametrize("reads_first", [False, True])
def test_training_does_not_go_on_in_other_units(kind, reads_first):
    state, task = saved(kind), task_on(kind, write("a.csv", "time (ms),u (V),y (V)"))
    steps = [lambda: task.load_state_dict(state), lambda: task.trial(0)]
    steps[reads_first]()
    with pytest.raises(InputError, match="not converted"):
        steps[not reads_first]()


def test_a_test_column_must_have_the_unit_of_the_column_that_it_replaces():
    file = write("a.csv", "time,y (V),held out (mV)")
    task = TimeSeries(file, targets={"y": 0}, test_columns={"y": "held out"})
    task.trial(0)
    with pytest.raises(InputError, match="'y' in 'mV'"):
        task.trials("test")
