"""Random fields in random units, edited between two calls, against a loop written out here.

Odd seeds draw measured data instead, whose true constant is known: see `measured_cases.py`.

`python tests/random_cases.py COUNT [FIRST_SEED]` runs more of them than the tests do.
"""

import collections
import functools
import math
import os
import random
import sys
import types
import warnings

import measured_cases
import numpy as np
import torch
from cases import uniform
from torch.nn import functional

import dynlearn as dl

NODES, STEPS, DT, ETA = 3, 10, 0.05, 1e-4
RAMP = dl.Sampled([0.0, 0.2, 1.0], [0.0, 1.0, -1.0])
SETTINGS = {}


def _energy_force(s, t, x):
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return -torch.autograd.grad((x @ s.w).cosh().sum(), x, create_graph=True)[0]


def _by_column(s, t, x):
    dx = torch.zeros_like(x)
    for k in range(NODES):
        dx[:, k] += s.b[k] * x[:, k - 1]
    return dx


TERMS = {
    "rate": lambda s, t, x: torch.tanh(x) @ s.w.T,
    "phase": lambda s, t, x: (s.w * torch.sin(x[:, None] - x[..., None])).sum(-1),
    "cubic": lambda s, t, x: -s.b * x**3,
    "ring": lambda s, t, x: s.b * (x.roll(1, -1) - x),
    "mean field": lambda s, t, x: s.b * x.mean(-1, keepdim=True),
    "softmax": lambda s, t, x: torch.softmax(x @ s.w, -1),
    "softplus": lambda s, t, x: functional.softplus(x + s.b),
    "hill": lambda s, t, x: x**2 / (s.b.exp() + x**2),
    "einsum": lambda s, t, x: torch.einsum("ab,nb,na->na", s.w, x, x),
    "norm": lambda s, t, x: s.b * x / (1 + x.norm(dim=-1, keepdim=True)),
    "indexed": lambda s, t, x: x[:, [2, 0, 0]] * s.w.diagonal(),
    "modulated": lambda s, t, x: torch.cos(3 * t) * (x @ s.w.T),
    "sampled": lambda s, t, x: RAMP(t)[0] * s.b,
    "cumulative": lambda s, t, x: (s.b * x).cumsum(-1),
    "solve": lambda s, t, x: torch.linalg.solve(3 * torch.eye(NODES) + s.w, x.T).T,
    "energy": _energy_force,
    "by column": _by_column,
}
# Each of these must be refused, unless the result is right all the same.
FAULTS = {
    "mixed rows": lambda s, t, x: s.b * (x.mean() + x.roll(1)),
    "noise": lambda s, t, x: 1e-3 * torch.from_numpy(np.random.randn(NODES)),
    "detached": lambda s, t, x: s.c.detach() * x,
    "number": lambda s, t, x: s.c.item() * x,
    "complex": lambda s, t, x: 1j * x,
}


def _held(holder, key, wrap=float, read=lambda value: value):
    """A way to keep a number in a container, as a function that reads it and one that sets it."""
    return lambda: read(holder[key]), lambda value: holder.__setitem__(key, wrap(value))


def _attribute(owner, name="gain", wrap=float):
    return lambda: getattr(owner, name), lambda value: setattr(owner, name, wrap(value))


def _in_place(system, write, buffer=False, size=1):
    tensor = torch.zeros(size, dtype=torch.float64)
    (system.register_buffer if buffer else functools.partial(setattr, system))("gain", tensor)
    return lambda: system.gain[-1], lambda value: write(system.gain, value)


def _closure(system):
    gain = 0.0

    def write(value):
        nonlocal gain
        gain = value

    return lambda: gain, write


def _submodule(system):
    system.part = torch.nn.Module()
    return _attribute(system.part)


def _tensor(value):
    return torch.tensor(value, dtype=torch.float64)


