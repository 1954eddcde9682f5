"""What a person finds in TensorBoard, asked of the plugins that serve its tabs."""

import errno
import json
import re
import statistics
from pathlib import Path

import pytest
import yaml
from commands import eager_config, elsewhere, fit, run  # noqa: F401
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.custom_scalar.custom_scalars_plugin import CustomScalarsPlugin
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from tensorboard.plugins.scalar.scalars_plugin import ScalarsPlugin
from werkzeug.test import Client

import dynlearn as dl
from dynlearn.runs import Config
from dynlearn.runs.building import Setup
from dynlearn.runs.jobs import Job, run_job
from dynlearn.tasks import Lag
from dynlearn.training import Learner
from dynlearn.training.board import Board
from dynlearn.training.history import History
from dynlearn.training.layout import overview_tags

QUIET = dict.fromkeys(
    ("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


class Tabs:
    """TensorBoard's routes on a folder, without a server."""

    def __init__(self, folder="runs"):
        events = EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
        context = TBContext(data_provider=MultiplexerDataProvider(events, str(folder)))
        context.plugin_name_to_instance = self.plugins = {}
        for kind in ScalarsPlugin, CustomScalarsPlugin, HParamsPlugin:
            self.plugins[kind.plugin_name] = kind(context)

    def get(self, plugin, route, **query):
        client = Client(self.plugins[plugin].get_plugin_apps()[route])
        return json.loads(client.get(query_string=query).data)

    def curve(self, run, tag):
        points = self.get("scalars", "/scalars", run=run, tag=tag)
        return [(step, value) for _, step, value in points]

    def columns(self):
        return self.get("hparams", "/experiment", request="{}")

    def rows(self):
        """By run, with the filters that the page sends when every box is ticked."""
        filters = [
            {"hparam": each["name"], "filterDiscrete": each["domainDiscrete"]}
            for each in self.columns()["hparamInfos"]
            if "domainDiscrete" in each
        ]
        request = {"sliceSize": 100, "allowedStatuses": [0, 1, 2, 3], "colParams": filters}
        groups = self.get("hparams", "/session_groups", request=json.dumps(request))
        return {
            group["name"]: group["hparams"]
            | {each["name"]["tag"]: each["value"] for each in group["metricValues"]}
            | {"status": group["sessions"][0]["status"]}
            for group in groups["sessionGroups"]
        }

    def layout(self):
        return {each["title"]: each for each in self.get("custom_scalars", "/layout")["category"]}

    def drawn(self, category, run):
        """The tags in each chart of a category."""
        patterns = (chart["multiline"]["tag"][0] for chart in category["chart"])
        found = (self.get("custom_scalars", "/scalars", run=run, tag=each) for each in patterns)
        return [sorted(each["tag_to_events"]) for each in found]


def has(row, cells):
    return {name: row.get(name) for name in cells} == pytest.approx(cells)


def train_in_python(logger, **settings):
    learner = Learner(dl.Linear(3, seed=0), solver=dl.Solver("euler", 0.25), **settings)
    trainer = Trainer(accelerator="cpu", max_steps=2, logger=logger, **QUIET)
    trainer.fit(learner, Lag(lag=0.5, force=5.0, duration=2.0))
    return learner


def test_the_cost_and_the_metrics_come_first_and_every_diagnostic_has_one_closed_chart():
    last = fit(f"--config {eager_config(align_every=4, clip=1.0, goal='error < 0')}")
    run(f"test --ckpt_path {last}")
    tabs, name = Tabs(), "small/version_0"
    first, test, *others = tabs.layout().values()
    assert tabs.drawn(first, name)[:2] == [["train/cost"], ["val/error"]]
    assert "test/unseen_error" in tabs.drawn(test, name)[0]
    assert not first.get("closed") and all(each["closed"] for each in others)
    drawn = [tag for c in (first, test, *others) for chart in tabs.drawn(c, name) for tag in chart]
    tags = sorted(tabs.get("scalars", "/tags")[name])
    assert tags[:3] == ["Overview/cost", "Overview/test_error", "Overview/val_error"]
    assert sorted(drawn) == [tag for tag in tags[3:] if tag != "epoch"]
    assert tabs.curve(name, "Overview/cost") == tabs.curve(name, "train/cost")


def test_the_layouts_of_a_run_and_an_ensemble_merge_without_doubles():
    fit(f"--config {eager_config(align_every=4)}")
    fit("--config small.yaml --ensemble.size 3")
    layout = (tabs := Tabs()).layout()
    for category in layout.values():
        titles = [chart["title"] for chart in category["chart"]]
        assert len(titles) == len(set(titles))
    band = layout["Ensemble: median, 10% and 90%"]["chart"][1]["margin"]["series"][0]
    low, median, high = (
        tabs.curve("small/version_1", band[k]) for k in ("lower", "value", "upper")
    )
    assert band["value"] == "val/error" and low < median < high
    assert not re.search("_q[19]0", str(tabs.drawn(layout["Test"], "small/version_1")))


@pytest.mark.parametrize(
    ("tags", "copied"),
    [
        (["val/cost", "val/accuracy", "val/error"], ["val/accuracy", "val/error"]),
        (["test/worst_error", "test/worst_error_q10", "test/cost"], ["test/worst_error"]),
        (["val/success"], []),
    ],
)
def test_the_overview_has_error_and_accuracy_or_else_the_first_metric(tags, copied):
    assert list(overview_tags(tags)) == copied


@pytest.mark.slow
def test_runs_of_different_experiments_share_a_table_that_a_later_test_joins():
    first = fit(f"--config {eager_config('a.yaml')} --data.input 0 --model.clip 2")
    other = "--supervisor relay --model.optimizer Adam --seed_everything 7 --model.system.leak"
    fit(f"--config {eager_config('b.yaml', lr=0.01)} {other} [1,2,3,4] --ensemble.lr [0.01,0.02]")
    assert "test/error" not in Tabs().rows()["a/version_0"]
    run(f"test --ckpt_path {first}")
    tabs, trained = Tabs(), dl.load(first)
    a, b = tabs.rows().values()  # a number in one and a list in the other must not hide a row
    assert has(a, {"Experiment": "a", "System": "Linear", "Task": "Lag", "Supervisor": "forward"})
    assert has(a, {"Learning rate": 0.03, "Supervisor eta": 1e-3, "Time step": 0.25, "Seed": 0})
    assert has(a, {"Optimizer": "SGD", "model/clip": 2, "status": "STATUS_SUCCESS"})
    assert has(a, {f"Overview/{s}_error": trained.score(s)["error"] for s in ("val", "test")})
    assert has(a, {"Overview/cost": trained.curve("train/cost")[1][-1]})
    assert has(b, {"Supervisor": "relay", "Optimizer": "Adam", "Seed": 7, "test/error": None})
    assert has(b, {"Learning rates": "0.01, 0.02", "Learning rate": None})
    shown = [each["name"] for each in tabs.columns()["hparamInfos"][:4]]
    assert shown == ["Experiment", "Optimizer", "Seed", "Supervisor"]
    assert tabs.columns()["metricInfos"][0]["name"]["tag"] == "Overview/cost"


def test_later_scores_stand_at_the_checkpoints_update():
    last = fit(f"--config {eager_config(validate_every=5)}")
    run(f"validate --ckpt_path {last}")
    run(f"test --ckpt_path {last}")
    tabs = Tabs()
    assert [step for step, _ in tabs.curve("small/version_0", "val/error")] == [5, 10, 10]
    assert [step for step, _ in tabs.curve("small/version_0", "test/error")] == [10]


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10, 12])
def test_a_resumed_run_has_a_whole_row_though_it_logs_no_cost(steps):
    last = fit(f"--config {eager_config(validate_every=5)}")
    last = fit(f"--ckpt_path {last} --trainer.max_steps {steps} --model.lr 0.01")
    run(f"test --ckpt_path {last}")
    before, after = (tabs := Tabs()).rows().values()
    assert has(after, {"Learning rate": 0.01, "Updates before": 10, "Updates": steps})
    assert has(after, {"Overview/cost": before["train/cost"], "train/cost": None})
    assert has(after, {"Overview/test_error": dl.load(last).score("test")["error"]})
    curve = tabs.curve("small/version_1", "Overview/val_error")
    assert curve[:2] == tabs.curve("small/version_0", "val/error")


