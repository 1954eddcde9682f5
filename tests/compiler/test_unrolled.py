"""A small run is unrolled into vectors. It gives torchdiffeq's numbers, in any packing."""

import pytest
import torch
from torch import nn

import dynlearn as dl
from compiler.test_fused_operators import TERMS, Composed, difference
from dynlearn._cache import Cache
from dynlearn.compiler import build, emit
from dynlearn.compiler.unrolled import run
from dynlearn.solvers.fused import dispatch

pytestmark = pytest.mark.skipif(not build.has_vector_shuffles(), reason="only loops are built here")
# The terms that index several axes, or count at each step.
LOOPS_ONLY = {"lattices": [3], "graphs": [3, 7, 8, 9]}


@pytest.fixture
def unrolled(monkeypatch):
    """For each kernel made during the test, whether it was unrolled."""
    monkeypatch.setattr(dispatch, "CACHE", Cache())
    seen = []
    monkeypatch.setattr(emit, "unrolled", lambda *a: seen.append(s := run.unrolled(*a)) or s)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lattices", "graphs", "switches"])
def test_fields_and_their_derivatives_agree(family, unrolled, monkeypatch):
    monkeypatch.setattr(run, "_MOST_CYCLES", {16: 10**6, 32: 10**6})
    terms = [term for k, term in enumerate(TERMS[family]) if k not in LOOPS_ONLY.get(family, ())]
    assert difference(Composed(terms), 1, "euler", [dl.GradientSupervisor(1.0)]) < 1e-12
    assert len(unrolled) == 2 and all(unrolled)


def test_a_field_that_counts_gets_loops(unrolled):
    assert difference(Composed(TERMS["graphs"][9:10]), 1, "euler", [dl.ForwardSupervisor()]) < 1e-10
    assert unrolled == [None]


class Mixed(dl.System):
    """A product, a gather, a scatter whose indices repeat, and a function from the C library."""

    def __init__(self):
        super().__init__(5)
        generator = torch.Generator().manual_seed(0)
        self.w = nn.Parameter(torch.randn(5, 5, generator=generator))
        self.register_buffer("index", torch.tensor([3, 3, 0, 4, 3, 1, 0, 3, 2, 3]))

    def forward(self, t, x):
        heard = x.index_add(1, self.index, x[:, self.index.flip(0)] ** 2)
        return 0.3 * heard.tanh() @ self.w - x * x * x - x.erf()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "ways"),
    [
        (torch.float64, [(8, False), (4, True), (1, False)]),
        (torch.float32, [(16, True), (4, False)]),
    ],
)
def test_every_packing_gives_the_same_bits(dtype, ways, unrolled, monkeypatch):
    monkeypatch.setattr(run, "_MOST_CYCLES", {16: 10**6, 32: 10**6})
    start = torch.rand(3, 5, generator=torch.Generator().manual_seed(1))
    target = dl.Target([1, 2, 4], 0.5, window=(0.2, 0.4))
    supervisor, found = dl.ForwardSupervisor(0.1, "clamp"), []
    for lanes, across in ways:
        lanes = min(lanes, build.vector_registers()[0] // dtype.itemsize)
        monkeypatch.setattr(run, "_quickest", lambda packed, _, way=(lanes, across): packed(*way))
        monkeypatch.setattr(dispatch, "CACHE", Cache())
        trial = dl.Trial(0.5, dl.Hold(0, dl.Sine()), target, start=start)
        found.append(supervisor(Mixed().to(dtype), trial, dl.Solver("heun", 0.1, True)))
    wanted = supervisor(Mixed().to(dtype), trial, dl.Solver("heun", 0.1))
    assert len(unrolled) == 2 * len(ways) and all(unrolled)  # before the window, and from there
    for each in found:
        assert each.clamped.equal(found[0].clamped) and each.update["w"].equal(found[0].update["w"])
    torch.testing.assert_close(found[0].clamped, wanted.clamped)
    torch.testing.assert_close(found[0].update, wanted.update)


class Squared(dl.Cost):
    def __call__(self, output, target):
        return (output * output - target) ** 2


def test_two_runs_stay_equal_until_the_push_where_the_cost_shares_a_product_with_the_field():
    class Logistic(dl.System):
        def __init__(self):
            super().__init__(8)
            self.rate = nn.Parameter(torch.linspace(0.5, 1.5, 8))

        def forward(self, t, x):
            return self.rate - x * x

    target = dl.Target([*range(8)], 0.5, cost=Squared(), window=(4.0, 5.0))
    contrast = dl.ForwardSupervisor()(
        Logistic(), dl.Trial(5.0, target=target), dl.Solver("rk4", 0.1, True)
    )
    before = contrast.times < 4.0
    assert contrast.free[before].equal(contrast.clamped[before])
    assert not contrast.free[-1].equal(contrast.clamped[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("supervisor", "dtype"),
    [(dl.ForwardSupervisor(0.1), torch.float64), (dl.GradientSupervisor(), torch.float32)],
    ids=["forward", "gradient"],
)
def test_members_in_a_vectors_lanes_get_the_bits_that_they_get_alone(supervisor, dtype, unrolled):
    """Each has its own nodes and signal; one diverges, one has stopped, and a group is short."""
    members = [dl.LIF(4, seed=seed).to(dtype) for seed in range(38)]
    members[20].leak.data.fill_(-1e30)
    trials = [
        dl.Trial(2.0, dl.Force(k % 4, dl.Sine(k)), dl.Target(k % 3, 0.5, window=(0.5, 2.0)), 0.1)
        for k in range(38)
    ]
    ensemble, solver = dl.Ensemble(members), dl.Solver("heun", 0.1, True, threads=2)
    ensemble.stopped_members = (2,)
    found = supervisor(ensemble, trials, solver)
    assert all(source.lanes > 1 for source in unrolled) and [*found.failed] == [20]
    for k in {*range(38)} - {2, 20}:
        alone = supervisor(members[k], trials[k], solver)
        assert found.clamped[:, k].equal(alone.clamped) and found.cost[k].equal(alone.cost)
        assert all(found.update[name][k].equal(value) for name, value in alone.update.items())