ROUTES = {
    "attribute": _attribute,
    "class attribute": lambda s: _attribute(type(s)),
    "submodule": _submodule,
    "other object": lambda s: _attribute(types.SimpleNamespace()),
    "new tensor": lambda s: _attribute(s, wrap=_tensor),
    "global": lambda s: _held(SETTINGS, "gain"),
    "list": lambda s: _held([0.0], 0),
    "array": lambda s: _held(np.zeros(3), 1),
    "array as tensor": lambda s: _held(np.zeros(1), slice(None), read=torch.from_numpy),
    "environment": lambda s: _held(os.environ, "RANDOM_CASE_GAIN", repr, float),
    "function": lambda s: _held({}, 0, lambda value: lambda: value, lambda f: f()),
    "closure": _closure,
    "buffer": lambda s: _in_place(s, torch.Tensor.fill_, buffer=True),
    "through data": lambda s: _in_place(s, lambda w, value: w.data.fill_(value), size=5000),
    "through numpy": lambda s: _in_place(s, lambda w, value: w.numpy().fill(value)),
}
EDITS = {
    "gain": lambda case: case.write(0.9),
    "term": lambda case: case.terms.__setitem__(0, TERMS["cubic"]),
    "parameter": lambda case: case.system.w.data.mul_(-0.7),
    "new parameter": lambda case: setattr(case.system, "b", torch.nn.Parameter(uniform(NODES))),
    "state dict": lambda case: case.system.load_state_dict({"w": uniform(NODES, NODES)}, False),
    "input": lambda case: setattr(case, "amplitude", -0.8),
    "cost": lambda case: setattr(case, "stiffness", 2.5),
}
SUPERVISORS = "forward", "forward", "gradient", "trace", "exact"


