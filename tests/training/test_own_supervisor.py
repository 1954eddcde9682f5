"""A supervisor with a memory, in one file on public parts, gets all else with no further code."""

import copy

import pytest
import torch
from test_extension_points import example

import dynlearn as dl
from dynlearn.tasks import TaskEnsemble
from dynlearn.training import Learner, Saver
from training.test_fast_forward import SOLVER, Levels, compiled, fit, pytestmark  # noqa: F401

SlowSensor = example("own_flow")["SlowSensor"]
STEPS = 100


def learner(seed):
    return Learner(dl.Linear(4, seed=seed), SlowSensor(), SOLVER, lr=1.0, align_every=0)


def in_python(seed):
    """The weight and the sensor's reading, from the supervisor's `contrast` as it is written."""
    system, supervisor, task = dl.Linear(4, seed=seed), SlowSensor(), Levels()
    for step in range(STEPS):
        system.weight.data += supervisor.contrast(system, task.trial(step), SOLVER).update["weight"]
    return system.weight, supervisor.reading


@pytest.mark.parametrize("members", [None, 3])
def test_it_runs_compiled_many_updates_to_a_call_and_resumes(members, compiled, tmp_path):  # noqa: F811
    def run(steps, *callbacks, **settings):
        own = Learner.ensemble([*map(learner, range(members))]) if members else learner(0)
        task = TaskEnsemble([Levels() for _ in range(members)]) if members else Levels()
        fit(own, task, callbacks, max_steps=steps, **settings)
        return own

    whole = run(STEPS)
    assert sum(compiled) > 0.9 * STEPS and max(compiled) > 20
    memory = copy.deepcopy(whole.supervisor.state_dict())
    for k, own in enumerate(memory["members"] if members else [memory]):
        found = whole.member(k).weight, own["reading"]
        torch.testing.assert_close(found, in_python(k), rtol=1e-9, atol=1e-12)

    run(45, saver := Saver(tmp_path))
    resumed = run(STEPS, ckpt_path=saver.last)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(resumed.supervisor.state_dict(), memory, rtol=0, atol=0)