def test_a_run_that_diverges_has_a_row_that_says_so():
    with pytest.raises(dl.DivergenceError):
        fit(f"--config {eager_config(lr=1e9)}")
    assert has(Tabs().rows()["small/version_0"], {"Learning rate": 1e9, "status": "STATUS_FAILURE"})


@pytest.mark.slow
def test_reproduce_logs_the_median_test_metrics_of_a_run_and_of_its_control():
    about = {"experiment": {"controls": {"slow": "--model.lr 0.001"}}}
    path = Path(eager_config())
    path.write_text(path.read_text() + yaml.safe_dump(about))
    run("reproduce small.yaml --seeds 0-2 --workers 1 --no-figures --out .")
    metrics = [row["metrics"] for row in json.loads(Path("results.json").read_text())]
    median = {name: statistics.median(each[name] for each in metrics) for name in metrics[0]}
    own, control = (tabs := Tabs()).rows().values()
    assert has(own, {"Control": "none", "Seeds": "0, 1, 2", "test/error": median["error"]})
    assert has(control, {"Control": "slow", "Overview/test_error": median["slow_error"]})
    assert own["test/error_q10"] < own["test/error"] < own["test/error_q90"]
    assert tabs.curve("small/version_0", "test/error")[0][0] == 10


@pytest.mark.parametrize("split", ["val", "test"])
def test_only_a_job_on_the_test_split_logs_test_metrics(split):
    job = Job(Config.parse(["--config", eager_config()]), (0,), Path.cwd(), split, (0.03, 1e9))
    good, diverged = run_job(job)
    (row,) = Tabs().rows().values()
    assert diverged["status"] == "diverged"
    assert has(row, {f"{split}/error": good["metrics"]["error"]})
    assert any("test" in name for name in row) == (split == "test")


