"""Training hardware through measured runs alone."""

import numpy as np
import pytest
from cases import COARSE, FUSED, PLAIN, build, distance, learn, trial, uniform
from scipy_device import ScipyDevice

import dynlearn as dl


@pytest.fixture(scope="module")
def perfect():
    with ScipyDevice() as device:
        yield device


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({}, {}),
        ({"form": "clamp"}, {}),
        ({"centred": True}, {"window": (0.4, 1.3)}),
        ({"form": "clamp"}, {"window": (0.4, 2.0)}),
        ({}, {"times": [0.7, 1.2]}),
        ({}, {"times": [0.0]}),
    ],
    ids=["nudge", "clamp", "window", "late clamp", "instants", "first instant"],
)
def test_a_perfect_device_gives_the_simulated_update(perfect, options, target):
    system, task = build("lif"), trial("lif", **target)
    found = dl.ForwardSupervisor(device=perfect, **options)(system, task, PLAIN)
    wanted = dl.ForwardSupervisor(**options)(system, task, FUSED)
    # A device cannot jump: at t = 0 it has only half of the pulse's width, and lags by a third.
    assert distance(found.update, wanted.update) < (1e-2 if target.get("times") == [0] else 1e-3)
    assert float(found.cost) == pytest.approx(float(wanted.cost), rel=1e-3)


def test_a_device_plays_a_batch_with_held_inputs_item_by_item(perfect):
    inputs = [dl.Hold([[0], [1]], lambda t: t)]
    task = dl.Trial(0.5, inputs, dl.Target([[3], [2]], [[2.0], [-1.0]]), uniform(2, 4))
    found = dl.ForwardSupervisor(device=perfect, keep_runs=False)(build("lif"), task, PLAIN)
    assert distance(found.update, dl.ForwardSupervisor()(build("lif"), task, PLAIN).update) < 1e-3
    assert found.free is None


def test_training_lowers_the_measured_cost_despite_an_unknown_mismatch():
    model, solver = build("lif"), dl.Solver(dt=0.1)
    task = trial("lif", window=(1.0, 2.0))
    with ScipyDevice(mismatch=0.3) as device:
        supervisor = dl.ForwardSupervisor(0.01, device=device)
        optimizer = dl.ContrastiveOptimizer(model, 0.5)
        before = dl.measure(device, model, task, solver).cost
        for _ in range(40):
            learn(optimizer, supervisor(model, task, solver))
        after = dl.measure(device, model, task, solver).cost
    assert after < before / 10
    assert (
        dl.simulate(model, task, solver).cost > 1.5 * after
    )  # it fitted the device, not the model


class Stub:
    can_hold = False

    def __init__(self, answer=lambda times: np.zeros((len(times), 4))):
        self.answer = answer

    def set_parameters(self, parameters):
        pass

    def run(self, times, start, forces, holds):
        return self.answer(times)


def test_a_device_that_cannot_hold_refuses_a_clamp_and_a_held_input():
    with pytest.raises(dl.InputError, match='form="nudge"'):
        dl.ForwardSupervisor(form="clamp", device=Stub())
    with pytest.raises(dl.InputError, match="with a Force"):
        dl.measure(Stub(), build("lif"), dl.Trial(1.0, [dl.Hold(0, 1.0)]))


def test_a_clamp_that_would_have_to_let_go_is_refused(perfect):
    with pytest.raises(dl.InputError, match="end of the run"):
        dl.ForwardSupervisor(form="clamp", device=perfect)(build("lif"), trial("lif", times=[1]))


def test_a_devices_bad_measurements_are_named():
    with pytest.raises(dl.InputError, match="returned shape"):
        dl.measure(Stub(lambda times: times), build("lif"), trial("lif"), COARSE)
    lost = Stub(lambda times: np.where(times > 0.5, np.nan, 0)[:, None] * np.ones(4))
    with pytest.raises(dl.DivergenceError, match=r"free run diverged at t = 0\.6"):
        dl.measure(lost, build("lif"), trial("lif"), COARSE)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda states: np.ma.masked_greater(states, 1.0), "readings are masked"),
        (lambda states: states.astype(str), "values of type"),
        (lambda states: states * 1j, "values of type"),
        (lambda states: [[None] * 4] * len(states), "values of type"),
        (lambda states: [*states[:-1].tolist(), [1.0]], "unequal length"),
    ],
)
def test_readings_that_are_no_numbers_are_refused(spoil, message):
    device = Stub(lambda times: spoil(np.outer(times, np.ones(4))))
    with pytest.raises(dl.InputError, match=message):
        dl.measure(device, build("lif"), trial("lif"), COARSE)


@pytest.mark.parametrize("save", [lambda a: a.astype(">f8"), np.ndarray.tolist, np.asfortranarray])
def test_readings_in_any_layout_are_read(save):
    device = Stub(lambda times: save(np.outer(times, np.arange(4))))
    run = dl.measure(device, build("lif"), trial("lif"), COARSE)
    assert run.states[-1, 0].tolist() == [0, 2, 4, 6]
