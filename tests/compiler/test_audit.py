"""A module is audited at first use. What is ordinary is right, and the rest is refused by name."""

import functools
import random
import runpy
import warnings
from pathlib import Path

import cases
import numpy as np
import pytest
import torch
from cases import Written, distance, negated, rate_network
from torch import nn
from torch.nn.utils import parametrize

import dynlearn as dl
from dynlearn.compiler.tracing import traced_field as examined

TRIAL = dl.Trial(0.6, [dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target(3, 0.7), start=0.3)
BATCH = TRIAL.replace(start=cases.uniform(2, 4))
SOLVER, FUSED = dl.Solver("heun", 0.1), dl.Solver("heun", 0.1, fused=True)
SUPERVISORS = {
    "forward": dl.ForwardSupervisor(),
    "gradient": dl.GradientSupervisor(),
    "trace": dl.TraceSupervisor(),
    "online": dl.TraceSupervisor(online=True),
}
each_supervisor = pytest.mark.parametrize("supervisor", SUPERVISORS.values(), ids=SUPERVISORS)


def plus(term):
    return Written(lambda self, t, x: term(self, t, x) + torch.tanh(x) @ self.w.T - x)


def wraps(self, t, x):
    x %= 2 * torch.pi
    return x


def remembers(self, t, x):
    self.count = getattr(self, "count", 0) + 1
    return self.count * 1e-6 * x


class OldStyle(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.tanh(x)

    @staticmethod
    def backward(ctx, slope):
        return slope


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda s, t, x: x.roll(1), "mixes the rows"),
        (lambda s, t, x: x.mean(), "mixes the rows"),
        (lambda s, t, x: 1e-6 * x.softmax(0), "mixes the rows"),
        (lambda s, t, x: x.view(4), "fails on more rows"),
        (lambda s, t, x: torch.stack([x[1], x[0], x[3], x[2]]), r"write x\[:, k\]"),
        (lambda s, t, x: x[None], "in the shape of x"),
        (wraps, "writes into x"),
        (lambda s, t, x: t.add_(1) * x, "writes into t"),
        (lambda s, t, x: 1j * x, "is complex"),
        (lambda s, t, x: 1e-9 * torch.from_numpy(np.random.randn(4)), "different results"),
        (lambda s, t, x: random.random() * x, "different results"),
        (lambda s, t, x: nn.functional.dropout(x), "different results"),
        (remembers, "different results"),
        (lambda s, t, x: s.b.detach() * x, "depends on b, but autograd finds no derivative"),
        (lambda s, t, x: s.b[0].item() * x, "depends on b, but autograd finds no derivative"),
        (lambda s, t, x: OldStyle.apply(s.b * x), "give any autograd.Function a setup_context"),
    ],
)
def test_a_faulty_field_is_refused_by_name(term, message):
    with pytest.raises(dl.InputError, match=message):
        dl.ForwardSupervisor()(plus(term), TRIAL, SOLVER)


def test_a_fault_is_refused_only_where_it_would_spoil_the_result():
    careless, careful = plus(lambda s, t, x: x.roll(1)), plus(lambda s, t, x: x.roll(1, -1))
    runs = [dl.simulate(system, TRIAL, SOLVER).states for system in (careless, careful)]
    assert runs[0].equal(runs[1])
    with pytest.raises(dl.InputError, match="mixes the rows"):
        dl.simulate(careless, BATCH, SOLVER)
    detached = Written(lambda s, t, x: rate_network(s, t, x.detach()))
    found, wanted = (
        SUPERVISORS["forward"](s, TRIAL, SOLVER) for s in (detached, Written(rate_network))
    )
    assert distance(found.update, wanted.update) == 0
    with pytest.raises(dl.InputError, match="depends on x"):
        dl.GradientSupervisor()(detached, TRIAL, SOLVER)


