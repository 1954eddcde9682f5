"""`dynlearn sweep`: one table, the same from this process, from others and from a Dask cluster."""

import asyncio
import functools
import json
import os
import time
from pathlib import Path

import pytest
from commands import (  # noqa: F401
    Child,
    attempt,
    elsewhere,
    needs_fork,
    refusal,
    rows,
    run,
    tables,
)
from many import MINE, eager_experiment, trainings, written

from dynlearn.runs import Config
from dynlearn.runs.building import Setup

SWEEP = "sweep --config small.yaml --out results"
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def table(out="results"):
    return rows(f"{out}/table.csv")


@pytest.mark.slow
def test_every_combination_has_a_row_and_a_wider_grid_runs_only_the_new_ones():
    eager_experiment()
    line = f"{SWEEP} --workers 1 --seeds 0,1 --grid supervisor=forward,centred"
    run(f"{line} --grid model.lr=0.01")
    first = table()
    shown = run(f"{line} --grid model.lr=0.01,0.1")
    assert [(row["supervisor"], row["model.lr"], row["seed"]) for row in table()] == [
        (name, lr, seed)
        for name in ("forward", "centred")
        for lr in ("0.01", "0.1")
        for seed in "01"
    ]
    assert [row for row in table() if row["model.lr"] == "0.01"] == first
    assert trainings() == 8
    assert "median error" in shown
    run("fit --config small.yaml --supervisor centred --model.lr 0.1 --seed_everything 1")
    run("validate --ckpt_path runs --output alone.json")
    assert float(table()[-1]["error"]) == written("alone.json")[0]["metrics"]["error"]
    assert len({row["error"] for row in table() if row["supervisor"] == "forward"}) == 4


def test_the_test_split_is_scored_only_on_request():
    eager_experiment()
    run(f"{SWEEP} --workers 1 --split test")
    run("reproduce small.yaml --workers 1 --no-figures --out other")
    assert float(table()[0]["error"]) == written("other/results.json")[0]["metrics"]["error"]
    run(f"{SWEEP} --workers 1")
    assert float(table()[0]["error"]) != written("other/results.json")[0]["metrics"]["error"]


def test_values_may_hold_commas_and_a_bad_one_is_a_row():
    eager_experiment()
    weights = "'model.system.weight={mean: 0, std: 0.1},{mean: 0, std: 1.0e+30},heavy'"
    code, shown, _ = attempt(f"{SWEEP} --workers 1 --grid {weights}")
    assert code == 1
    assert [row["status"] for row in table()] == ["finished", "diverged", "error"]
    assert table()[0]["model.system.weight"] == "{mean: 0, std: 0.1}"
    assert table()[1]["reason"]
    assert table()[2]["reason"] in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--grid model.lr", "Cannot read --grid"),
        ("--grid model.lr=1 --grid model.lr=2", "comes twice"),
        ("--grid seed_everything=1,2", "use --seeds"),
        ("--ensemble.lr [1,2]", "use --seeds and --grid"),
    ],
)
def test_a_mistake_is_refused_before_any_training(options, message):
    eager_experiment()
    assert message in refusal(f"{SWEEP} {options}")
    assert not trainings()


def own_sweep(grid):
    """With a class file and tables that only this folder has. Its table is in `local`."""
    Path("mine.py").write_text(MINE)
    eager_experiment(data={**tables(count=2), "class_path": "mine.Interrupted"})
    line = f"sweep --config small.yaml {grid}"
    run(f"{line} --workers 1 --out local")
    assert {row["status"] for row in table("local")} == {"finished"}
    return line


@pytest.mark.slow
def test_a_new_process_gives_the_table_of_this_one():
    run(f"{own_sweep('--seeds 1')} --workers 2 --out results")
    assert table() == table("local")


def serve(make):
    async def until_killed():
        async with make() as server:
            await server.finished()

    asyncio.run(until_killed())


@pytest.fixture
def cluster(tmp_path):
    """Call it for a scheduler's address, and two workers that start in another folder."""
    distributed = pytest.importorskip("distributed")
    children, file = [], tmp_path / "scheduler.json"

    def start(make, **settings):
        work = functools.partial(serve, functools.partial(make, **settings, **LOOPBACK))
        children.append(Child(work, lambda: os.chdir(tmp_path)))

    def cluster():
        start(distributed.Scheduler, port=0, scheduler_file=str(file))
        deadline = time.monotonic() + 60
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline, "The scheduler does not start."
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start(distributed.Worker, scheduler_ip=address, nthreads=1, local_directory=tmp_path)
        return address, [child.process for child in children[1:]]

    yield cluster
    for child in children:
        child.kill()


@pytest.mark.slow
@needs_fork
def test_a_dask_cluster_gives_the_local_table_also_when_a_worker_is_killed_midway(cluster):
    line = own_sweep("--grid model.lr=0.01,0.1 --seeds 0,1")
    address, workers = cluster()
    line += f" --scheduler {address}"
    run(f"{line} --out whole")
    assert table("whole") == table("local")
    Path("stop").touch()
    run(f"{line} --out results")
    assert table() == table("local")
    (killed,) = (worker for worker in workers if not worker.is_alive())
    assert Path(f"stopped {killed.pid}").exists()
    assert trainings() == 5
    assert "4 of 4 runs were finished already" in run(f"{line} --out results")
    # The surviving worker has imported the class as it was.
    Path("mine.py").write_text(MINE.replace("return super().trial(step)", "raise OSError('new')"))
    assert attempt(f"{line} --out results").code == 1
    assert {row["reason"] for row in table()} == {"OSError: new"}


def test_it_reports_the_alignment_of_each_run_and_group():
    eager_experiment(align_every=5)
    shown = run(f"{SWEEP} --workers 1 --grid supervisor=forward,gradient")
    forward, gradient = table()
    assert float(gradient["alignment/weight/hidden"]) == pytest.approx(1)
    assert -1 < float(forward["alignment/all"]) < 0.9999
    assert "alignment" in shown and "+1.00" in shown


@pytest.mark.parametrize(
    "given", [{"gain": 0.6}, {"low": 0.1, "high": 0.2}, {"mean": 1.0, "std": 2.0}]
)
def test_an_option_replaces_a_distribution_by_another_kind(given):
    built = Setup(Config("linear_lag", {"model.system.weight": given}))
    assert built.description.model["system"]["init_args"]["weight"] == given
