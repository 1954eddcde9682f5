"""Commands that share `--out` keep each other's rows."""

import functools
from pathlib import Path

import pytest
from commands import Child, attempt, elsewhere, needs_fork, rows, run  # noqa: F401
from many import eager_experiment, written

from dynlearn.runs.tables import add_rows

REPRODUCE = "reproduce --workers 1 --no-figures"


@pytest.mark.slow
def test_other_experiments_seeds_supervisors_and_options_add_rows_and_a_repeat_replaces_its_own():
    a, b, namesake = (
        eager_experiment("a.yaml"),
        eager_experiment("b.yaml"),
        eager_experiment("other/a.yaml", lr=0.2),
    )
    lines = [a, b, f"{a} --seeds 1", f"{a} --supervisor gradient", f"{a} --model.lr 0.1", namesake]
    for line in [*lines, a]:
        run(f"{REPRODUCE} {line}")
    assert [(r["experiment"], r["seed"], r["supervisor"], r["lr"]) for r in written()] == [
        ("a", 0, "forward", 0.03),
        ("a", 0, "forward", 0.2),
        ("a", 0, "forward", 0.1),
        ("a", 0, "gradient", 0.03),
        ("a", 1, "forward", 0.03),
        ("b", 0, "forward", 0.03),
    ]
    assert written()[2]["options"].endswith("a.yaml model.lr=0.1")


def test_a_run_that_was_skipped_gives_way_once_its_data_is_named():
    attempt(f"{REPRODUCE} {eager_experiment()} --data.files typo")
    run(f"{REPRODUCE} small.yaml")
    assert [row["status"] for row in written()] == ["finished"]


@pytest.mark.slow
def test_sweeps_over_other_keys_share_a_table_whose_numbers_stay_numbers():
    sweep = f"sweep --config {eager_experiment()} --workers 1 --out results"
    run(f"{sweep} --grid model.system.leak=-0.5,2")
    first = rows("results/table.csv")
    for more in ("--grid model.lr=0.1", "--grid model.lr=0.1 --split test", "--grid model.lr=0.1"):
        run(f"{sweep} {more}")
    table = rows("results/table.csv")
    assert [(row["model.lr"], row["split"]) for row in table[:2]] == [
        ("0.1", "val"),
        ("0.1", "test"),
    ]
    assert table[2:] == [{**row, "model.lr": ""} for row in first]
    assert table[2]["model.system.leak"] == "-0.5"


@pytest.mark.slow
def test_comparisons_and_a_reproduction_keep_each_others_rows():
    run(f"{REPRODUCE} {eager_experiment(optimizer='Adam')}")
    for name in ("forward", "gradient", "forward"):
        run(f"compare small.yaml --supervisors {name} --seeds 0 --workers 1 --out results")
    assert [row["supervisor"] for row in written()] == ["forward", "gradient", "forward"]
    assert [row["supervisor"] for row in rows("results/comparison.csv")] == ["forward", "gradient"]
    assert len(written("results/search.json")) == 2 * 4


@pytest.mark.slow
@needs_fork
def test_commands_at_once_keep_all_their_rows():
    names = [eager_experiment(f"{name}.yaml") for name in "abc"]
    children = [Child(f"{REPRODUCE} {name} --seeds 0,1") for name in names]
    assert [child.result().code for child in children] == [0, 0, 0]
    assert sorted(row["experiment"] for row in written()) == list("aabbcc")


@needs_fork
@pytest.mark.parametrize(("name", "read"), [("results.json", written), ("table.csv", rows)])
def test_no_row_is_lost_between_writers_that_contend(name, read):
    def write(experiment):
        for seed in range(25):
            add_rows(Path(name), [{"experiment": experiment, "seed": seed}])

    for child in [Child(functools.partial(write, each)) for each in "abcd"]:
        child.result()
    assert len(read(name)) == 100


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("results.json", b'[{"seed": 0'),
        ("results.json", b'{"mine": 1}'),
        ("results.json", b"3"),
        ("table.csv", b"seed;error\r\n0;0,5\r\n"),
        ("table.csv", "seed,reason\r\n0,é\r\n".encode("utf-16")),
    ],
)
def test_a_table_that_cannot_be_read_is_kept_under_another_name(name, content):
    Path(name).write_bytes(content)
    with pytest.warns(UserWarning, match="Cannot add rows"):
        add_rows(Path(name), [{"experiment": "new", "seed": 0}])
    (kept,) = Path().glob(name.replace(".", ".*."))
    assert kept.read_bytes() == content
    assert "new" in Path(name).read_text()
