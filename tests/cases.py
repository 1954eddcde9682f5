"""The five four-node cases of data/updates.json, which were computed with SciPy alone."""

import json
from pathlib import Path

import pytest
import torch

import dynlearn as dl

REFERENCE = json.loads((Path(__file__).parent / "data" / "updates.json").read_text())
OURS = {"A": "weight", "K": "weight", "W": "weight", "V": "rate", "R": "constant"}
OURS |= {"alpha": "inhibition", "beta": "beta", "leak": "leak"}


def build(name, topology=None, on_edges=lambda matrix: matrix):
    case = REFERENCE[name]
    fixed = case["fixed"]
    tunable = {
        OURS[key]: torch.tensor(v, dtype=torch.float64) for key, v in case["tunable"].items()
    }
    tunable = {key: on_edges(v) if v.ndim > 1 else v for key, v in tunable.items()}
    if name == "lif":
        return dl.LIF(4, topology or dl.Dense(self_loops=True), **tunable)
    if name == "lotka_volterra":
        fixed = {"growth": fixed["r"], "capacity": fixed["K"], "migration": fixed["D"]}
    kind = {
        "linear": dl.Linear,
        "kuramoto": dl.Kuramoto,
        "michaelis_menten": dl.MichaelisMenten,
        "lotka_volterra": dl.LotkaVolterra,
    }[name]
    return kind(4, topology, **tunable, **fixed)


def trial(name, **target):
    return dl.Trial(
        2.0,
        [dl.Force(0, lambda t: 0.3 * (1 + torch.sin(3 * t)))],
        dl.Target(3, lambda t: 0.5 + 0.2 * torch.cos(2 * t), **target),
        start=REFERENCE[name]["x0"],
    )


def expected(name, key):
    return {OURS[k]: torch.tensor(v, dtype=torch.float64) for k, v in REFERENCE[name][key].items()}


def flat(update):
    return torch.cat([update[name].flatten() for name in sorted(update)])


def distance(found, wanted):
    """The norm of the difference of two updates, over the norm of the second."""
    return float((flat(found) - flat(wanted)).norm() / flat(wanted).norm())


def negated(gradient):
    return {name: -value for name, value in gradient.items()}


NAMES = ("linear", "kuramoto", "lif", "michaelis_menten", "lotka_volterra")
FUSED, PLAIN = dl.Solver(dt=0.01, fused=True), dl.Solver(dt=0.01)
# For comparisons that hold at any step, torchdiffeq takes few.
COARSE = dl.Solver(dt=0.2)
BOTH = pytest.mark.parametrize(
    "solver", [COARSE, dl.Solver(dt=0.2, fused=True)], ids=["torchdiffeq", "fused"]
)


def cosine(first, second):
    return float(torch.cosine_similarity(flat(first), flat(second), dim=0))


def member(update, index):
    return {name: value[index] for name, value in update.items()}


def values(system):
    return {name: w.detach().clone() for name, w in system.tunables().items()}


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def learn(optimizer, contrast, max_norm=None):
    optimizer.zero_grad()
    optimizer.accumulate(contrast)
    if max_norm is not None:
        optimizer.clip(max_norm)
    optimizer.step()


class Written(dl.System):
    """A user's system, with the field `function(self, t, x)`, a matrix `w` and a vector `b`."""

    def __init__(self, function, nodes=4, seed=0):
        super().__init__(nodes)
        self.function = function
        self.w = torch.nn.Parameter(uniform(nodes, nodes, seed=seed) - 0.5)
        self.b = torch.nn.Parameter(uniform(nodes, seed=seed + 100))

    def forward(self, t, x):
        return self.function(self, t, x)


def rate_network(self, t, x):
    return torch.tanh(x) @ self.w.T + self.b - x


class ContinuousAdjoint(dl.GradientSupervisor):
    """Eq. 13, integrated by the solver's scheme. The local rules' own flows tend to this."""

    needs = dl.Needs(jacobian=True)
