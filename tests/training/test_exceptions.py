"""Whatever raises during `fit`, the updates before it are in a checkpoint."""

from pathlib import Path

import pytest
import torch
from commands import elsewhere, needs_fork, saved, weight  # noqa: F401
from lightning.pytorch import Callback
from scipy.linalg import expm

import dynlearn as dl
from dynlearn.tasks import Lag
from dynlearn.training import Learner, Saver
from training.test_ddp import in_two_processes
from training.test_learner import SOLVER, by_hand, system, task, trainer, trial

pytestmark = pytest.mark.filterwarnings("ignore:.*(val_dataloader|LeafSpec|checkpoint path)")


class Unplugged(OSError):
    pass


class Fuse:
    """Raises at its `at`-th call."""

    def __init__(self, at=0, error=Unplugged):
        self.left, self.error = at, error

    def __call__(self, *_):
        self.left -= 1
        if self.left == 0:
            raise self.error("no answer")


class Bench:
    """The linear network of `system`, with the forces held over each step."""

    can_hold = False

    def __init__(self, fuse):
        self.fuse = fuse

    def set_parameters(self, parameters):
        self.matrix = parameters["weight"] - 3 * torch.eye(4).numpy()

    def run(self, times, start, forces, holds):
        self.fuse()
        states, dt = [start], times[1] - times[0]
        for k in range(len(times) - 1):
            push = [forces[n][k] if n in forces else 0 for n in range(4)]
            states.append(expm(self.matrix * dt) @ (states[-1] + dt * torch.tensor(push).numpy()))
        return states


class Remembering(dl.ForwardSupervisor):
    """It changes its state in place, and draws from torch, before it may raise."""

    def __init__(self, fuse):
        super().__init__()
        self.fuse, self.sum = fuse, torch.zeros(4, 4)

    def contrast(self, system, trial, solver):
        self.sum += torch.randn(4, 4)
        self.fuse()
        return dl.Contrast({"weight": 0.01 * self.sum.double()}, torch.zeros(()))

    def state_dict(self):
        return {"sum": self.sum}

    def load_state_dict(self, state):
        self.sum = state["sum"]


def fit(where, fuse, start=None):
    class Data(Lag):
        def trial(self, step):
            if where == "task" and self.trainer.training:
                fuse()
            return super().trial(step)

    class Hooks(Callback):
        def on_train_start(self, own, _):
            if where == "optimizer":
                own.optimizers[0].register_step_pre_hook(fuse)

        def on_train_batch_start(self, *_):
            if where == "callback":
                fuse()

    torch.manual_seed(0)
    supervisors = {"device": dl.ForwardSupervisor(device=Bench(fuse)), "own": Remembering(fuse)}
    model = Learner(system(), supervisors.get(where), SOLVER, validate_every=4, align_every=0)
    own = trainer(6, callbacks=[Hooks(), Saver(".")], num_sanity_val_steps=0)
    own.fit(model, Data(lag=0.5, force=5.0, duration=2.0, seed=0), ckpt_path=start)
    return model.system.weight


@pytest.mark.parametrize(
    ("where", "at", "error", "step"),
    [
        ("device", 7, Unplugged, 3),  # the free run
        ("device", 8, SystemExit, 3),  # the clamped run
        ("device", 9, dl.InputError, 4),  # the validation
        ("own", 4, Unplugged, 3),
        ("optimizer", 4, Unplugged, 3),
        ("callback", 4, Unplugged, 3),
        ("task", 5, Unplugged, 3),
    ],
)
def test_the_run_resumes_from_its_last_whole_update(where, at, error, step):
    unbroken = fit(where, Fuse())
    with pytest.raises(error, match="no answer") as raised:
        fit(where, Fuse(at, error))
    assert saved("last.ckpt")["global_step"] == step
    assert raised.value.__notes__ == [f"The run up to step {step} is in last.ckpt."]
    assert fit(where, Fuse(), "last.ckpt").equal(unbroken)


def test_a_save_that_fails_does_not_hide_the_exception():
    class Data(Lag):
        def state_dict(self):
            if self.trainer.global_step:
                raise ValueError("gone")
            return {}

    model = Learner(system(), Remembering(Fuse(3)), SOLVER)
    with pytest.raises(Unplugged, match="No checkpoint could be saved after it: gone"):
        trainer(6, callbacks=[Saver(".")]).fit(model, Data(lag=0.5, force=5.0, duration=2.0))
    assert saved("last.ckpt")["global_step"] == 0


def test_an_exception_while_testing_leaves_the_checkpoint_alone():
    model = Learner(system(), dl.ForwardSupervisor(device=Bench(fuse := Fuse())), SOLVER)
    (own := trainer(2, callbacks=[Saver(".")])).fit(model, task())
    before, fuse.left = Path("last.ckpt").read_bytes(), 1
    with pytest.raises(Unplugged):
        own.test(model, task(0.2))
    assert Path("last.ckpt").read_bytes() == before


@pytest.mark.slow
@needs_fork
def test_the_first_process_saves_without_waiting_for_the_second():
    class Failing(Callback):
        def on_train_batch_start(self, own, *_):
            if own.is_global_zero and own.global_step == 3:
                raise Unplugged

    def train():
        own = trainer(6, strategy="ddp", devices=2, callbacks=[Failing(), Saver(".")])
        with pytest.raises((Unplugged, RuntimeError)) as raised:
            own.fit(Learner(system(), solver=SOLVER), task())
        return raised.typename

    assert in_two_processes(train)[0] == "Unplugged"
    torch.testing.assert_close(weight("last.ckpt"), by_hand([trial()] * 3, [0.1] * 3).detach())
