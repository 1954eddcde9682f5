"""The fused solver gives torchdiffeq's answer, or hands over to it and says so."""

import sys
import warnings

import cases
import pytest
import torch
from scipy.linalg import cython_blas
from torch import nn

import dynlearn as dl
from dynlearn.compiler import build, scratch, stacks
from dynlearn.solvers.fused import call, kernel

FUSED, REFERENCE = dl.Solver("heun", 0.1, fused=True), dl.Solver("heun", 0.1)
TRIAL = dl.Trial(1.0, target=dl.Target(1, 0.2), start=[1.0, 0.5])
SYSTEMS = ["linear", "kuramoto", "lif", "michaelis_menten", "lotka_volterra"]


def assert_same(found, wanted, tolerance):
    found, wanted = ({k: v for k, v in vars(c).items() if k[0] != "_"} for c in (found, wanted))
    torch.testing.assert_close(found, wanted, rtol=0, atol=tolerance)


def assert_agree(supervisor, system, trial, method="heun", dt=0.1, tolerance=1e-10):
    found, wanted = (supervisor(system, trial, dl.Solver(method, dt, f)) for f in (True, False))
    assert_same(found, wanted, tolerance)
    assert cases.distance(found.update, wanted.update) < 10 * tolerance


def batched(nodes, batch, **target):
    start = torch.rand(batch, nodes, generator=torch.Generator().manual_seed(0))
    return dl.Trial(0.5, dl.Hold(0, dl.Pulse()), dl.Target([1, 2], 0.5, **target), start=start)


@pytest.mark.parametrize("method", ["euler", "heun", "rk4"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_runs_cost_and_update_equal_torchdiffeqs(name, method):
    assert_agree(dl.ForwardSupervisor(), cases.build(name), cases.trial(name), method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "heun", "rk4"])
@pytest.mark.usefixtures("loops")
def test_the_adjoint_equals_torchdiffeqs_where_its_algebra_is_rearranged(method):
    trial = batched(6, 3, times=[0.0, 0.25, 0.5])
    assert_agree(dl.GradientSupervisor(1.0), dl.MichaelisMenten(6, seed=0), trial, method)


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize(
    ("system", "batch"), [(dl.MichaelisMenten(8, seed=0), 2), (dl.Linear(33), 1)]
)
def test_sums_that_are_added_many_points_at_once_equal_torchdiffeqs(system, batch):
    for points in (stacks.POINTS - 1, stacks.POINTS, stacks.POINTS + 5):
        dt = 0.5 / (points - 1)
        assert_agree(dl.ForwardSupervisor(0.1), system, batched(system.nodes, batch), "euler", dt)


class Quotients(dl.System):
    def __init__(self):
        super().__init__(24)
        self.w = nn.Parameter(1 + torch.rand(24, 24))

    def forward(self, t, x):
        return (self.w / (self.w.T + x[:, None] * self.w)).sum(-1) / 24 - x


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("unit", [1.0, 1e-80, 1e80])
def test_a_sum_of_quotients_is_right_where_the_product_of_its_divisors_is_out_of_range(unit):
    system = Quotients()
    system.w.data = system.w.data.double() * unit
    found, wanted = (dl.simulate(system, batched(24, 4), s).states for s in (FUSED, REFERENCE))
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-13)


def on_edges(factor):
    def forward(self, t, x):
        x_a, x_b = self.graph.ends(x)
        return factor * (self.omega + self.graph.sum_in(self.weight * torch.sin(x_b - x_a)))

    return forward


def test_a_large_graphs_temporaries_share_their_memory(monkeypatch):
    needed = []
    monkeypatch.setattr(call, "require_memory", lambda what, size, _: needed.append(size))
    system = dl.Kuramoto(10_000, dl.Planar(4.0), seed=0)
    sizes = []
    for large in (scratch._LARGE, 2**62):
        monkeypatch.setattr(scratch, "_LARGE", large)
        system.__class__ = type("Unseen", (dl.Kuramoto,), {"forward": on_edges(len(sizes) + 1.0)})
        assert_agree(dl.ForwardSupervisor(0.1, keep_runs=False), system, batched(10_000, 1))
        sizes.append(needed[-1])
    assert sizes[0] < sizes[1] - 8 * 80_000  # a value for each edge, in each of the two runs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "batch", "registers"),
    [
        (23, 7, (32, 16)),
        (77, 7, (64, 32)),
        (256, 4, (32, 16)),
    ],
)
@pytest.mark.usefixtures("loops")
def test_large_products_equal_torchs(nodes, batch, registers, monkeypatch):
    monkeypatch.setattr(build, "vector_registers", lambda: registers)
    system = dl.LIF(nodes, weight=dl.Normal(0, 0.1), seed=0)
    assert_agree(dl.GradientSupervisor(1.0), system, batched(nodes, batch))