def test_noise_in_a_field_is_not_compiled_into_one_draw():
    system = plus(lambda s, t, x: 1e-9 * torch.from_numpy(np.random.randn(4)))
    system.__class__ = type("Noisy", (Written,), {})
    with pytest.warns(dl.FallbackWarning, match="random numbers"):
        first, second = (dl.simulate(system, TRIAL, FUSED).states for _ in range(2))
    assert not first.equal(second)


def test_a_tensor_made_from_a_parameter_in_the_constructor_is_refused():
    system = plus(lambda s, t, x: s.rate * x)
    system.rate = system.b.exp()
    with pytest.raises(dl.InputError, match="made from b outside it"):
        dl.GradientSupervisor()(system, TRIAL, SOLVER)


def test_a_cached_weight_is_refused():
    class Cached(Written):
        @functools.cached_property
        def signed(self):
            return self.w.abs()

    alone, *members = (Cached(lambda s, t, x: x @ s.signed + s.b) for _ in range(3))
    with pytest.raises(dl.InputError, match="made from w outside it, or cached"):
        dl.ForwardSupervisor()(alone, TRIAL, SOLVER)
    with pytest.raises(dl.InputError, match="reads w of the system that this one was copied from"):
        dl.simulate(dl.Ensemble(members), TRIAL, SOLVER)


@pytest.mark.parametrize("term", [lambda s, t, x: 1.0 * (t < s.b), lambda s, t, x: s.b.round()])
def test_a_parameter_that_acts_only_in_jumps_is_refused(term):
    with pytest.raises(dl.InputError, match="depends on b only in jumps"):
        dl.GradientSupervisor()(plus(term), TRIAL, SOLVER)


@pytest.mark.filterwarnings("error")
def test_a_parameter_that_is_flat_only_where_it_stands_gets_none():
    system = plus(lambda s, t, x: torch.relu(s.b - 2))
    assert not dl.GradientSupervisor()(system, TRIAL, SOLVER).update["b"].any()


def test_a_masked_parameter_that_is_no_parameter_is_refused_in_a_copy_too():
    system = plus(lambda s, t, x: s.k * x)
    system.k = nn.Parameter(torch.ones(4)) * torch.arange(4)
    for each in (system, dl.imperfect(system, [dl.Mismatch(0.1)])):
        with pytest.raises(dl.InputError, match="Parameter itself"):
            dl.GradientSupervisor()(each, TRIAL, SOLVER)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:There is a performance drop")
