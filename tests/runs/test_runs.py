"""What the commands do, done from Python."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from commands import eager_config, elsewhere, fit, rows, weight  # noqa: F401
from many import MINE, eager_experiment, own_experiment, written

import dynlearn
from dynlearn import runs


@pytest.mark.slow
def test_python_values_train_what_the_same_options_train():
    settings = {"model.lr": np.float64(0.07), "model.system.weight": {"mean": 0, "std": 0.1}}
    settings |= {"ensemble.seeds": (3, 4), "model.clip": None}
    result = runs.fit(runs.Config(Path(eager_config()), settings, "centred"), pictures=False)
    options = "--model.lr 0.07 --model.system.weight '{mean: 0, std: 0.1}' --ensemble.seeds [3,4]"
    assert weight(result.checkpoint).equal(
        weight(fit(f"-c small.yaml {options} --supervisor centred"))
    )
    saved = runs.Config(checkpoint=result.checkpoint)
    assert runs.evaluate(saved, "val").scores == result.scores
    assert runs.evaluate(saved).scores[1] == dynlearn.load(result.checkpoint, 1).score()
    assert "FAIL" not in {finding.level for finding in runs.check(saved)}


@pytest.mark.slow
def test_a_sweep_and_a_reproduction_return_the_rows_that_they_write():
    small = runs.Config(eager_experiment(about={"bar": "error < 100"}))
    (verdict,) = runs.reproduce([small], range(2), workers=1, figures=False)
    assert (verdict.status, verdict.rows) == ("pass", written())
    (_, same), (point, other) = runs.sweep(
        small, {"model.lr": [0.03, 0.1]}, split="test", workers=1
    )
    assert same[0]["metrics"] == pytest.approx(verdict.rows[0]["metrics"])
    assert (point, other[0]["lr"]) == ({"model.lr": 0.1}, 0.1)
    assert float(rows("results/sweep/table.csv")[1]["error"]) == other[0]["metrics"]["error"]


def test_an_object_among_the_settings_is_refused_with_the_form_to_use():
    with pytest.raises(dynlearn.InputError, match="class_path"):
        runs.Config("linear_lag", {"model.system": dynlearn.Linear(3)})


@pytest.mark.slow
def test_loading_leaves_the_command_line_alone():
    code = "import sys, dynlearn; dynlearn.load(sys.argv[1]); print('dynlearn.cli' in sys.modules)"
    line = [sys.executable, "-c", code, fit(f"--config {eager_config()}")]
    assert subprocess.check_output(line, text=True).strip() == "False"


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "It hangs."
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group")
@pytest.mark.parametrize("ctrl_c", [True, False])
def test_workers_end_with_a_command_that_is_interrupted_or_killed(ctrl_c):
    own_experiment(source=MINE + "Path(f'worker {os.getpid()}').touch()")
    code = "import signal, sys; signal.signal(2, signal.default_int_handler);"
    code += "from dynlearn.cli import main; sys.exit(main())"
    line = "reproduce own.yaml --workers 2 --trainer.max_steps 100000000".split()  # noqa: SIM905
    with Path("err").open("w") as err:
        command = subprocess.Popen([sys.executable, "-c", code, *line], stderr=err, process_group=0)
    try:
        wait_for(lambda: list(Path().rglob("last.ckpt")))
        worker = psutil.Process(int(next(Path().glob("worker *")).name.split()[1]))
        os.killpg(command.pid, signal.SIGINT) if ctrl_c else command.kill()
        assert command.wait(180) == (130 if ctrl_c else -signal.SIGKILL)
        wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(command.pid, signal.SIGKILL)
    assert not ctrl_c or "Traceback" not in Path("err").read_text()
    assert not list(Path("results").rglob("*.pkl"))
