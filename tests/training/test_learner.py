"""The Learner under a plain Trainer."""

import copy

import pytest
import torch
from commands import elsewhere  # noqa: F401
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader

import dynlearn
from dynlearn.tasks import Lag
from dynlearn.training import Learner

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(many workers|val_dataloader|LeafSpec|logging interval)")
]
SOLVER = dynlearn.Solver("heun", 0.1, fused=True)


def system(seed=0):
    return dynlearn.Linear(4, seed=seed)


def task(lag=0.5):
    return Lag(lag=lag, force=5.0, duration=2.0, seed=0)


def trial(lag=0.5):
    own = task(lag)
    own.bind(system(), None)
    return own.trial(0)


def trainer(steps, **settings):
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(max_steps=steps, accelerator="cpu", **dict.fromkeys(off, False) | settings)


def by_hand(trials, rates, clip=None):
    own, supervisor = system(), dynlearn.ForwardSupervisor()
    for each, rate in zip(trials, rates, strict=True):
        update = supervisor(own, each, SOLVER).update["weight"]
        own.weight.data += rate * update * min(1, (clip or torch.inf) / update.norm())
    return own.weight


@pytest.mark.parametrize(
    ("settings", "rates"),
    [
        ({}, [0.1] * 4),
        ({"clip": 0.01}, [0.1] * 4),
        ({"anneal": 1.0}, [0.1, 0.075, 0.05, 0.025]),
        (
            {"scheduler": "StepLR", "scheduler_args": {"step_size": 2, "gamma": 0.5}},
            [0.1, 0.1, 0.05, 0.05],
        ),
    ],
)
def test_fitting_is_the_plain_loop(settings, rates):
    learner, own = Learner(system(), solver=SOLVER, lr=0.1, **settings), trainer(4)
    own.fit(learner, task())
    assert own.global_step == 4
    wanted = by_hand([trial()] * 4, rates, settings.get("clip"))
    torch.testing.assert_close(learner.system.weight, wanted, rtol=0, atol=1e-10)


def test_a_plateau_lowers_the_rate():
    arguments = {"patience": 0, "threshold": 0.9, "factor": 0.5}
    learner = Learner(
        system(), solver=SOLVER, scheduler="ReduceLROnPlateau", scheduler_args=arguments
    )
    trainer(4).fit(learner, task())
    assert learner.contrastive.param_groups[0]["lr"] == pytest.approx(0.1 / 8)


def test_a_dataloader_of_trials_trains_and_validates():
    trials = [trial(0.2), trial(0.5), trial(0.8)]
    learner, own = Learner(system(), solver=SOLVER), trainer(6)
    own.fit(learner, DataLoader(trials, batch_size=None), DataLoader(trials[:1], batch_size=None))
    wanted = by_hand(trials * 2, [0.1] * 6)
    torch.testing.assert_close(learner.system.weight, wanted, rtol=0, atol=1e-10)
    cost = dynlearn.simulate(learner.system, trials[0], SOLVER).cost
    assert float(own.callback_metrics["val/cost"]) == pytest.approx(float(cost))


@pytest.mark.parametrize("fused", [True, False])
def test_validation_in_inference_mode_leaves_the_learner_able_to_train(fused):
    modes = []

    class Mode(Callback):
        def on_validation_epoch_end(self, *_):
            modes.append(torch.is_inference_mode_enabled())

    learner, data = Learner(system(), solver=dynlearn.Solver("heun", 0.1, fused)), task()
    (before,) = trainer(1, callbacks=[Mode()]).validate(learner, data, verbose=False)
    trainer(3).fit(learner, data)
    (after,) = trainer(1).validate(learner, data, verbose=False)
    assert modes == [True]
    assert after["val/error"] < before["val/error"]


def test_another_task_is_scored_as_itself():
    learner = Learner(system(), solver=SOLVER)
    trainer(2).fit(learner, task())
    (other,) = trainer(1).validate(learner, task(lag=1.5), verbose=False)
    cost = dynlearn.simulate(learner.system, trial(1.5), SOLVER).cost
    assert other["val/cost"] == pytest.approx(float(cost))


def test_lightnings_callbacks_see_the_validation_metrics():
    stop = EarlyStopping("val/error", min_delta=10, patience=1)
    own = trainer(100, callbacks=[stop], val_check_interval=5)
    own.fit(Learner(system(), solver=SOLVER), task())
    assert own.global_step == 10


def test_predict_returns_a_run_for_each_test_trial():
    learner, data = Learner(system(), solver=SOLVER), task()
    runs = trainer(1).predict(learner, data)
    assert len(runs) == len(data.trials("test"))
    assert runs[0].states.equal(dynlearn.simulate(system(), trial(), learner.scorer).states)


def test_an_ensemble_may_be_given_as_the_system():
    learner = Learner(dynlearn.Ensemble([system(1), system(0)]), solver=SOLVER)
    trainer(3).fit(learner, task())
    wanted = by_hand([trial()] * 3, [0.1] * 3)
    torch.testing.assert_close(learner.member(1).weight, wanted, rtol=0, atol=1e-10)


def test_lightnings_own_checkpoints_resume_and_load():
    first = trainer(3)
    first.fit(Learner(system(), solver=SOLVER), task())
    first.save_checkpoint("own.ckpt")
    loaded = Learner.load_from_checkpoint("own.ckpt", system=system(1))
    torch.testing.assert_close(loaded.system.weight, by_hand([trial()] * 3, [0.1] * 3))
    learner = Learner(system(1), solver=SOLVER)
    trainer(5).fit(learner, task(), ckpt_path="own.ckpt")
    torch.testing.assert_close(learner.system.weight, by_hand([trial()] * 5, [0.1] * 5))
    with pytest.raises(dynlearn.InputError, match="saved from Python"):
        dynlearn.load("own.ckpt")


def test_measuring_alignment_does_not_change_a_noisy_run():
    flaws = [dynlearn.MeasurementNoise(1e-4), dynlearn.DynamicsNoise(1e-4)]
    watched = Learner(system(), solver=SOLVER, imperfections=flaws, align_every=1, validate_every=2)
    unwatched = copy.deepcopy(watched)
    unwatched.align_every, unwatched.validate_every = 0, 100
    for learner in (watched, unwatched):
        trainer(5).fit(learner, task())
    assert watched.system.weight.equal(unwatched.system.weight)
