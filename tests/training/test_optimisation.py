"""Lightning's own ways to steer an optimizer act on a Learner as on any module."""

import functools

import pytest
import torch
from commands import elsewhere  # noqa: F401
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.tuner import Tuner
from torch.optim.lr_scheduler import StepLR

import dynlearn as dl
from dynlearn.tasks import Lag, TaskEnsemble
from dynlearn.training import Learner, Saver
from training.test_learner import SOLVER, by_hand, system, task, trainer, trial

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|val_dataloader|LeafSpec|logging interval)"
)


class ShortEpochs(Lag):
    def steps_per_epoch(self):
        return 4


def short_epochs():
    return ShortEpochs(lag=0.5, force=5.0, duration=2.0, seed=0)


class SetsRate(Callback):
    sees_every = 3

    def on_train_batch_start(self, own, *_):
        if own.global_step == 3:
            own.optimizers[0].param_groups[0]["lr"] = 0.5


def learner(kind=Learner, **settings):
    return kind(system(), solver=SOLVER, **{"align_every": 0, **settings})


def with_optimizers(configure, **settings):
    return learner(type("Own", (Learner,), {"configure_optimizers": configure}), **settings)


def assert_weight(own, wanted):
    torch.testing.assert_close(own.system.weight, wanted, rtol=0, atol=1e-10)


def with_torchs(make, steps):
    """The weight after so many steps of a torch optimizer alone, on the rule's updates."""
    own = system()
    optimizer = make(own.parameters())
    for _ in range(steps):
        own.weight.grad = -dl.ForwardSupervisor()(own, trial(), SOLVER).update["weight"]
        optimizer.step()
    return own.weight


def test_the_loss_is_the_cost_and_its_gradient_is_minus_the_update():
    seen = {}

    class Watches(Callback):
        def on_after_backward(self, _, own):
            seen["gradient"] = own.system.weight.grad.clone()

        def on_train_batch_end(self, _, __, outputs, *___):
            seen["loss"] = outputs["loss"]

    trainer(1, callbacks=[Watches()]).fit(learner(), task())
    contrast = dl.ForwardSupervisor()(system(), trial(), SOLVER)
    assert seen["loss"] == contrast.cost and seen["gradient"].equal(-contrast.update["weight"])


@pytest.mark.parametrize(("of_trainer", "of_model"), [(0.01, None), (0.01, 0.02), (0.02, 0.01)])
def test_gradient_clip_val_limits_the_norm(of_trainer, of_model):
    trainer(8, gradient_clip_val=of_trainer).fit(own := learner(clip=of_model), task())
    assert_weight(own, by_hand([trial()] * 8, [0.1] * 8, clip=0.01))


def test_gradient_clip_val_takes_each_member_on_its_own():
    own = Learner.ensemble([learner(), Learner(system(1), solver=SOLVER)])
    trainer(4, gradient_clip_val=0.01).fit(own, TaskEnsemble([task(), task()]))
    wanted = by_hand([trial()] * 4, [0.1] * 4, clip=0.01)
    torch.testing.assert_close(own.member(0).weight, wanted, rtol=0, atol=1e-10)


def test_entries_are_clipped_by_value():
    trainer(4, gradient_clip_val=1e-9, gradient_clip_algorithm="value").fit(
        own := learner(), task()
    )
    assert (own.system.weight - system().weight).abs().max().item() == pytest.approx(4e-10)


def test_accumulated_batches_give_the_mean_of_their_updates():
    lags, wanted = [0.1, 0.5, 0.9, 1.3], system()

    class Lags(Lag):
        def trial(self, step):
            return trial(lags[step])

    for pair in (lags[:2], lags[2:]):
        updates = [dl.ForwardSupervisor()(wanted, trial(lag), SOLVER).update for lag in pair]
        wanted.weight.data += 0.1 * (updates[0]["weight"] + updates[1]["weight"]) / 2
    for data in (Lags(lag=0.5, seed=0), [*map(trial, lags)]):
        trainer(2, accumulate_grad_batches=2).fit(own := learner(align_every=1), data)
        assert_weight(own, wanted.weight)
        assert own.history.curve("alignment/all")[0] == [0, 1]