@pytest.mark.parametrize("norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_a_normalised_layer_can_be_copied_before_and_after_a_run(norm):
    systems = [plus(lambda s, t, x: s.layer(x)) for _ in range(2)]
    for system in systems:
        system.layer = norm(nn.Linear(4, 4))
    wanted = dl.ForwardSupervisor()(systems[1], TRIAL, SOLVER).update
    found = dl.ForwardSupervisor()(dl.Ensemble(systems), TRIAL, SOLVER).update
    assert distance(cases.member(found, 1), wanted) < 1e-9


def test_online_traces_name_a_write_that_vmap_refuses():
    def fills(self, t, x):
        dx = torch.zeros(x.shape, dtype=x.dtype)
        dx[:, 0] = x[:, 1]
        return dx

    with pytest.raises(dl.InputError, match="new_zeros"):
        SUPERVISORS["online"](plus(fills), BATCH, SOLVER)


def test_layers_in_a_plain_list_get_a_warning():
    system = plus(lambda s, t, x: s.layers[0](x))
    system.layers = [nn.Linear(4, 4).double()]
    with pytest.raises(dl.InputError, match="ModuleList"):
        dl.GradientSupervisor()(system, TRIAL, SOLVER)


def test_a_surrogate_serves_a_local_rule_and_is_no_gradient():
    system = plus(lambda s, t, x: s.b + (3 * s.b).detach())
    with pytest.warns(UserWarning, match="another derivative than finite differences"):
        assert dl.TraceSupervisor()(system, TRIAL, SOLVER).update["b"].any()
    for exact in (dl.GradientSupervisor(), dl.exact_gradient):
        with pytest.raises(dl.InputError, match="A surrogate gives no gradient"):
            exact(system, TRIAL, SOLVER)


@pytest.mark.parametrize(
    "copy", [lambda s: dl.Ensemble([s, s]), lambda s: dl.imperfect(s, [dl.Mismatch(0.1)])]
)
def test_a_copy_that_reads_its_original_is_refused(copy):
    system = Written(lambda s, t, x: s.drive(x) - x)
    system.drive = lambda x: torch.tanh(x) @ system.w.T
    wanted = dl.exact_gradient(plus(lambda s, t, x: 0), TRIAL, SOLVER)
    assert distance(dl.exact_gradient(system, TRIAL, SOLVER), wanted) < 1e-12
    with pytest.raises(dl.InputError, match="reads w of the system that this one was copied from"):
        dl.GradientSupervisor()(copy(system), TRIAL, SOLVER)


def test_arguments_in_the_wrong_order_are_named():
    class Swapped(dl.Linear):
        def forward(self, x, t):
            return -x

    with pytest.raises(dl.InputError, match=r"write forward\(self, t, x\)"):
        dl.simulate(Swapped(4), TRIAL, SOLVER)


def test_an_order_that_is_not_mechanics_is_named():
    neurons, third = (
        type("Own", (Written,), {"order": k})(lambda s, t, x: s.b[0] - x) for k in (2, 3)
    )
    with pytest.raises(dl.InputError, match="declare variables"):
        dl.ForwardSupervisor()(neurons, TRIAL, SOLVER)
    with pytest.raises(dl.InputError, match="order is 3"):
        dl.simulate(third, TRIAL, SOLVER)


def energy_force(self, t, x):
    forces = []
    for energy in (lambda x: (x * (x @ self.w)).sum(), lambda x: (self.b * x**4).sum()):
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_(True)
            forces += torch.autograd.grad(energy(x), x, create_graph=True)
    return -sum(forces)


def functional_force(self, t, x):
    return -torch.func.grad(lambda x: (x * (x @ self.w)).sum() + (self.b * x**4).sum())(x)


def written_force(self, t, x):
    return -x @ (self.w + self.w.T) - 4 * self.b * x**3


RAMP = dl.Sampled([0.0, 1.0], [0.0, 2.0])
PAIRS = {
    "energy": (energy_force, written_force),
    "torch.func": (functional_force, written_force),
    "signal": (
        lambda s, t, x: RAMP(t)[0] * rate_network(s, t, x),
        lambda s, t, x: 2 * t * rate_network(s, t, x),
    ),
    "solve": (
        lambda s, t, x: torch.linalg.solve(3 * torch.eye(4) + s.w, x.T).T + s.b,
        lambda s, t, x: x @ torch.linalg.inv(3 * torch.eye(4) + s.w).T + s.b,
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.FallbackWarning")
@each_supervisor
@pytest.mark.parametrize("name", PAIRS)
def test_two_ways_to_write_a_field_give_one_update(name, supervisor):
    unusual, plain = map(Written, PAIRS[name])
    wanted = supervisor(plain, BATCH, SOLVER).update
    for solver in (SOLVER, FUSED):
        assert distance(supervisor(unusual, BATCH, solver).update, wanted) < 1e-9


def test_the_exact_gradient_follows_a_force_from_an_energy():
    found, wanted = (dl.exact_gradient(Written(f), BATCH, SOLVER) for f in PAIRS["energy"])
    assert distance(found, wanted) < 1e-12


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(
    ("term", "start"), [(torch.sinc, 0.0), (lambda x: nn.functional.softplus(x, beta=1000), 1.0)]
)
def test_traces_do_not_diverge_where_the_field_is_smooth(term, start, online):
    """Without couplings a trace is the whole gradient."""
    system = Written(lambda s, t, x: s.b * term(x) - x)
    trial, solver = TRIAL.replace(start=start, target=dl.Target(3, -1.0)), dl.Solver("rk4", 0.05)
    found = dl.TraceSupervisor(online=online)(system, trial, solver).update
    assert distance(found, negated(dl.exact_gradient(system, trial, solver))) < 0.02


class Exp(nn.Module):
    def forward(self, x):
        return x.exp()

    def right_inverse(self, x):
        return x.log()


def test_a_parametrized_resistor_stays_reciprocal_and_bounded_and_follows_the_chain_rule():
    edges = dl.EdgeList([(0, 1), (1, 2)], reciprocal=True)
    plain, circuit = (
        dl.RCCircuit(3, edges, conductance=2.0, bounds={"conductance": (1.5, None)}) for _ in "ab"
    )
    parametrize.register_parametrization(circuit, "conductance", Exp())
    trial, supervisor = dl.Trial(2.0, [dl.Hold(0, 1.0)], dl.Target(2, 0.2)), dl.ForwardSupervisor()
    (found,), (wanted,) = (supervisor(s, trial, FUSED).update.values() for s in (circuit, plain))
    torch.testing.assert_close(found, 2 * wanted)
    optimizer = dl.ContrastiveOptimizer(circuit, 1.0)
    for _ in range(20):
        cases.learn(optimizer, supervisor(circuit, trial, FUSED))
    assert torch.equal(*circuit.conductance.chunk(2))
    assert float(circuit.conductance.detach().min()) == pytest.approx(1.5)


def test_the_audit_runs_once_and_leaves_the_random_state_alone(monkeypatch):
    calls = []
    for name in ("audit_runs", "audit_derivatives"):
        real = getattr(examined, name)
        monkeypatch.setattr(examined, name, lambda *a, f=real: calls.append(f) or f(*a))
    system = Written(rate_network)
    optimizer = dl.ContrastiveOptimizer(system, 0.1)
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    for k in range(3):
        cases.learn(optimizer, dl.ForwardSupervisor()(system, TRIAL.replace(start=k), SOLVER))
    noisy = plus(lambda s, t, x: torch.rand(1) + np.random.rand() + random.random())
    with pytest.raises(dl.InputError):
        dl.ForwardSupervisor()(noisy, TRIAL, SOLVER)
    assert len(calls) == 3  # two audits of the first system, and one of the second
    assert torch.get_rng_state().equal(before[0]) and random.getstate() == before[2]
    assert (np.random.get_state()[1] == before[1]).all()


def test_a_field_that_is_edited_is_audited_again():
    system = Written(rate_network)
    dl.ForwardSupervisor()(system, TRIAL, FUSED)
    system.function = lambda s, t, x: rate_network(s, t, x) + x.mean()
    with pytest.raises(dl.InputError, match="mixes the rows"):
        dl.ForwardSupervisor()(system, TRIAL, FUSED)


def shipped_systems():
    examples = Path(__file__).parents[2] / "examples"
    files = examples / "own_system/tanks.py", examples / "two_variables.py"
    found = [*vars(dl).values(), *[v for f in files for v in runpy.run_path(str(f)).values()]]
    kinds = [k for k in found if isinstance(k, type) and issubclass(k, dl.System)]
    return [kind for kind in kinds if kind is not dl.System]


ARGUMENTS = {
    dl.Layered: [[1, 2, 1]],
    dl.SpringNetwork: [6, dl.Triangular(3)],
    dl.Robertson: [],
    dl.CascadedTanks: [],
    dl.Wrapped: [dl.Linear(4, seed=0), 4],
}


@pytest.mark.parametrize("kind", shipped_systems(), ids=lambda kind: kind.__name__)
def test_no_shipped_system_is_faulted(kind):
    solver = dl.Solver("ros2", 0.1) if kind is dl.Robertson else SOLVER
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for start in (0.0, 0.3):
            system = kind(*ARGUMENTS.get(kind, [4]))
            trial = TRIAL.replace(start=start, target=dl.Target(2, 0.7))
            dl.GriddedTrial(system, trial, solver, dl.Needs(jacobian=True))
            assert dl.ForwardSupervisor()(system, trial, solver).cost > 0