class Gated(dl.System):
    def __init__(self, gate):
        super().__init__(gate.shape[1])
        generator = torch.Generator().manual_seed(0)
        self.w = nn.Parameter(0.1 * torch.randn(self.nodes, self.nodes, generator=generator))
        self.register_buffer("gate", gate)

    def forward(self, t, x):
        return (self.gate * x) @ self.w - x


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-6)])
@pytest.mark.usefixtures("loops")
def test_a_product_that_skips_columns_of_zeros_equals_torchs(dtype, tolerance):
    some = torch.zeros(30, 19)
    some[:, 3], some[0, 0], some[-1, -1] = 1.0, 2.0, -3.0
    for gate in (some, torch.zeros_like(some), torch.ones_like(some)):
        system, trial = Gated(gate).to(dtype), batched(19, 30)
        found, wanted = (dl.simulate(system, trial, s).states for s in (FUSED, REFERENCE))
        torch.testing.assert_close(found, wanted, rtol=0, atol=tolerance)


def test_a_column_of_zeros_times_infinity_is_not_skipped():
    gate = torch.ones(30, 19).index_fill(1, torch.tensor(3), 0.0)
    system = Gated(gate)
    dl.simulate(system, trial := batched(19, 30), FUSED)
    system.w.data[3, 5] = torch.inf
    for solver in (REFERENCE, FUSED):
        with pytest.raises(dl.DivergenceError):
            dl.simulate(system, trial, solver)


@pytest.mark.parametrize(
    "drive",
    [
        lambda t: 10 * (t % 0.1),
        lambda t: torch.where(t % 0.2 < 0.1, 1.0, -1.0),
        lambda t: t // 0.1 + (-t) // 0.3,
        lambda t: torch.fmod(3 * t, 0.3) + torch.floor(t * 10),
    ],
)
def test_an_edge_in_time_that_falls_on_the_grid_falls_on_the_same_side(drive):
    system = cases.Written(lambda s, t, x: cases.rate_network(s, t, x) + drive(t), nodes=2)
    assert_agree(dl.GradientSupervisor(), system, TRIAL, dt=0.02)


def test_anomaly_mode_does_not_cost_the_kernel(kernels):
    with torch.autograd.set_detect_anomaly(True):
        assert_agree(dl.ForwardSupervisor(), dl.Linear(2, seed=0), TRIAL)
    assert len(kernels) == 1


def test_numbers_on_a_schedule_are_arguments_of_one_kernel(kernels):
    system = cases.Written(lambda s, t, x: s.gain * cases.rate_network(s, t, x), nodes=2)
    for k in range(8):
        system.gain = 1 + 0.1 * k
        assert_agree(dl.ForwardSupervisor(), system, TRIAL.replace(regulariser=dl.L2(0.9**k)))
    assert len(kernels) == 2  # the first takes the gain for a constant


def test_each_call_gets_its_own_series():
    noisy = [dl.imperfect(dl.Linear(2, seed=0), [dl.DynamicsNoise(0.1)], seed=0) for _ in "ab"]
    for supervisor in (dl.ForwardSupervisor(0.1), dl.GradientSupervisor()) * 3:
        found, wanted = map(supervisor, noisy, [TRIAL] * 2, (FUSED, REFERENCE))
        assert_same(found, wanted, 1e-10)


def test_a_missing_private_name_of_torchs_is_a_fallback(sources, monkeypatch):
    monkeypatch.delattr("torch._decomp._core_aten_decompositions_post_autograd")
    system = type("Own", (dl.Linear,), {})(2, seed=0)
    with pytest.warns(dl.FallbackWarning, match="lacks a name that tracing needs"):
        assert_agree(dl.ForwardSupervisor(), system, TRIAL)
    assert_agree(dl.TraceSupervisor(), system, TRIAL)


def test_a_blas_with_another_signature_is_not_called(sources, monkeypatch):
    routines = cython_blas.__pyx_capi__
    monkeypatch.setitem(routines, "dgemm", routines["dasum"])
    monkeypatch.setattr(kernel, "blas", kernel.blas.__wrapped__)
    system = type("Own", (dl.Linear,), {})(256, weight=dl.Normal(0, 0.01), seed=0)
    with pytest.warns(dl.FallbackWarning, match="32-bit integers"):
        assert_agree(dl.ForwardSupervisor(1.0), system, batched(256, 5))


def test_the_trace_supervisor_equals_torchdiffeqs_on_a_batch():
    assert_agree(dl.TraceSupervisor(), dl.LIF(21, seed=0), batched(21, 26))


@pytest.mark.parametrize("nodes", [19, 256])
def test_float32_agrees_to_its_own_rounding(nodes):
    system = dl.LIF(nodes, weight=dl.Normal(0, 0.1), seed=0).float()
    assert_agree(dl.ForwardSupervisor(0.5), system, batched(nodes, 5), tolerance=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2, 8])
def test_a_member_gives_the_bits_that_it_gives_alone(threads):
    systems = [dl.Kuramoto(12, dl.Planar(3.5), seed=seed) for seed in range(3)]
    supervisor, trial = dl.ForwardSupervisor(), batched(12, 2)
    together = supervisor(
        dl.Ensemble(systems), trial, dl.Solver("heun", 0.1, True, threads=threads)
    )
    for k, system in enumerate(systems):
        alone = supervisor(system, trial, FUSED)
        assert together.update["weight"][k].equal(alone.update["weight"])
        assert together.clamped[:, k].equal(alone.clamped)


