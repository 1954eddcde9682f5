"""`dl.fit`: what it does with what it is given, and what it chooses when it is not."""

import itertools
import os
import re
import signal
from functools import partial
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from commands import elsewhere  # noqa: F401
from lightning import Callback, LightningDataModule
from lightning.pytorch.loggers import CSVLogger
from own_systems import SOLVER, TRIAL, Beam, Decay, network, reused_network, ring_down, values
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset, Subset

import dynlearn as dl
from dynlearn.supervisors.gradient import UnbiasedGradient

STATED = {"supervisor": dl.TraceSupervisor(), "lr": 0.5, "solver": SOLVER, "progress": False}


def by_hand(trials, steps):
    system = reused_network("by hand")
    optimizer = dl.ContrastiveOptimizer(system, 0.5)
    for step in range(steps):
        optimizer.zero_grad()
        optimizer.accumulate(dl.TraceSupervisor()(system, trials[step % len(trials)], SOLVER))
        optimizer.step()
    return values(system)


def test_with_everything_stated_it_is_the_plain_loop_and_writes_nothing(capsys):
    trained = dl.fit(system := reused_network(), TRIAL, steps=40, **STATED)
    assert trained.system is system and trained.steps == 40
    torch.testing.assert_close(values(system), by_hand([TRIAL], 40), rtol=0, atol=1e-12)
    assert values(trained.snapshot(0)).equal(values(network()))
    assert capsys.readouterr() == ("", "") and not list(Path().iterdir())


