"""Sister calls take the same forms of an argument, and torch's conventions keep their meaning."""

import functools
import pickle

import lightning as L
import pytest
import torch
from own_systems import TRIAL, network

import dynlearn as dl
from dynlearn.training import Learner

SOLVER = dl.Solver("euler", 0.25)


def test_an_optimizer_may_be_a_class_path_and_takes_torchs_state():
    system = network()
    own = dl.ContrastiveOptimizer(system, 0.1, "torch.optim.Adam")
    own.load_state_dict(torch.optim.Adam(system.parameters(), 0.3).state_dict())
    assert type(own.inner) is torch.optim.Adam and own.param_groups[0]["lr"] == 0.3


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (functools.partial(torch.optim.Adam, lr=0.5), "a rate of its own"),
        (lambda parameters: torch.optim.Adam(parameters, 0.5), "a rate of its own"),
        (torch.optim.Adam(network().parameters()), "ContrastiveOptimizer.around"),
    ],
)
def test_an_optimizers_own_rate_is_not_overwritten(optimizer, message):
    with pytest.raises(dl.InputError, match=message):
        dl.ContrastiveOptimizer(network(), 0.1, optimizer)


def test_a_wrong_supervisor_or_solver_is_named_by_every_call():
    with pytest.raises(dl.InputError, match="The supervisor is"):
        Learner(network(), dl.TraceSupervisor)
    with pytest.raises(dl.InputError, match="The solver is"):
        Learner(network(), solver="rk4")
    with pytest.raises(dl.InputError, match="The supervisor is"):
        dl.ContinuousRun(network(), dl.Stream([], dl.Target(1, 1.0)), "trace", SOLVER)


def test_a_parameter_that_is_unfrozen_and_added_as_a_group_learns_within_its_bounds():
    class Unfreeze(L.Callback):
        def on_train_epoch_start(self, trainer, learner):
            if trainer.current_epoch == 1:
                leak = learner.system.leak.requires_grad_()
                trainer.optimizers[0].add_param_group({"params": [leak], "lr": 1e6})

    system = dl.Linear(3, tunable=("weight", "leak"), bounds={"leak": (2.9, 3.1)}, seed=0)
    system.freeze("leak")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = L.Trainer(max_steps=2, callbacks=[Unfreeze()], **quiet)
    trainer.fit(Learner(system, "gradient", SOLVER, align_every=1), [TRIAL])
    assert {*system.leak.tolist()} <= {2.9, 3.1}


def test_a_pickled_result_keeps_its_count_of_updates():
    given = {"supervisor": "gradient", "lr": 0.1, "solver": SOLVER, "progress": False}
    trained = dl.fit(
        network(), dl.Trial(1.0, target=dl.Target(2, 1.0), start=1.0), steps=3, **given
    )
    assert pickle.loads(pickle.dumps(trained)).steps == 3


def test_fit_takes_a_loader_of_batches_as_a_trainer_does():
    trials = [dl.Trial(1.0, target=dl.Target(2, goal), start=1.0) for goal in (1.0, 2.0, 3.0)]
    loader, own = torch.utils.data.DataLoader(trials, batch_size=2), network()
    L.Trainer(max_steps=3, barebones=True).fit(Learner(own, "gradient", SOLVER), loader)
    given = {"supervisor": "gradient", "lr": 0.1, "solver": SOLVER, "progress": False}
    trained = dl.fit(network(), loader, steps=3, validation=trials[0], **given)
    assert trained.system.weight.equal(own.weight)
    assert trained.score() == trained.score(trials[0])
