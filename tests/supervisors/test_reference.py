"""Updates against SciPy's, and the gradient supervisor against two other gradients."""

import pytest
import torch
from cases import FUSED, NAMES, PLAIN, REFERENCE, build, distance, expected, negated, trial, uniform

import dynlearn as dl

UPDATES = {
    "nudge_update": (dl.ForwardSupervisor(), {}),
    "clamp_update": (dl.ForwardSupervisor(form="clamp"), {}),
    "gradient_update": (dl.GradientSupervisor(), {}),
    "pulse_nudge_update": (dl.ForwardSupervisor(), {"times": [1.2]}),
    "pulse_gradient_update": (dl.GradientSupervisor(), {"times": [1.2]}),
}


@pytest.mark.parametrize("solver", [PLAIN, FUSED], ids=["torchdiffeq", "fused"])
@pytest.mark.parametrize("key", UPDATES)
@pytest.mark.parametrize("name", NAMES)
def test_updates_match_the_reference(name, key, solver):
    supervisor, target = UPDATES[key]
    contrast = supervisor(build(name), trial(name, **target), solver)
    assert distance(contrast.update, expected(name, key)) < 1e-3
    assert contrast.free[-1, 0].tolist() == pytest.approx(REFERENCE[name]["free_final"], abs=1e-7)
    if not target:
        assert float(contrast.cost) == pytest.approx(REFERENCE[name]["cost"], rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_exact_gradient_matches_the_reference_and_the_gradient_supervisor(name):
    descent = negated(dl.exact_gradient(build(name), trial(name), PLAIN))
    assert distance(descent, expected(name, "gradient_update")) < 1e-3
    assert distance(dl.GradientSupervisor()(build(name), trial(name), FUSED).update, descent) < 1e-3


def quartic(output, target):
    return (output - target).square().sum(-1) ** 2


def held_window_and_batch():
    target = dl.Target([[2], [3]], [[0.2], [0.9]], window=(0.13, 0.4))
    inputs = [dl.Hold(0, dl.Sine(1.0, 3.0)), dl.Force(1, [[0.5], [-0.5]])]
    return build("lif"), dl.Trial(0.5, inputs, target, uniform(2, 4))


def own_cost_weight_and_regulariser():
    target = dl.Target([1, 3], [1.0, -1.0], cost=quartic, weight=lambda t: 1 + t)
    system = dl.Linear(4, dl.Dense(reciprocal=True), seed=0)
    return system, dl.Trial(0.5, [], target, uniform(3, 4), dl.L2(0.3))


def phases_at_both_ends():
    target = dl.Target(3, [0.0, 2.0, 7.0], times=[0.0, 0.21, 0.5], cost=dl.PhaseError())
    system = dl.Kuramoto(4, dl.EdgeList([(0, 1), (1, 2), (2, 3)], reciprocal=True), seed=0)
    return system, dl.Trial(0.5, [], target, 3 * uniform(4))


def driven_springs():
    system = dl.Springs(4, tunable=("stiffness", "anchor", "damping"), seed=0)
    return system, dl.Trial(0.8, [dl.Hold(0, dl.Sine(1.0, 3.0))], dl.Target(3, 1.0), uniform(4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [held_window_and_batch, own_cost_weight_and_regulariser, phases_at_both_ends, driven_springs],
)
def test_the_adjoint_gives_the_exact_gradient(make):
    system, task = make()
    descent = negated(dl.exact_gradient(system, task, PLAIN))
    for solver in (PLAIN, FUSED):
        assert distance(dl.GradientSupervisor()(system, task, solver).update, descent) < 1e-3


@pytest.mark.parametrize("make", [held_window_and_batch, phases_at_both_ends, driven_springs])
def test_exact_gradient_matches_finite_differences(make):
    (system, task), solver = make(), dl.Solver(dt=0.1)
    for name, gradient in dl.exact_gradient(system, task, solver).items():
        w, direction = system.tunables()[name].data, uniform(*gradient.shape) - 0.3
        if constraint := system.constraints.get(name):
            direction = constraint.project(direction)
        w += 1e-5 * direction
        above = dl.simulate(system, task, solver).cost
        w -= 2e-5 * direction
        slope = (above - dl.simulate(system, task, solver).cost) / 2e-5
        w += 1e-5 * direction
        found = torch.sum(gradient * direction * system.share(name))
        assert float(found) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.slow
def test_an_adaptive_method_gives_the_reference_update():
    contrast = dl.ForwardSupervisor()(build("lif"), trial("lif"), dl.Solver("dopri5"))
    assert distance(contrast.update, expected("lif", "nudge_update")) < 1e-3