@pytest.mark.parametrize(
    "optimizer",
    [
        {"optimizer": "Adam", "optimizer_args": {"eps": 1e-3}},
        {"optimizer": torch.optim.Adam, "optimizer_args": {"eps": 1e-3}},
        {"optimizer": functools.partial(torch.optim.Adam, eps=1e-3)},
    ],
)
def test_an_optimizer_is_a_name_a_class_or_a_partial(optimizer):
    (first := trainer(3)).fit(learner(lr=0.01, **optimizer), task())
    first.save_checkpoint("a.ckpt")
    trainer(6).fit(own := learner(lr=0.01, **optimizer), task(), ckpt_path="a.ckpt")
    assert_weight(own, with_torchs(functools.partial(torch.optim.Adam, lr=0.01, eps=1e-3), 6))


def test_a_supervisor_may_be_a_name():
    trainer(1).fit(own := learner(supervisor="gradient"), task())
    update = dl.GradientSupervisor()(system(), trial(), SOLVER).update["weight"]
    assert_weight(own, system().weight + 0.1 * update)
    with pytest.raises(dl.InputError, match="gradient"):
        learner(supervisor="gradent")


@pytest.mark.parametrize(
    ("settings", "rates"),
    [
        ({}, [0.1] * 3 + [0.5] * 5),
        ({"anneal": 0.5}, [0.1] * 3 + [0.5, 0.5, 0.375, 0.25, 0.125]),
    ],
)
def test_a_rate_that_a_callback_sets_is_used_from_then_on(settings, rates):
    trainer(8, callbacks=[SetsRate()]).fit(own := learner(**settings), task())
    assert_weight(own, by_hand([trial()] * 8, rates))


def test_a_rate_that_a_callback_has_set_is_resumed():
    (first := trainer(5, callbacks=[SetsRate()])).fit(learner(), task())
    first.save_checkpoint("a.ckpt")
    trainer(8).fit(own := learner(), task(), ckpt_path="a.ckpt")
    assert_weight(own, by_hand([trial()] * 8, [0.1] * 3 + [0.5] * 5))


def test_so_is_one_that_is_set_at_the_last_moment_of_an_annealed_run():
    class SetsAndSaves(Callback):
        def on_train_batch_end(self, own, *_):
            if own.global_step == 3:
                own.optimizers[0].param_groups[0]["lr"] = 0.5
                own.save_checkpoint("a.ckpt")

    trainer(8, callbacks=[SetsAndSaves()]).fit(learner(anneal=0.5), task())
    trainer(8).fit(own := learner(anneal=0.5), task(), ckpt_path="a.ckpt")
    assert_weight(own, by_hand([trial()] * 8, [0.1] * 3 + [0.5, 0.5, 0.375, 0.25, 0.125]))


def test_a_scheduler_resumes_after_an_exception_in_validation():
    class Fails(Lag):
        def score(self, *_):
            raise OSError("no answer")

    settings = {"scheduler": "ExponentialLR", "scheduler_args": {"gamma": 0.5}, "validate_every": 1}
    with pytest.raises(OSError, match="no answer"):
        first = trainer(4, callbacks=[Saver(".")], num_sanity_val_steps=0)
        first.fit(learner(**settings), Fails(lag=0.5, force=5.0, duration=2.0, seed=0))
    trainer(3).fit(own := learner(**settings), task(), ckpt_path="last.ckpt")
    assert_weight(own, by_hand([trial()] * 3, [0.1, 0.05, 0.025]))


def test_an_argument_that_gives_the_optimizer_more_moments_starts_them_afresh():
    (first := trainer(2)).fit(before := learner(optimizer="Adam", lr=0.01), task())
    first.save_checkpoint("a.ckpt")
    own = learner(optimizer="Adam", optimizer_args={"amsgrad": True, "eps": 1e-30}, lr=0.01)
    trainer(3).fit(own, task(), ckpt_path="a.ckpt")
    moved = (own.system.weight - before.system.weight).abs()[~torch.eye(4, dtype=torch.bool)]
    assert moved.tolist() == pytest.approx([0.01] * 12)  # as Adam's first step is