class Case:
    """dx/dt = f(t, x) in plain units, and a system with the same physics in other ones."""

    def __init__(self, seed):
        choose = random.Random(seed)
        self.names = choose.sample(sorted(TERMS), choose.randint(1, 3))
        self.names += choose.sample(sorted(FAULTS), choose.random() < 0.1)
        self.terms = [{**TERMS, **FAULTS}[name] for name in self.names]
        self.time, self.size = 10 ** choose.uniform(-9, 6), 10 ** choose.uniform(-9, 9)
        self.route = choose.choice(sorted(ROUTES))
        self.edit = choose.choice(["gain"] * len(EDITS) + sorted(EDITS))
        self.supervisor, self.holds = choose.choice(SUPERVISORS), choose.random() < 0.5
        self.start = uniform(choose.choice([1, 2]), NODES, seed=seed) - 0.3
        self.amplitude, self.stiffness = 1.0, 1.0

        class Rescaled(dl.System):
            def forward(system, t, x):
                return self.field(system, t / self.time, x / self.size) * (self.size / self.time)

        self.system = system = Rescaled(NODES)
        system.w = torch.nn.Parameter(uniform(NODES, NODES, seed=seed + 1) - 0.5)
        system.b = torch.nn.Parameter(uniform(NODES, seed=seed + 2))
        system.c = torch.nn.Parameter(_tensor(0.5))
        self.read, self.write = ROUTES[self.route](system)
        self.write(0.5)
        time, size = self.time, self.size
        port, unit = (dl.Hold, size) if self.holds else (dl.Force, size / time)
        self.trial = dl.Trial(
            STEPS * DT * time,
            [port(0, lambda t: unit * self.amplitude * torch.sin(3 * t / time))],
            dl.Target(2, size, cost=lambda x, wanted: self.stiffness * (x - wanted) ** 2 / 2),
            start=size * self.start,
        )

    def __repr__(self):
        units = f"time {self.time:.1e}, size {self.size:.1e}"
        return f"{self.names}, {self.route}, {self.edit}, {self.supervisor}, {units}"

    def field(self, s, t, x):
        return self.read() * sum(term(s, t, x) for term in self.terms) - x

    def runs(self, s, eta=0.0):
        """Heun's method on each row alone: the free run, and the one that is nudged."""

        def held(t, x):
            first = self.amplitude * torch.sin(3 * t).expand(len(x), 1)
            return torch.cat([first, x[:, 1:]], 1) if self.holds else x

        def rate(t, x):
            x, force = held(t, x), torch.zeros_like(x)
            force[:, 0] = self.amplitude * torch.sin(3 * t)
            force[len(self.start) :, 2] = -eta * self.stiffness * (x[: len(self.start), 2] - 1)
            return torch.cat([self.field(s, t, row[None]) for row in x]).detach() + force

        times = DT * torch.arange(STEPS + 1, dtype=torch.float64)
        states = [held(times[0], self.start.repeat(2, 1))]
        for t in times[:-1]:
            slope = rate(t, x := states[-1])
            states.append(held(t + DT, x + DT / 2 * (slope + rate(t + DT, x + DT * slope))))
        return times, *torch.stack(states).chunk(2, 1)

    def cost(self, s):
        error = self.runs(s)[1][..., 2] - 1
        return float(torch.trapezoid(self.stiffness * error**2 / 2, dx=DT, dim=0).mean())

    def slope(self, along):
        """dC/dw along a direction, by a central difference."""
        costs = [self.cost(self.moved(along, step)) for step in (1e-5, -1e-5)]
        return (costs[0] - costs[1]) / 2e-5

    def moved(self, along, step):
        tunables = self.system.tunables().items()
        return types.SimpleNamespace(**{n: w.detach() + step * along[n] for n, w in tunables})

    def forward_rule(self, along):
        """The paper's rule along a direction, with dF/dw by a central difference."""
        times, free, clamped = self.runs(self.system, ETA)
        above, below = (
            torch.stack([self.field(s, t, x) for t, x in zip(times, free, strict=True)])
            for s in (self.moved(along, 1e-5), self.moved(along, -1e-5))
        )
        integrand = ((clamped - free) / ETA * (above - below) / 2e-5).sum(-1).mean(-1)
        return float(torch.trapezoid(integrand.detach(), dx=DT))

    def found(self, fused):
        """The cost and the update, brought back to plain units."""
        solver = dl.Solver("heun", DT * self.time, fused)
        if self.supervisor == "exact":
            cost = dl.simulate(self.system, self.trial, solver).cost
            update = {n: -g for n, g in dl.exact_gradient(self.system, self.trial, solver).items()}
        else:
            contrast = {
                "forward": dl.ForwardSupervisor(ETA / self.time),
                "gradient": dl.GradientSupervisor(),
                "trace": dl.TraceSupervisor(),
            }[self.supervisor](self.system, self.trial, solver)
            cost, update = contrast.cost, contrast.update
        unit = self.time * self.size**2
        return float(cost) / unit, {name: w / unit for name, w in update.items()}

    def disagreement(self):
        (cost, update), (plain_cost, plain) = self.found(True), self.found(False)
        along = {name: uniform(*w.shape, seed=7) - 0.3 for name, w in update.items()}
        size = math.hypot(*(float(w.norm()) for w in plain.values())) + 1e-6
        ours = sum(float((update[name] * along[name]).sum()) for name in update)
        errors = {
            "torchdiffeq's cost": (abs(cost / plain_cost - 1), 1e-9),
            "torchdiffeq's update": (
                max(float((update[name] - plain[name]).norm()) for name in update) / size,
                1e-6,
            ),
            "the loop's cost": (abs(cost / self.cost(self.system) - 1), 1e-9),
        }
        if self.supervisor == "forward":
            errors["the loop's rule"] = abs(ours - self.forward_rule(along)) / size, 1e-4
        elif self.supervisor != "trace":
            errors["finite differences"] = abs(ours + self.slope(along)) / size, 1e-4
        wrong = [f"{k} by {error:.2g}" for k, (error, most) in errors.items() if not error <= most]
        return ", ".join(wrong)


def outcome(seed):
    """`agrees`, `refused` for a faulty field or faulty data, or what went wrong."""
    if seed % 2:
        return measured_cases.outcome(seed)
    case = Case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dl.FallbackWarning)
        try:
            if wrong := case.disagreement():
                return f"{case}: differs from {wrong}"
            EDITS[case.edit](case)
            wrong = case.disagreement()
        except dl.DynlearnError as error:
            return "refused" if case.names[-1] in FAULTS else f"{case}: {error}"
    return f"{case}: after the edit, differs from {wrong}" if wrong else "agrees"


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    tally = collections.Counter()
    for seed in range(first, first + count):
        result = outcome(seed)
        tally[result if result in ("agrees", "refused") else "wrong"] += 1
        if result not in ("agrees", "refused") or tally.total() % 100 == 0:
            print(seed, result, dict(tally), flush=True)
    print(dict(tally))
    sys.exit(bool(tally["wrong"]))