def test_a_learner_without_a_config_is_described_by_its_attributes():
    board = Board("runs/mine", {"Experiment": "caf\udce9"})
    rule = dl.ForwardSupervisor(eta=0.02, centred=True)
    learner = train_in_python(board, supervisor=rule, lr=0.02, optimizer="Adam", clip=3.0)
    row = Tabs().rows()["mine"]
    assert has(row, {"Experiment": "caf?", "System": "Linear", "Supervisor": "centred"})
    assert has(row, {"Learning rate": 0.02, "Optimizer": "Adam", "Supervisor eta": 0.02})
    assert has(row, {"Time step": 0.25, "model/solver/method (text)": "euler", "model/clip": 3})
    assert has(row, {"model/system/init_args/nodes": 3, "Task": "Lag"})
    assert has(row, {"Overview/val_error": learner.validation()[0]["error"]})


def test_lightnings_own_logger_still_gets_the_config():
    setup = Setup(Config.parse(["--config", eager_config()]))
    trainer = Trainer(accelerator="cpu", max_steps=1, logger=TensorBoardLogger("runs"), **QUIET)
    trainer.fit(setup.learner, setup.data)
    assert [row["model/lr"] for row in Tabs().rows().values()] == [0.03]


def test_a_point_is_one_event_once_its_tags_are_known(monkeypatch):
    board, events = Board("runs"), []
    board.begin({}, History(1))
    board.log_metrics({"train/cost": 1.0, "train/lr": 0.1}, 0)
    monkeypatch.setattr(board.experiment.file_writer, "add_event", lambda *e: events.append(e))
    board.log_metrics({"train/cost": 0.5, "train/lr": 0.1}, 1)
    assert len(events) == 1


def test_a_disk_that_is_full_from_the_start_costs_one_warning(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    def mkdir(path, *given, real=Path.mkdir, **named):
        return refuse() if path.name == "full" else real(path, *given, **named)

    monkeypatch.setattr(Path, "mkdir", mkdir)
    with pytest.warns(UserWarning, match="curves end here") as caught:
        learner = train_in_python(board := Board("full"))
        board.log_metrics({"test/error": 0.1}, 2)
    assert sum("curves end here" in str(each.message) for each in caught) == 1
    assert learner.global_step == 2
