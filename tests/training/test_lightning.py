"""What works with any LightningModule works with the Learner."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import elsewhere, saved, weight  # noqa: F401
from lightning.pytorch import Callback, LightningDataModule, Trainer, callbacks
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader

import dynlearn as dl
from dynlearn import tasks
from dynlearn.training import Learner, Pictures, Saver
from training.test_learner import SOLVER, by_hand, system, task, trainer, trial

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|val_dataloader|LeafSpec|logging interval|batch_size)"
)


def learner(**settings):
    return Learner(settings.pop("system", system()), **{"solver": SOLVER, **settings})


def cost(own, each, solver=SOLVER):
    return float(dl.simulate(own, each, solver).cost)


def assert_weight(own, wanted):
    torch.testing.assert_close(own.weight, wanted, rtol=0, atol=1e-10)


class Validations(Callback):
    def __init__(self):
        self.steps = []

    def on_validation_end(self, own, _):
        self.steps += [] if own.sanity_checking else [own.global_step]


class Scripted(tasks.Lag):
    """Its error is smallest at the third validation."""

    def score(self, system, run, split):
        return {"error": abs(self.trainer.global_step - 6.0)}


def scripted():
    return Scripted(lag=0.5, force=5.0, duration=2.0, seed=0)


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({}, [3, 6, 7]),
        ({"limit_train_batches": 5}, [3, 5, 6, 7]),
        ({"val_check_interval": 2}, [2, 4, 6]),
        ({"val_check_interval": 1}, [1, 2, 3, 4, 5, 6, 7]),
        ({"limit_val_batches": 0}, []),
    ],
)
def test_callbacks_see_each_validation_unless_the_trainer_has_its_own_interval(settings, steps):
    own = trainer(7, callbacks=[seen := Validations()], **settings)
    own.fit(model := learner(validate_every=3), task())
    assert seen.steps == steps
    assert model.history.curve("val/error")[0] == [3, 6, 7]
    assert own.val_check_interval == settings.get("val_check_interval", 1.0)
    assert own.check_val_every_n_epoch == 1


@pytest.mark.parametrize("weights_only", [False, True])
def test_model_checkpoint_keeps_the_best_validation(weights_only):
    best = callbacks.ModelCheckpoint(monitor="val/error", save_weights_only=weights_only)
    own = trainer(10, callbacks=[best], enable_checkpointing=True)
    own.fit(model := learner(validate_every=2), scripted())
    own.test(model, task(), ckpt_path="best", verbose=False)
    assert_weight(model.system, by_hand([trial()] * 6, [0.1] * 6))


@pytest.mark.parametrize("settings", [{}, {"limit_val_batches": 0}])
def test_the_default_checkpoint_is_the_last_step_and_resumes(settings):
    first = trainer(5, enable_checkpointing=True, **settings)
    first.fit(learner(validate_every=2), task())
    path, seen = first.checkpoint_callback.best_model_path, Validations()
    assert saved(path)["global_step"] == 5
    trainer(9, callbacks=[seen]).fit(model := learner(validate_every=2), task(), ckpt_path=path)
    assert_weight(model.system, by_hand([trial()] * 9, [0.1] * 9))
    assert [step for step in seen.steps if step > 5] == [6, 8, 9]


def test_the_trainer_has_the_latest_metrics_without_any_callback():
    (own := trainer(9)).fit(learner(validate_every=2), scripted())
    assert own.callback_metrics["val/error"] == 3


def test_early_stopping_counts_validations():
    own = trainer(100, callbacks=[callbacks.EarlyStopping("val/error", patience=2)])
    own.fit(learner(validate_every=2), scripted())
    assert own.global_step == 10


@pytest.mark.parametrize(
    "make",
    [
        callbacks.LearningRateMonitor,
        callbacks.DeviceStatsMonitor,
        callbacks.TQDMProgressBar,
        callbacks.RichProgressBar,
        callbacks.ModelSummary,
        lambda: callbacks.Timer("00:01:00:00"),
    ],
)
def test_a_stock_callback_leaves_the_run_as_it_is(make):
    own = Trainer(max_steps=4, accelerator="cpu", logger=CSVLogger("."), callbacks=[make()])
    own.fit(model := learner(validate_every=2), task())
    assert_weight(model.system, by_hand([trial()] * 4, [0.1] * 4))


@pytest.mark.filterwarnings("ignore:.*barebones")
def test_a_barebones_trainer_trains():
    Trainer(max_steps=2, accelerator="cpu", barebones=True).fit(model := learner(), task())
    assert_weight(model.system, by_hand([trial()] * 2, [0.1] * 2))


class Listing(LightningDataModule):
    def __init__(self, trials):
        super().__init__()
        self.trials = trials

    def train_dataloader(self):
        return self.trials

    test_dataloader = predict_dataloader = train_dataloader


@pytest.mark.parametrize("given", [list, tuple, DataLoader, Listing])
def test_trials_in_any_container_train_test_and_predict(given):
    trials, model, own = [trial(0.2), trial(0.5), trial(0.8)], learner(scorer=SOLVER), trainer(5)
    own.fit(model, given(trials))
    assert_weight(model.system, by_hand((trials * 2)[:5], [0.1] * 5))
    costs = [cost(model.system, each) for each in trials]
    (scores,) = own.test(model, given(trials), verbose=False)
    assert scores["test/cost"] == pytest.approx(np.mean(costs))
    assert [float(run.cost) for run in own.predict(model, given(trials))] == pytest.approx(costs)


@pytest.mark.slow
@pytest.mark.parametrize("members", [None, 2])
def test_a_minibatch_of_trials_is_one_trial_with_their_batches_joined(members):
    def starting(*rows):
        return trial().replace(start=[[x] * 4 for x in rows])

    apart, joined = (
        learner(system=dl.Ensemble([system(0), system(1)]) if members else system(), align_every=1)
        for _ in range(2)
    )
    parts, whole = DataLoader([starting(1), starting(2, 3)], batch_size=2), [starting(1, 2, 3)]
    first, second = trainer(2), trainer(2)
    first.fit(apart, parts, parts)
    second.fit(joined, whole, whole)
    torch.testing.assert_close(apart.state_dict(), joined.state_dict(), rtol=0, atol=1e-10)
    for name in ("train/cost", "alignment/all"):
        assert apart.history.curve(name)[1] == pytest.approx(joined.history.curve(name)[1])
    torch.testing.assert_close(first.callback_metrics, second.callback_metrics)


def test_a_member_that_diverges_on_a_validation_loader_stops_alone():
    model = learner(system=dl.Ensemble([system(), system()]))
    model.rates = [0.1, 1e14]
    trainer(2).fit(model, [trial()], [trial()])
    assert list(model.failed) == [1]
    assert_weight(model.member(0), by_hand([trial()] * 2, [0.1] * 2))
    assert_weight(model.member(1), system().weight)


@pytest.mark.parametrize("same_trainer", [False, True])
def test_a_loader_after_a_task_is_scored_as_itself(same_trainer):
    model, first, data, other = learner(scorer=SOLVER), trainer(2), task(), trial(1.5)
    first.fit(model, data)
    own, wanted = first if same_trainer else trainer(2), cost(model.system, other)
    assert own.test(model, [other], verbose=False) == [pytest.approx({"test/cost": wanted})]
    assert own.validate(model, [other], verbose=False) == [pytest.approx({"val/cost": wanted})]
    (scores,) = own.test(model, data.test_dataloader(), verbose=False)
    assert scores["test/error"] == pytest.approx(model.score("test")[0]["error"])


def test_a_second_fit_goes_on_from_the_parameters_with_a_history_of_its_own():
    model, saver, other = learner(validate_every=2), Saver("."), trial(1.5)
    trainer(5, callbacks=[saver]).fit(model, task())
    saver.signal = 15
    trainer(3, callbacks=[saver]).fit(model, [other])
    wanted = by_hand([trial()] * 5 + [other] * 3, [0.1] * 8)
    torch.testing.assert_close(weight("last.ckpt"), wanted.detach())
    assert model.history.curve("train/cost")[0] == [0]
    assert model.history.curve("val/error")[0] == []
    assert sorted(model.history.snapshots) == [0, 1, 2]


def test_a_tasks_loader_outlives_the_trainer_that_first_had_the_task():
    class Varied(tasks.Task):
        def trial(self, step):
            return trial(0.1 * step)

    data = Varied()
    trainer(2).fit(learner(), data)
    trainer(3).fit(model := learner(), data.train_dataloader())
    assert_weight(model.system, by_hand([trial(0.1 * k) for k in range(3)], [0.1] * 3))


def test_a_dry_run_writes_nothing():
    own = trainer(100, fast_dev_run=True, callbacks=[Saver("."), Pictures(".")])
    own.fit(learner(), task())
    assert own.global_step == 1
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize(
    ("physics", "make"),
    [
        (system, task),
        (lambda: dl.Ensemble([system(0), system(1)]), task),
        (system, lambda: tasks.Waypoints([0.5])),
        (system, lambda: tasks.TruthTable([0, 1], duration=1.0, settle=0.5)),
        (system, lambda: tasks.Fixation(duration=1.0, output=3)),
        (lambda: dl.Kuramoto(3, seed=0), lambda: tasks.Synchronisation(periods=1)),
    ],
)
def test_a_copy_of_a_fitted_learner_scores_and_trains_as_it_does(physics, make, clone):
    schedule = {"scheduler": "ExponentialLR", "scheduler_args": {"gamma": 0.9}}
    model = learner(system=physics(), solver=dl.Solver("heun", 0.25), optimizer="Adam", **schedule)
    unpicklable = callbacks.LambdaCallback(on_train_end=lambda *_: None)
    trainer(2, logger=CSVLogger("."), callbacks=[unpicklable]).fit(model, make())
    twin = clone(model)
    assert twin.score("val") == model.score("val")
    for each in (model, twin):
        trainer(1).fit(each, each.tasks[0])
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_load_from_checkpoint_takes_lightnings_arguments():
    (own := trainer(2)).fit(model := learner(), task())
    own.save_checkpoint("a.ckpt")
    for loaded in (
        Learner.load_from_checkpoint("a.ckpt", "cpu", system=system(1)),
        Learner.load_from_checkpoint("a.ckpt", lambda s, _: s, weights_only=True, system=system(1)),
        Learner.load_from_checkpoint(io.BytesIO(Path("a.ckpt").read_bytes()), system=system(1)),
    ):
        assert loaded.system.weight.equal(model.system.weight)
    assert Learner.load_from_checkpoint("a.ckpt", "meta", system=system()).system.weight.is_meta
    (larger := system(1)).register_buffer("more", torch.ones(1))
    with pytest.raises(dl.InputError, match="has no more"):
        Learner.load_from_checkpoint("a.ckpt", system=larger)
    loaded = Learner.load_from_checkpoint("a.ckpt", strict=False, system=larger)
    assert loaded.system.weight.equal(model.system.weight)


class Elsewhere(torch.Tensor):
    """Stands for a tensor on an accelerator: a checkpoint that has one does not open."""

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def test_every_tensor_of_a_checkpoint_is_moved_to_the_cpu():
    (own := trainer(2)).fit(model := learner(optimizer="Adam"), task())
    for tensors in (model.failures.last_good, *model.contrastive.state.values()):
        tensors.update({name: w.as_subclass(Elsewhere) for name, w in tensors.items()})
    model.system.leak = model.system.leak.as_subclass(Elsewhere)
    own.save_checkpoint("a.ckpt")
    assert weight("a.ckpt").equal(model.system.weight)


def test_a_supervisors_state_that_would_not_open_is_refused():
    class Arrays(dl.ForwardSupervisor):
        def state_dict(self):
            return {"mean": np.zeros(3)}

    with pytest.raises(dl.InputError, match=r"Arrays\.state_dict.*arrays into tensors"):
        trainer(2, callbacks=[Saver(".")]).fit(learner(supervisor=Arrays()), task())
