"""A checkpoint describes its run, whether that came from a config or from Python."""

import functools

import pytest
import torch
from commands import EAGER, eager_config, elsewhere, fit, part, saved  # noqa: F401
from lightning.pytorch import Trainer
from own_systems import TRIAL, network, values

import dynlearn as dl
from dynlearn.training import Learner

SOLVER = dl.Solver("euler", 0.25)
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def trained(learner):
    (trainer := Trainer(accelerator="cpu", max_steps=3, **QUIET)).fit(learner, [TRIAL] * 3)
    return trainer


def test_a_learner_from_python_comes_back_with_every_setting():
    settings = {"optimizer": "Adam", "optimizer_args": {"eps": 0.1}, "regulariser": dl.L2(0.3)}
    settings |= {"clip": 0.01, "lr": 0.05, "scales": {"weight": 0.5}, "align_every": 0}
    rule = dl.ForwardSupervisor(eta=0.3, centred=True)
    trained(first := Learner(network(), rule, SOLVER, **settings)).save_checkpoint("own.ckpt")
    again = Learner.load_from_checkpoint("own.ckpt", system=network(1))
    faster = Learner.load_from_checkpoint("own.ckpt", system=network(1), lr=0.1)
    for learner in first, again, faster:
        trained(learner)
    assert values(again.system).equal(values(first.system))
    assert not values(faster.system).equal(values(first.system))


@pytest.mark.parametrize("more", ["", "--ensemble.size 2 --ensemble.eta [0.1,0.2]"])
def test_a_checkpoint_of_the_command_builds_its_own_system(more):
    flaws = [part("dynlearn.Mismatch", size=0.3)]
    last = fit(f"--config {eager_config(imperfections=flaws, supervisor='centred')} {more}")
    state = torch.get_rng_state()
    learner = Learner.load_from_checkpoint(last)
    assert torch.get_rng_state().equal(state)
    torch.testing.assert_close(learner.state_dict(), saved(last)["state_dict"], rtol=0, atol=0)
    assert learner.solver == dl.Solver(**EAGER)
    assert learner.supervisor.centred
    assert not more or learner.supervisor.eta == [0.1, 0.2, 0.1, 0.2]


def test_code_that_was_not_saved_is_asked_for_and_never_dropped():
    class Quartic(dl.Regulariser):
        def __call__(self, system, x):
            return system.weight.pow(4).sum()

    trained(Learner(network(), solver=SOLVER, regulariser=Quartic())).save_checkpoint("own.ckpt")
    load = functools.partial(Learner.load_from_checkpoint, "own.ckpt")
    with pytest.raises(dl.InputError, match="pass system="):
        load()
    with pytest.raises(dl.InputError, match="code of Quartic was not saved"):
        trained(load(system=network()))
    assert trained(load(system=network(), regulariser=Quartic())).global_step == 3
