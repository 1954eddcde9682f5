"""Perturbations are the gradient on average, keep the constraints, and need no derivative."""

import cases
import pytest
import torch
from cases import Written, distance, negated
from learning.test_trial_parameters import Chain, trial

import dynlearn as dl

SOLVER = dl.Solver("heun", 0.2, fused=True)
TRIAL = dl.Trial(2.0, [dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target(2, 0.5), start=0.3)


def mean_update(system, own, count):
    supervisor = dl.PerturbationSupervisor(1e-4)
    updates = [supervisor(system, own, SOLVER).update for _ in range(count)]
    return {name: torch.stack([each[name] for each in updates]).mean(0) for name in updates[0]}


def test_the_mean_of_many_is_the_gradient_with_ties_a_bound_and_a_regulariser():
    system = dl.RCCircuit(3, leak=[0.0, 0.5, 1.0], tunable=("conductance", "leak"), seed=0)
    own, before = TRIAL.replace(regulariser=dl.L2(0.01)), cases.values(system)
    wanted = negated(dl.exact_gradient(system, own, SOLVER))
    few, many = (distance(mean_update(system, own, count), wanted) for count in (10, 4000))
    assert many < 0.06 < few
    torch.testing.assert_close(cases.values(system), before, rtol=0, atol=0)


@pytest.mark.slow
def test_it_reaches_parameters_that_act_through_the_trial():
    system = Chain()
    wanted = negated(dl.exact_gradient(system, own := trial(system), SOLVER))
    assert distance(mean_update(system, own, 1000), wanted) < 0.15


def test_the_hardware_never_sees_a_value_that_is_not_allowed():
    class Bench:
        can_hold = False

        def set_parameters(self, parameters):
            seen.append(torch.from_numpy(parameters["conductance"]))

        def run(self, times, start, forces, holds):
            return times[:, None] * seen[-1].sum(0).numpy()

    seen, system = [], dl.RCCircuit(3, conductance=1.0, bounds={"conductance": (1.0, 1.05)})
    system.freeze("conductance", torch.eye(3).roll(1, 0) * torch.tensor([1, 0, 0]))
    for _ in range(2):
        dl.PerturbationSupervisor(0.1, device=Bench())(system, TRIAL, SOLVER)
    values = torch.stack(seen)
    assert values.equal(values.mT) and not values.diagonal(0, 1, 2).any()
    assert set(values[:, 0, 1].tolist()) == {1.0} and set(values[:, 0, 2].tolist()) == {1.0, 1.05}


def test_a_run_that_fails_leaves_the_parameters_and_the_draws_as_they_were():
    system, supervisor = Written(lambda s, t, x: 1e3 * x**3 + s.b), dl.PerturbationSupervisor()
    before = cases.values(system)
    with pytest.raises(dl.DivergenceError, match="perturbed run"):
        supervisor(system, TRIAL, SOLVER)
    torch.testing.assert_close(cases.values(system), before, rtol=0, atol=0)
    assert supervisor.state_dict() == {"updates": 0}


def test_it_learns_a_switching_time_which_has_no_derivative():
    system = Written(lambda s, t, x: 1.0 * (t < s.b) + 0 * x, nodes=1)
    system.freeze("w")
    own, solver = (
        dl.Trial(2.0, target=dl.Target(0, 1.5, times=[2.0])),
        dl.Solver("heun", 0.01, True),
    )
    supervisor, optimizer = dl.PerturbationSupervisor(0.1), dl.ContrastiveOptimizer(system, 0.5)
    for _ in range(15):
        cases.learn(optimizer, supervisor(system, own, solver))
    assert system.b.item() == pytest.approx(1.5, abs=0.02)


def test_the_default_size_follows_a_small_parameter():
    system = dl.RCCircuit(3, conductance=1e-6, leak=1e-6, capacitance=1.0)
    default = dl.PerturbationSupervisor()(system, TRIAL, SOLVER)
    sized = dl.PerturbationSupervisor({"conductance": 1e-8})(system, TRIAL, SOLVER)
    assert sized.update["conductance"].any()
    assert cases.distance(default.update, sized.update) < 1e-3
