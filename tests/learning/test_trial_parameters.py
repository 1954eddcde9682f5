"""Parameters that act through the start, an input, the target or the cost."""

import cases
import pytest
import torch
from torch import nn

import dynlearn as dl

NAMES = "start", "push", "level", "wanted", "readout", "rate"
PLAIN, FUSED = dl.Solver("rk4", 0.05), dl.Solver("rk4", 0.005, fused=True)


class Chain(dl.System):
    """Node 0 is held, and drives node 1."""

    def __init__(self, **values):
        super().__init__(2)
        for name in NAMES:
            setattr(self, name, nn.Parameter(torch.tensor([values.get(name, 0.8)], dtype=float)))

    def forward(self, t, x):
        return self.rate * (x.flip(-1) - x)


def trial(s):
    inputs = [dl.Force(1, lambda t: s.push * torch.sin(t)), dl.Hold(0, s.level)]
    target = dl.Target(1, lambda t: s.wanted * t, cost=lambda x, y: (s.readout * x - y) ** 2 / 2)
    return dl.Trial(1.0, inputs, target, start=s.start)


@pytest.fixture(scope="module")
def descent():
    def slope(name):
        above, below = (Chain(**{name: 0.8 + step}) for step in (1e-5, -1e-5))
        costs = [dl.simulate(s, trial(s), PLAIN).cost for s in (above, below)]
        return ((costs[1] - costs[0]) / 2e-5).view(1)

    found = {name: slope(name) for name in NAMES}
    assert all(value.abs() > 1e-4 for value in found.values())
    return found


def test_the_exact_gradient_is_that_of_finite_differences(descent):
    system = Chain()
    found = cases.negated(dl.exact_gradient(system, trial(system), PLAIN))
    torch.testing.assert_close(found, descent, rtol=1e-5, atol=0)


@pytest.mark.parametrize("solver", [PLAIN, FUSED], ids=["torchdiffeq", "fused"])
@pytest.mark.parametrize("kind", [dl.GradientSupervisor, dl.TraceSupervisor])
def test_the_adjoint_gives_it_too(descent, kind, solver):
    system = Chain()
    found = kind(keep_runs=False)(system, trial(system), solver).update
    torch.testing.assert_close(found, descent, rtol=0.03, atol=3e-5)


def test_the_forward_rule_pairs_an_input_like_a_term_of_the_field(descent):
    class Inside(Chain):
        def forward(self, t, x):
            return super().forward(t, x) + self.push * torch.sin(t)

    outside, inside = Chain(), Inside()
    own = trial(inside).replace(start=0.8)
    found, wanted = (
        dl.ForwardSupervisor()(system, each, PLAIN).update
        for system, each in (
            (outside, trial(outside).replace(start=0.8)),
            (inside, own.replace(inputs=own.inputs[1:])),
        )
    )
    assert found["push"].abs() > 1e-4
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(found["readout"], descent["readout"])


def test_a_rule_without_an_update_for_the_start_says_so():
    system = Chain()
    with pytest.raises(dl.InputError, match="start acts through the start"):
        dl.ForwardSupervisor()(system, trial(system), PLAIN)


def test_one_trial_follows_its_parameters_as_they_learn():
    system, supervisor = Chain(), dl.GradientSupervisor()
    kept, optimizer = trial(system), dl.ContrastiveOptimizer(system, 0.3)
    first = supervisor(system, kept, FUSED).cost
    for _ in range(20):
        cases.learn(optimizer, supervisor(system, kept, FUSED))
    twin = Chain(**{name: w.item() for name, w in system.tunables().items()})
    last = dl.simulate(system, kept, FUSED).cost
    assert last == pytest.approx(float(dl.simulate(twin, trial(twin), FUSED).cost), rel=1e-9)
    assert last < first / 5


def test_a_start_that_was_computed_from_an_old_value_is_refused():
    system = Chain()
    kept = trial(system).replace(start=system.start.exp())
    cases.learn(dl.ContrastiveOptimizer(system, 0.1), dl.GradientSupervisor()(system, kept, PLAIN))
    with pytest.raises(dl.InputError, match="computed from start, which has changed"):
        dl.GradientSupervisor()(system, kept, PLAIN)


def test_a_trial_that_reads_the_original_of_an_ensemble_is_refused():
    system = Chain()
    with pytest.raises(dl.InputError, match="copied from"):
        dl.GradientSupervisor()(dl.Ensemble([system, system]), trial(system), PLAIN)
