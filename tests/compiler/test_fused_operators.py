"""The fused solver's operators, and their derivatives, against torch's own."""

import math
import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import dynlearn as dl
from dynlearn.compiler import operators, scratch

N = 6
pytestmark = pytest.mark.usefixtures("loops")


def in_place(s, x):
    dx = torch.zeros_like(x)
    dx[:, 0] = x[:, 1] * s.gain
    dx[:, 1:] += x[:, :-1]
    dx[..., ::2] *= 0.5
    dx[:, s.few] = x[:, :3] ** 2
    return dx


def into_empty(s, x):
    dx = torch.empty_like(x)
    dx[..., :3], dx[..., 3:] = x[..., 3:], -s.v[:3] * x[..., :3]
    return dx


def lorenz(s, x):
    a, b, c = x.unflatten(-1, (2, 3)).unbind(-1)
    return torch.stack([s.gain * (b - a), a * (2 - c) - b, a * b - c], -1).flatten(-2)


def differences(x):
    return x[:, None] - x[..., None]


# Each term maps a system and x, of shape (batch, N), to that shape.
TERMS = {
    "networks": [
        lambda s, x: s.mlp(x),
        lambda s, x: s.first(torch.tanh(s.tied(x))) + s.again(x),
        lambda s, x: torch.einsum("ij,bj->bi", s.w, x),
        lambda s, x: torch.einsum("ij,bj,bi->bi", s.w, x, x),
        lambda s, x: (differences(x) @ x[..., None]).squeeze(-1) + s.w @ s.v + s.v @ s.v,
        lambda s, x: F.softplus(x * s.v) + F.elu(x) + F.gelu(x) + F.silu(x) + F.leaky_relu(x),
        lambda s, x: x.softmax(-1) + x.logsumexp(-1, keepdim=True) + x.relu() * x.sigmoid(),
    ],
    "lattices": [
        lambda s, x: torch.roll(x, 1, -1) - 2 * x + torch.roll(x, -2, 1) * s.v,
        lambda s, x: F.pad(x.diff(), (1, 0), value=0.3) + F.pad(x, (-1, 1)),
        lambda s, x: F.pad(x, (1, 1), "circular").diff(n=2) + F.pad(x, (1, 1), "replicate")[:, 2:],
        lambda s, x: F.pad(x, (2, 0), "reflect")[:, :N] + x.cumsum(-1) * s.v,
        lambda s, x: x.flip(-1) + x[:, :2].repeat(1, 3) + x.view(-1, 2, 3).mT.reshape(x.shape),
        lambda s, x: torch.cat(x.split([4, 2], -1)[::-1], -1) * torch.cat(x.chunk(2, 1), 1),
        lambda s, x: x @ (s.w.triu(1) + s.v.diag()) + s.w.diagonal() * x,
        lambda s, x: F.pad((s.w * differences(x)).diagonal(-1, 1, 2), (0, 1)),
        in_place,
        into_empty,
        lorenz,
    ],
    "inverse": [lambda s, x: x @ torch.linalg.inv_ex(9 * torch.eye(N) + s.w)[0]],
    "graphs": [
        lambda s, x: x[..., s.index] * s.v + x[:, s.index - N] + x[:, [1, 0, 3, 2, 5, 5]],
        lambda s, x: torch.zeros_like(x).index_add(1, s.index, x.index_select(1, s.index) ** 2),
        lambda s, x: x.scatter_add(1, s.index.expand_as(x), x.gather(1, s.index.expand_as(x))),
        lambda s, x: x.scatter(1, s.few.expand(len(x), -1), 0.5) + s.w[s.index, s.index.flip(0)],
        lambda s, x: (s.w.masked_fill(~s.mask, 0) * differences(x).sin()).sum(-1),
        lambda s, x: x.mean(-1, keepdim=True) - x * x.var(-1, keepdim=True) + x.std(1)[:, None],
        lambda s, x: x / x.norm(dim=-1, keepdim=True) + F.normalize(x + s.v, dim=-1),
        lambda s, x: x.amax(-1, keepdim=True) * x + (s.w + x[:, None]).amin(-1),
        lambda s, x: x.max(-1, keepdim=True).values * x + torch.min(x * s.v, 1).values[:, None],
        lambda s, x: x * (x > 0.3).any(-1, keepdim=True) + (x > -0.9).all(-1, keepdim=True),
        lambda s, x: x.roll(1, 1) * (x + 3).prod(-1, keepdim=True) / 500,
    ],
    "switches": [
        lambda s, x: x.clamp(-0.3, 0.4) + x.clamp(min=s.v) + x.abs() * x.sign() + F.hardtanh(x),
        lambda s, x: torch.where((x > s.v) & (x < 0.5) | (x >= 0.9) ^ (x <= -0.2), x, s.gain),
        lambda s, x: torch.maximum(x, s.v) + torch.minimum(x, -s.v) + torch.lerp(x, s.v, 0.3),
        lambda s, x: x * torch.logical_xor(x != 0, torch.logical_not(x == s.v)),
        lambda s, x: x * torch.logical_or(torch.logical_and(x > 0, s.mask[0]), x.isinf()),
        lambda s, x: x * (x.floor() + x.ceil() + x.trunc() + x.round()) + x.nan_to_num(),
        lambda s, x: x % 0.7 + x.fmod(0.7) + torch.div(x, 0.7, rounding_mode="floor"),
        lambda s, x: x * (s.index // 2 + s.index % 4 + s.index / 4) * (x > 0).double(),
    ],
    "functions": [
        lambda s, x: x.exp() + x.exp2() + x.expm1() + x.sinh() + x.cosh() + x.cos() + x.asinh(),
        lambda s, x: (x + 3).log() + (x + 3).log2() + (x + 3).log10() + (x + 3).log1p(),
        lambda s, x: (x + 3).sqrt() + (x + 3).rsqrt() + 1 / (x + 3) + (x + 3).acosh(),
        lambda s, x: (x / 3).asin() + (x / 3).acos() + (x / 3).atanh() + (x / 3).tan() + x.atan(),
        lambda s, x: x.erf() + x.erfc() * s.v + torch.atan2(x, s.v) + torch.hypot(x, s.v),
        lambda s, x: x**3 + (x + 3) ** -2 + (x + 3) ** 1.5 + (x + 3) ** s.gain + 2**x + x**0,
        lambda s, x: torch.sub(1 - x, s.v, alpha=0.3) + torch.addcmul(x, x, s.v) + x.square(),
    ],
}


class Composed(dl.System):
    def __init__(self, terms, seed=0):
        super().__init__(N)
        torch.manual_seed(seed)
        self.terms = terms
        self.w, self.v = nn.Parameter(torch.randn(N, N)), nn.Parameter(torch.randn(N))
        self.gain = nn.Parameter(torch.tensor(0.7))
        self.mlp = nn.Sequential(nn.Linear(N, 19), nn.Tanh(), nn.Linear(19, N))
        self.first, self.tied = nn.Linear(N, N), nn.Linear(N, N)
        self.tied.weight = self.first.weight
        self.register_buffer("index", torch.randint(N, (N,)))
        self.register_buffer("few", torch.randperm(N)[:3])
        self.register_buffer("mask", torch.rand(N, N) > 0.5)

    def again(self, x):
        return self.first(x)

    def forward(self, t, x):
        total = sum((1 + k / 7) * term(self, x) for k, term in enumerate(self.terms))
        return 0.03 * total * torch.cos(t) + torch.where(t < 0.12, t, 0.0) - x


BOTH = dl.ForwardSupervisor(0.1), dl.GradientSupervisor(1.0)


@pytest.fixture(autouse=True)
def _across_jumps(monkeypatch):
    """Some of these fields jump. Both solvers must still compute the same."""
    monkeypatch.setattr("dynlearn.learning.adjoint.may_jump", lambda _: False)


def difference(system, batch=3, method="heun", supervisors=BOTH):
    """The largest, over the free run and both supervisors' runs, costs and updates."""
    start = torch.rand(batch, system.nodes, generator=torch.Generator().manual_seed(1)) * 2 - 1
    trial = dl.Trial(0.2, dl.Force(0, dl.Sine()), dl.Target([1, 4], 0.5), start=start)
    worst = 0.0
    for supervisor in supervisors:
        runs = [supervisor(system, trial, dl.Solver(method, 0.05, f)) for f in (True, False)]
        parts = ([c.free, c.clamped, c.cost, *c.update.values()] for c in runs)
        for found, wanted in zip(*parts, strict=True):
            assert found.isfinite().all()
            worst = max(worst, float((found - wanted).abs().max()))
    return worst


def random_term(rng, depth):
    """Terms nested in one another, on transposed and broadcast operands."""
    if depth == 0:
        return rng.choice([term for terms in TERMS.values() for term in terms])
    a, b = random_term(rng, depth - 1), random_term(rng, rng.randrange(depth))
    axes = rng.choice([(1, 2), (2, 3), (1, 3)])

    def rational(s, x):
        p, q = a(s, x).tanh()[:, :, None, None], b(s, x)[:, None, None]
        return (-s.w[..., None] * p / (2 + s.w**2 * p + s.w**2 + q**2) * q).mean(axes)

    return rng.choice(
        [
            lambda s, x: a(s, b(s, x).add(x).sin() * 0.9),
            lambda s, x: a(s, x).tanh() * b(s, x).T.contiguous().T,
            lambda s, x: (a(s, x)[:, None] * s.w * b(s, x).cos()[..., None]).mean(axes[0]),
            rational,
        ]
    )


@pytest.fixture(scope="module")
def compared():
    """Each family's difference, and the operators that were lowered on the way."""
    used, found = set(), {}

    def noted(name, rule):
        return lambda *args, **kwargs: used.add(name) or rule(*args, **kwargs)

    def compare(family):
        if family not in found:
            with pytest.MonkeyPatch.context() as patch:
                for name, rule in list(operators.OPERATORS.items()):
                    patch.setitem(operators.OPERATORS, name, noted(name, rule))
                found[family] = difference(Composed(TERMS[family]))
        return found[family]

    return compare, used


@pytest.mark.slow
@pytest.mark.parametrize("family", TERMS)
def test_fields_as_physicists_write_them_compile_and_agree(family, compared):
    assert compared[0](family) < 1e-10


@pytest.mark.slow
def test_those_fields_use_every_operator(compared):
    compare, used = compared
    for family in TERMS:
        compare(family)
    # Other names of `view`, which are simplified away before they are lowered.
    aliases = {"alias", "detach", "clone", "lift_fresh_copy", "_unsafe_view"}
    assert set(operators.OPERATORS) - used - aliases == set()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "batch", "method"), [(0, 1, "rk4"), (1, 5, "heun")])