def test_each_update_takes_the_next_trial_of_a_list():
    trials = [TRIAL, TRIAL.replace(start=0.5), TRIAL.replace(duration=4.0)]
    found = values(dl.fit(reused_network(), iter(trials), steps=7, **STATED).system)
    torch.testing.assert_close(found, by_hand(trials, 7), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_unaided_it_identifies_a_beam_in_si_units_and_prints_a_call_that_repeats_that(capsys):
    trained = dl.fit(Beam(), ring_down(), steps=300)
    assert values(trained.system).tolist() == pytest.approx([100.0, 2e-3], rel=0.01)
    assert trained.settings["solver"].fused
    printed = capsys.readouterr().out
    chosen = eval(f"dict({printed.split('Chose ')[1].split('In 300 updates')[0]})", {"dl": dl})
    assert {"solver", "supervisor", "lr"} <= chosen.keys()
    for settings in (chosen, trained.settings):
        again = dl.fit(Beam(), ring_down(), steps=300, **settings)
        torch.testing.assert_close(values(again.system), values(trained.system), rtol=1e-6, atol=0)
        assert "Chose" not in capsys.readouterr().out


@pytest.mark.slow
def test_neither_a_gradient_nor_the_test_trials_enter_the_choices(monkeypatch):
    def unused(*_):
        raise AssertionError

    class Guarded(dl.tasks.Task):
        def trial(self, step):
            return TRIAL

        def trials(self, split):
            return {"one": TRIAL} if split == "val" else unused()

    def guarded(rule, *arguments):
        causal = type(rule) not in (dl.GradientSupervisor, UnbiasedGradient)
        return call(rule, *arguments) if causal else unused()

    call = dl.Supervisor.__call__
    monkeypatch.setattr(dl.Supervisor, "__call__", guarded)
    trained = dl.fit(reused_network(), Guarded(), steps=60, align_every=0, progress=False)
    assert (
        trained.score("val")["cost"]
        < dl.simulate(reused_network("by hand"), TRIAL, SOLVER).cost / 10
    )


@pytest.mark.parametrize(
    "optimizer", [torch.optim.Adam, partial(torch.optim.Adam), "torch.optim.Adam"]
)
def test_an_optimizer_may_be_a_class_a_partial_or_a_class_path(optimizer):
    given = STATED | {"lr": 0.05, "steps": 2}
    by_name = values(dl.fit(reused_network(), TRIAL, optimizer="Adam", **given).system)
    assert values(dl.fit(reused_network(), TRIAL, optimizer=optimizer, **given).system).equal(
        by_name
    )


@pytest.mark.slow
def test_an_optimizer_gets_the_same_search_in_any_form_and_keeps_its_own_arguments(capsys):
    given = STATED | {"lr": None, "steps": 10, "progress": True}
    forms = (
        {"optimizer": "Adam", "optimizer_args": {"betas": [0.5, 0.9]}},
        {"optimizer": "torch.optim.Adam", "optimizer_args": {"betas": [0.5, 0.9]}},
        {"optimizer": partial(torch.optim.Adam, betas=[0.5, 0.9])},
    )
    first, *others = (
        values(dl.fit(reused_network(), TRIAL, **given | own).system) for own in forms
    )
    assert all(each.equal(first) for each in others)
    assert len(re.findall(r"trace +Adam \d", capsys.readouterr().out)) == 3


@pytest.mark.slow
def test_it_chooses_by_the_validation_trials_and_scores_on_the_test_trials():
    """Training pulls the level up, and validation wants it where it is."""
    up, still, far = (dl.Trial(2.0, target=dl.Target(0, level)) for level in (1.0, 0.02, 5.0))
    given = {"steps": 10, "supervisor": "trace", "progress": False, "solver": SOLVER}
    bold = dl.fit(Decay(), up, **given)
    timid = dl.fit(Decay(), up, validation=still, test=far, **given)
    assert timid.settings["lr"] < bold.settings["lr"] / 5
    cost = float(dl.simulate(timid.system, far, dl.Solver("dopri5", 0.01)).cost)
    assert timid.score()["cost"] == pytest.approx(cost, rel=1e-3)


@pytest.mark.slow
def test_a_black_box_goes_to_the_perturbation_supervisor(capsys):
    class Detached(Decay):
        def forward(self, t, x):
            return self.level.detach() - self.rate.detach() * x

    trial = dl.Trial(4.0, target=dl.Target(0, lambda t: 2 - 2 * torch.exp(-t)))
    trained = dl.fit(Detached(level=0.5), trial, steps=200, solver=SOLVER)
    assert type(trained.settings["supervisor"]) is dl.PerturbationSupervisor
    assert values(trained.system).tolist() == pytest.approx([1.0, 2.0], rel=0.1)
    assert "trace was left out" in capsys.readouterr().out


@pytest.mark.slow
def test_a_trial_may_read_the_systems_own_parameter():
    system = Decay()
    system.freeze("rate")
    trial = dl.Trial(3.0, [dl.Force(0, lambda t: system.level * torch.cos(t))], dl.Target(0, 1.0))
    trained = dl.fit(system, trial, steps=40, supervisor="trace", progress=False)
    assert trained.score()["cost"] < 0.3 * 1.5


@pytest.mark.slow
def test_a_stream_gets_a_rule_that_needs_no_reset_and_its_events_happen_once():
    task = dl.tasks.TrackingStream(
        gain=0.1, force=3.0, stretch=2.0, window=12.0, events=[dl.Cut(5.0, share=0.17)], seed=1
    )
    trained = dl.fit(network(), task, steps=40, solver=SOLVER, progress=False)
    assert trained.score()["error"] < trained.score()["frozen_error"] * 0.85
    assert (trained.system.weight != 0).sum() == 5


class Spoils(Callback):
    """Sets every weight to `value` during the given attempts. The trial runs never see it."""

    def __init__(self, attempts, value):
        self.attempts, self.value, self.attempt = attempts, value, 0

    def on_train_start(self, trainer, learner):
        self.attempt += 1

    def on_train_batch_end(self, trainer, learner, *_):
        if self.attempt in self.attempts:
            learner.system.weight.data.fill_(self.value * self.attempt)


def test_an_attempt_that_diverges_gives_way_to_the_next_from_the_same_start(capsys):
    given = STATED | {"lr": None, "progress": True, "callbacks": [Spoils({1}, 1e30)]}
    trained = dl.fit(reused_network(), TRIAL, steps=10, **given)
    assert "That diverged, so training starts again (attempt 2)." in capsys.readouterr().out
    found = values(trained.system)
    again = dl.fit(reused_network(), TRIAL, steps=10, progress=False, **trained.settings)
    torch.testing.assert_close(found, values(again.system), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_when_every_trial_run_diverges_the_system_is_left_as_it_was():
    with pytest.raises(dl.DivergenceError, match="the system is as it was"):
        dl.fit(system := reused_network(), TRIAL, steps=20, lr=1e12, solver=SOLVER, progress=False)
    assert values(system).equal(values(network()))


def test_a_cost_that_does_not_fall_is_warned_of():
    with pytest.warns(UserWarning, match="did not lower the cost"):
        dl.fit(reused_network(), TRIAL, steps=1, callbacks=[Spoils({1}, -1.0)], **STATED)


@pytest.mark.slow
def test_learning_the_errors_of_a_coarse_step_is_warned_of():
    trial = dl.Trial(4.0, target=dl.Target(0, [0.0, 0.0], times=[1.0, 2.0]), start=1.0)
    (system := Decay(0.5)).freeze("level")
    with pytest.warns(UserWarning, match="learned the solver's errors"):
        coarse = {"solver": dl.Solver("euler", 1.0, fused=True), "supervisor": "perturbation"}
        dl.fit(system, trial, steps=50, **STATED | coarse)


@pytest.mark.parametrize("log_dir", [None, "runs"])
def test_ctrl_c_returns_what_has_been_learned(log_dir):
    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 5:
                os.kill(os.getpid(), signal.SIGINT)

    handler = signal.getsignal(signal.SIGINT)
    trained = dl.fit(
        reused_network(), TRIAL, steps=99, callbacks=[Interrupt()], log_dir=log_dir, **STATED
    )
    assert 5 <= trained.steps <= 6 and signal.getsignal(signal.SIGINT) is handler
    torch.testing.assert_close(values(trained.system), by_hand([TRIAL], trained.steps))


def test_with_a_log_dir_each_call_leaves_curves_and_a_checkpoint_that_loads():
    dl.fit(reused_network(), TRIAL, steps=3, log_dir="runs/mine", **STATED)
    trained = dl.fit(reused_network(), TRIAL, steps=20, log_dir="runs/mine", **STATED)
    events = EventAccumulator("runs/mine/version_1").Reload()
    assert events.Scalars("test/error")[-1].value == pytest.approx(trained.score()["error"])
    loaded = dl.load("runs/mine", system=network(5))
    assert values(loaded.system).equal(values(trained.system))
    assert loaded.settings["solver"] == SOLVER


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system": torch.nn.Linear(1, 1)}, "is not a system"),
        ({"system": Decay}, r"is a class; give a system: Decay\(...\)"),
        ({"system": dl.Ensemble([network()])}, "takes one system"),
        ({"data": np.zeros((5, 2))}, "Arrays go into a trial"),
        ({"data": "train.csv"}, "TimeSeries"),
        ({"data": []}, "data is empty"),
        ({"data": dl.Trial(1.0)}, "has no target"),
        ({"data": dl.tasks.Tracking(), "test": TRIAL}, "has its own validation"),
        ({"data": LightningDataModule()}, "data is empty"),
        ({"data": LightningDataModule.from_datasets(torch.ones(2, 3))}, "not made of trials"),
        ({"log_dir": __file__}, "log_dir cannot be used"),
        ({"steps": 0}, "steps is 0"),
        ({"steps": 1e3}, "whole number"),
        ({"supervisor": "tarce"}, "Did you mean 'trace'"),
        ({"supervisor": dl.TraceSupervisor}, "give a name"),
        ({"lr": -1.0}, "learning rate is -1"),
        ({"solver": "rk4"}, "give one like"),
        ({"solver": SOLVER, "dt": 0.1}, "Both solver and dt"),
        ({"optimiser": "Adam"}, "Did you mean 'optimizer'"),
        ({"optimizer": "RMSProp"}, "Did you mean 'RMSprop'"),
        ({"optimizer": partial(torch.optim.Adam, lr=0.1)}, "take it out of the optimizer's"),
        ({"learn_start": True}, r"call system.learn_start\(\)"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(changes, message):
    given = {"system": network(), "data": TRIAL, "steps": 5, "progress": False} | changes
    with pytest.raises(dl.InputError, match=message):
        dl.fit(given.pop("system"), given.pop("data"), **given)


@pytest.mark.slow
def test_a_system_that_learns_to_be_faster_than_its_step_gets_a_shorter_one(capsys):
    (system := Decay(1.0, 1.0)).freeze("level")
    system.learn_logarithm("rate")
    trial = dl.Trial(10.0, target=dl.Target(0, 1 / 40, window=(5.0, 10.0)))
    trained = dl.fit(system, trial, steps=1000, supervisor="trace", optimizer="Adam")
    assert "needs a shorter step" in capsys.readouterr().out
    assert trained.system.rate.item() == pytest.approx(40, rel=0.05)


def test_validation_curves_begin_with_the_untrained_system():
    steps, costs = dl.fit(reused_network(), TRIAL, steps=3, **STATED).curve("val/cost")
    assert steps == [0, 1, 2, 3] and costs[0] == float(
        dl.simulate(reused_network("by hand"), TRIAL, SOLVER).cost
    )


@pytest.mark.filterwarnings("error")
def test_arrays_from_pandas_and_reversed_ones_are_taken_as_they_are():
    table = pd.DataFrame({"t": [0.0, 1.0, 2.0], "x": [5.0, 3.0, 4.0]}, index=[7, 8, 9])
    for times, x in (
        (table.t, table.x),
        table.to_numpy().T,
        table[::-1].to_numpy().T.copy()[:, ::-1],
    ):
        assert dl.Sampled(times, x)(torch.tensor([[[1.5]]], dtype=torch.float64)) == 3.5
        assert dl.Trial(2.0, target=dl.Target(0, 0.0, times=times), start=x).start[0, 1] == 3
        assert dl.Linear(3, leak=x).leak.tolist() == [5, 3, 4]


@pytest.mark.filterwarnings("ignore:The update has opposed")
def test_a_device_measures_the_costs_and_is_left_with_the_trained_parameters(capsys):
    class Twice:
        """dx/dt = 2 level - x, by Euler's steps."""

        can_hold = False

        def set_parameters(self, parameters):
            self.level = float(parameters["level"])

        def run(self, times, start, forces, holds):
            x, push = [start[0]], forces.get(0, 0 * times)
            for h, force in zip(np.diff(times), push, strict=False):
                x.append(x[-1] + h * (2 * self.level - x[-1] + force))
            return np.array(x)[:, None]

    (system := Decay(level=1.0)).freeze("rate")
    trial, device = dl.Trial(2.0, target=dl.Target(0, 1.0), start=1.0), Twice()
    before = float(dl.measure(device, system, trial, SOLVER).cost)
    rule = dl.ForwardSupervisor(device=device)
    dl.fit(system, trial, steps=20, supervisor=rule, lr=0.3, solver=SOLVER)
    assert f"from {before:.3g} to" in capsys.readouterr().out
    assert device.level == system.level.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_run_that_meets_its_goal_is_not_started_again(capsys):
    given = {"goal": "error < 0.9", "validate_every": 1, "supervisor": "trace", "solver": SOLVER}
    assert dl.fit(reused_network(), TRIAL, steps=40, **given).steps < 40
    assert not re.search("starts again|more steps", capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore:Training did not lower")
def test_the_best_attempt_is_kept_and_a_log_dir_opens_as_that_one(capsys):
    given = STATED | {"lr": None, "progress": True, "callbacks": [Spoils({1, 2, 3, 4}, 0.4)]}
    trained = dl.fit(reused_network(), TRIAL, steps=5, log_dir="runs", **given)
    assert "Attempt 1 was the best" in capsys.readouterr().out
    assert Path("runs/version_1").exists() and trained.system.weight.max() == 0.4
    assert values(dl.load("runs", system=network()).system).equal(values(trained.system))


def test_a_logger_gets_the_curves_and_the_test_scores():
    trained = dl.fit(reused_network(), TRIAL, steps=4, logger=CSVLogger("logs", name=""), **STATED)
    table = pd.read_csv("logs/version_0/metrics.csv")
    assert table["train/cost"].dropna().tolist() == pytest.approx(trained.curve("train/cost")[1])
    assert table["test/error"].dropna().tolist() == pytest.approx([trained.score()["error"]])
    assert [path.name for path in Path().iterdir()] == ["logs"]


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_a_data_module_trains_on_its_minibatches_and_is_scored_on_its_own_splits():
    a, b, validation, test = (TRIAL.replace(start=start) for start in (0.0, 0.5, 1.0, 2.0))
    splits = (Subset([a, b, validation, test], rows) for rows in ([0, 1], [2], [3]))
    module = LightningDataModule.from_datasets(*splits, batch_size=2)
    trained = dl.fit(reused_network(), module, steps=5, **STATED)
    both = by_hand([TRIAL.replace(start=[[0.0] * 3, [0.5] * 3])], 5)
    torch.testing.assert_close(values(trained.system), both, rtol=0, atol=1e-12)
    assert trained.curve("val/cost")[1][-1] == float(trained.run(validation).cost)
    assert trained.score() == trained.score(test)


def test_a_data_module_may_have_only_a_training_loader_and_that_one_without_an_end():
    class Endless(IterableDataset):
        def __iter__(self):
            return itertools.repeat(TRIAL)

    class Module(LightningDataModule):
        def setup(self, stage):
            self.dataset = Endless()

        def train_dataloader(self):
            return DataLoader(self.dataset, batch_size=None)

    trained = dl.fit(reused_network(), Module(), steps=40, **STATED)
    torch.testing.assert_close(values(trained.system), by_hand([TRIAL], 40))


def test_sigterm_does_not_pass_for_success():
    class Terminate(Callback):
        def on_train_batch_end(self, trainer, *_):
            os.kill(os.getpid(), signal.SIGTERM)

    handler = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        with pytest.raises(SystemExit, match="143"):
            dl.fit(reused_network(), TRIAL, steps=99, callbacks=[Terminate()], **STATED)
    finally:
        signal.signal(signal.SIGTERM, handler)


def test_new_data_and_another_system_are_scored():
    trained, other = dl.fit(reused_network(), TRIAL, steps=2, **STATED), TRIAL.replace(start=1.0)
    fine = dl.Solver("rk4", 0.05)
    for found, system, trial in (
        (trained.score(other), trained.system, other),
        (trained.score(system=(another := network(4))), another, TRIAL),
    ):
        assert found["cost"] == pytest.approx(float(dl.simulate(system, trial, fine).cost))


@pytest.mark.slow
def test_sparse_tables_scored_at_their_samples_give_the_true_rate_where_lines_do_not():
    def fitted(at_samples):
        times = [np.array([0, 0.7, 2.0, 3.0]), np.array([0.1, 1.5, 2.1])]
        tables = [{"time": t, "x": np.exp(-2 * (t - t[0]))} for t in times]
        tables[0]["x"][2] = np.nan
        task = dl.tasks.TimeSeries(tables, {"x": 0}, start=1.0, at_samples=at_samples)
        (system := Decay()).freeze("level")
        own = {"optimizer": "Adam", "lr": 0.05, "anneal": 0.5}
        return dl.fit(system, task, steps=200, **STATED | own)

    exact = fitted(True)
    assert exact.system.rate.item() == pytest.approx(2, rel=0.002)
    assert fitted(False).system.rate.item() < 1.5
    misses = np.exp(-np.array([0.7, 3.0, 1.4, 2.0])) - np.exp(-2 * np.array([0.7, 3.0, 1.4, 2.0]))
    assert exact.curve("val/cost")[1][0] == pytest.approx((misses**2).sum() / 4, rel=1e-4)


@pytest.mark.slow
def test_new_signals_get_the_labels_that_the_score_counts():
    x = np.random.default_rng(0).normal(size=(30, 4))
    y = np.where(x.sum(1) > 0, "up", "down")
    task = dl.tasks.Classification(x=x, y=y, x_test=x, y_test=y, seed=0)
    trained = dl.fit(network(), task, steps=30, **STATED)
    assert np.mean(task.classify(trained.run, x) == y) == trained.score()["accuracy"] > 0.8


def test_its_test_scores_are_those_of_a_learner_that_is_built_by_hand():
    trained = dl.fit(reused_network(), TRIAL, steps=2, **STATED)
    scorer = dl.training.Learner(network(), solver=SOLVER).scorer
    wanted = float(dl.simulate(trained.system, TRIAL, scorer).cost)
    assert trained.score()["cost"] == pytest.approx(wanted, rel=1e-12)
    assert trained.learner.scorer.fused and trained.score() != trained.score("val")


@pytest.mark.slow
def test_a_classifier_that_makes_no_mistake_is_trained_once():
    class Count(L.Callback):
        sees_every, trainings = 0, 0

        def on_train_end(self, *_):
            self.trainings += 1

    labels = np.arange(80) % 2
    signals = (2 * labels[:, None] - 1) + np.random.default_rng(0).normal(0, 0.3, (80, 10))
    signals[:, :5] = 0  # so that the cost stays high
    task, given = dl.tasks.Classification(x=signals, y=labels, seed=0), {"progress": False}
    system, count = dl.Layered([1, 3, 2], seed=0), Count()
    trained = dl.fit(system, task, steps=100, supervisor="trace", callbacks=[count], **given)
    assert (trained.score("val")["accuracy"], count.trainings) == (1, 1)