def test_a_regulariser_that_a_callback_replaces_acts_from_then_on():
    class Replaces(Callback):
        def on_train_start(self, _, own):
            own.regulariser = dl.L2(0.5)

        def on_train_batch_end(self, _, own, *__):
            own.regulariser = dl.L2(0.0)

    trainer(3, callbacks=[Replaces()]).fit(own := learner(), task())
    assert_weight(
        own, by_hand([trial().replace(regulariser=dl.L2(0.5)), trial(), trial()], [0.1] * 3)
    )


@pytest.mark.parametrize("contrastive", [False, True])
def test_ones_own_optimizer_follows_a_scheduler_by_epoch_and_resumes(contrastive):
    def configure(self):
        make = dl.ContrastiveOptimizer if contrastive else torch.optim.SGD
        optimizer = make(self.system if contrastive else self.parameters(), lr=0.4)
        return [optimizer], [StepLR(optimizer, 1, 0.5)]

    (first := trainer(4)).fit(with_optimizers(configure), short_epochs())
    first.save_checkpoint("a.ckpt")
    trainer(12).fit(own := with_optimizers(configure), short_epochs(), ckpt_path="a.ckpt")
    assert_weight(own, by_hand([trial()] * 12, [0.4] * 4 + [0.2] * 4 + [0.1] * 4))


def test_ones_own_optimizer_keeps_the_constraints_and_applies_nothing_that_is_not_finite():
    own = with_optimizers(lambda self: torch.optim.Adagrad(self.parameters(), lr=1.0))
    own.system.constrain("weight", lower=-0.6, upper=0.6)
    trainer(5).fit(own, task())
    assert own.system.weight.abs().max() == 0.6
    own = with_optimizers(lambda self: torch.optim.SGD(self.parameters(), lr=torch.inf))
    with pytest.raises(dl.DivergenceError, match="not applied"):
        trainer(5).fit(own, task())
    assert own.system.weight.equal(system().weight)


def test_ones_own_optimizer_step_is_still_validated():
    class WarmsUp(Learner):
        def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
            optimizer.param_groups[0]["lr"] = 0.1 * (self.global_step + 1)
            optimizer.step(closure=optimizer_closure)

    trainer(4).fit(own := learner(WarmsUp, validate_every=2), task())
    assert_weight(own, by_hand([trial()] * 4, [0.1, 0.2, 0.3, 0.4]))
    assert own.history.curve("val/error")[0] == [2, 4]


def test_a_term_that_a_subclass_adds_to_the_loss_is_backpropagated():
    class Decays(Learner):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) + self.system.weight.square().sum() / 2

    trainer(4).fit(own := learner(Decays), task())
    assert_weight(own, with_torchs(functools.partial(torch.optim.SGD, lr=0.1, weight_decay=1), 4))


@pytest.mark.parametrize("largest", [1e3, 1e30], ids=["finite", "diverging"])
def test_lr_find_sets_a_rate_and_leaves_the_system_untrained(largest):
    own, first = learner(lr=123.0), trainer(5)
    ask = {"min_lr": 1e-6, "max_lr": largest, "num_training": 100, "early_stop_threshold": None}
    found = Tuner(first).lr_find(own, datamodule=task(), **ask)
    assert own.lr == found.suggestion() != 123.0 and own.system.weight.equal(system().weight)
    assert len(found.results["lr"]) < 100 or largest < 1e30
    own.lr = 0.2
    first.fit(own, task())
    assert_weight(own, by_hand([trial()] * 5, [0.2] * 5))


def test_the_rate_finder_works_as_a_callback():
    finder = LearningRateFinder(min_lr=1e-3, max_lr=1.0, num_training_steps=30)
    trainer(5, callbacks=[finder]).fit(own := learner(lr=123.0), task())
    assert own.lr <= 1
    assert_weight(own, by_hand([trial()] * 5, [own.lr] * 5))


def test_double_precision_trains_and_half_is_refused():
    trainer(4, precision="64-true").fit(own := learner(), task())
    assert_weight(own, by_hand([trial()] * 4, [0.1] * 4))
    with pytest.raises(dl.InputError, match="too few digits"):
        trainer(4, precision="bf16-mixed").fit(learner(), task())