def test_threads_share_a_batch(monkeypatch):
    monkeypatch.setattr("dynlearn.learning.batch_parts._WORTH_DIVIDING", 0)
    system, supervisor = dl.Kuramoto(12, dl.Planar(3.5), seed=0), dl.ForwardSupervisor()
    found = supervisor(system, batched(12, 5), dl.Solver("heun", 0.1, True, threads=2))
    wanted = supervisor(system, batched(12, 5), REFERENCE)
    assert_same(found, wanted, 1e-10)


def own(field=lambda self, x: self.weight * x.tanh() - x, **namespace):
    """A system of a class of its own, since notices are given once for each class."""

    class Mine(dl.System):
        def __init__(self):
            super().__init__(2)
            self.weight = nn.Parameter(torch.ones(2))

        def forward(self, t, x):
            return field(self, x)

    return type("Mine", (Mine,), namespace)()


def assert_trains(system):
    optimizer, costs = dl.ContrastiveOptimizer(system, lr=20.0), []
    for _ in range(8):
        contrast = dl.ForwardSupervisor()(system, TRIAL, FUSED)
        optimizer.zero_grad()
        optimizer.accumulate(contrast)
        optimizer.step()
        costs.append(contrast.cost)
    assert costs[-1] < costs[0] / 2


def test_a_users_system_trains_on_one_kernel(kernels):
    assert_trains(own())
    assert len(kernels) == 1


@pytest.mark.parametrize(
    ("field", "compiler", "reason"),
    [
        (lambda s, x: s.weight * x.tanh() - x + 1e-3 * (x + 2).lgamma(), "", "operator lgamma"),
        (lambda s, x: s.weight * x - x if x.sum() > 0 else -x, "", "branches on a tensor's value"),
        (lambda s, x: s.weight * x - x, "no-such-compiler", "no C compiler"),
        (lambda s, x: s.weight * x - x, "false", "can compile nothing"),
    ],
)
def test_what_cannot_compile_trains_with_one_notice(field, compiler, reason, monkeypatch):
    if compiler:
        monkeypatch.setenv("CC", compiler)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        assert_trains(own(field))
    assert [notice.category for notice in notices] == [dl.FallbackWarning]
    assert reason in str(notices[0].message)


@pytest.mark.parametrize(
    "read",
    [lambda s: s.weight.tolist()[0], lambda s: float(s.weight.detach().numpy()[0])],
    ids=["tolist", "numpy"],
)
def test_a_number_taken_out_of_a_tensor_is_not_baked_in(read):
    system = own(lambda s, x: -1e-6 * read(s) * x)
    with pytest.warns(dl.FallbackWarning):
        dl.simulate(system, TRIAL, FUSED)


def decay_rate(system):
    return -float(dl.simulate(system, TRIAL, dl.Solver("euler", 1.0, True)).states[1, 0, 0] - 1)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("end", ["source", "target"])
@pytest.mark.parametrize("node", [-1, 12, 2**40])
def test_an_edge_out_of_range_is_an_error(node, end, traced):
    system = dl.Kuramoto(12, dl.Planar(3.5 if traced else 3.0), seed=0)
    if traced:
        dl.ForwardSupervisor()(system, batched(12, 2), FUSED)
    getattr(system.graph, end)[3] = node
    with pytest.raises(dl.InputError, match="out of"):
        dl.ForwardSupervisor()(system, batched(12, 2), FUSED)


def test_parameters_need_not_be_contiguous():
    system = cases.build("lif")
    system.weight.data = system.weight.data.T
    system.beta.data = torch.linspace(0, 1, 8, dtype=torch.float64)[::2]
    system.leak.data = system.leak.data[:1].expand(4)
    assert_agree(dl.ForwardSupervisor(), system, cases.trial("lif"))


def test_a_layer_under_two_names_gets_its_whole_update():
    system = own(lambda s, x: s.first(s.second(x).tanh()))
    system.first = system.second = nn.Linear(2, 2)
    weight = system.first.weight
    assert_agree(dl.ForwardSupervisor(), system, TRIAL)
    assert system.first.weight is weight


def test_subnormal_numbers_survive_loading_a_kernel():
    decay_rate(own())
    assert sys.float_info.min / 4 > 0
    assert torch.tensor(sys.float_info.min, dtype=torch.float64) / 4 * 4 == sys.float_info.min


def test_no_text_of_the_users_reaches_the_source(sources):
    system = own(lambda s, x: -getattr(s, "zebra */ #") * s.zebra_rate * s.zebra_layer(x))
    type(system).__name__ = "Zebra"
    system.register_parameter("zebra */ #", nn.Parameter(torch.ones(2)))
    system.zebra_rate, system.zebra_layer = 0.5, nn.Linear(2, 2)
    dl.ForwardSupervisor()(system, TRIAL, FUSED)
    assert sources and "zebra" not in "".join(sources).lower()
