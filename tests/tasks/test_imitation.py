"""A teacher's runs as targets."""

import pytest
from scipy.signal import lsim

import dynlearn as dl
from dynlearn.tasks import Imitation


def task():
    return Imitation(dl.Linear(3, seed=1), [0], [2], 6.4, batch_size=2, held_out=3, seed=0)


def test_the_target_is_the_teachers_response_to_the_input():
    trial, matrix = task().trial(70), dl.Linear(3, seed=1).weight.detach()
    force, target = trial.inputs[0].signal, trial.target.signal
    model = matrix.numpy() - [[3, 0, 0], [0, 3, 0], [0, 0, 3]], [[1], [0], [0]], [[0, 0, 1]], 0
    wanted = lsim(model, force._values[:, 1, 0].numpy(), force.times)[1]
    assert target._values[:, 1, 0].numpy() == pytest.approx(wanted, abs=1e-5)


def test_a_trial_depends_on_its_step_alone_and_no_input_comes_twice():
    first, second = task(), task()
    trials = [first.trial(k) for k in (0, 1, 64)] + [*first.trials("test").values()]
    inputs = [trial.inputs[0].signal._values for trial in trials]
    assert second.trial(64).inputs[0].signal._values.equal(inputs[2])
    starts = [value for each in inputs for value in each[0].flatten().tolist()]
    assert len({*starts}) == len(starts) == 9


def test_a_teacher_that_equals_the_system_is_refused():
    with pytest.raises(dl.InputError, match="another seed"):
        task().bind(dl.Linear(3, seed=1), None)