def test_randomly_composed_fields_agree(seed, batch, method):
    system = Composed([random_term(random.Random(seed), 1)], seed)
    assert difference(system, batch, method) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_fields_agree_when_all_their_temporaries_share_memory(seed, monkeypatch):
    monkeypatch.setattr(scratch, "_LARGE", 0)
    assert difference(Composed([random_term(random.Random(seed), 1)], seed)) < 1e-10


class Table(dl.System):
    """One Euler step of length one, from zero, leaves the functions' values in x."""

    functions = (
        *(torch.exp, torch.sin, torch.cos, torch.tanh, torch.sigmoid),
        *(torch.expm1, torch.log, torch.log1p),
        lambda x: torch.atan2(x, x.roll(1777)),
        lambda x: torch.atan2(x, x.flip(0)),
    )

    def __init__(self, points):
        super().__init__(3 * len(self.functions) * len(points))
        self.register_buffer("points", points)

    def forward(self, t, x):
        y = torch.stack([function(self.points) for function in self.functions])
        parts = [y.nan_to_num(0, 0, 0), y.isnan().to(y), y.isinf().to(y)]
        return torch.cat(parts).flatten().expand_as(x)


@pytest.mark.parametrize(("dtype", "largest"), [(torch.float64, 1e8), (torch.float32, 1e6)])
def test_elementary_functions_are_accurate_to_rounding_and_pass_nan_on(dtype, largest):
    info = torch.finfo(dtype)
    edge = math.log(info.max)
    sizes = torch.logspace(-30, math.log10(largest), 2000, dtype=torch.float64)
    sizes = torch.cat([sizes, torch.linspace(0, 40, 2000), torch.arange(100) * math.pi / 2])
    sizes = torch.cat([sizes, torch.tensor([edge - 0.01, edge + 0.01, math.inf, math.nan])])
    system = Table(torch.cat([sizes, -sizes])).to(dtype)
    runs = (dl.simulate(system, dl.Trial(1.0), dl.Solver("euler", 1.0, f)) for f in (True, False))
    found, wanted = (run.states[-1].view(3, len(Table.functions), -1) for run in runs)
    assert found[1:].equal(wanted[1:])
    allowed = 4 * info.eps * wanted[0].abs() + 4 * info.tiny
    allowed[1:3] = 4 * info.eps
    assert ((found[0] - wanted[0]).abs() <= allowed).all()
