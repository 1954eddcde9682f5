"""The five four-node cases of data/updates.json, which were computed with SciPy alone."""

import json
from pathlib import Path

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
