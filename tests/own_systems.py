"""Small systems as a user would write them, for the tests of fit, save, check and compare."""

import functools

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import nn

import dynlearn as dl

SOLVER = dl.Solver("rk4", 0.1, fused=True)
TRIAL = dl.Trial(6.0, [dl.Force(0, dl.Sine(3.0))], dl.Target(2, dl.Sine(0.3, phase=-0.8)))


def network(seed=0):
    return dl.Linear(3, seed=seed)


def reused_network(role="trained"):
    """`network()`, but always the same object for a role, so that its updates are traced once."""
    system = _network_for(role)
    system.load_state_dict(network().state_dict())
    return system


@functools.cache
def _network_for(role):
    return network()


def values(system):
    return torch.cat([w.detach().flatten() for w in system.parameters()])


class Beam(dl.System):
    """A mass on a spring, in SI units unless `mass` says otherwise."""

    order = 2

    def __init__(self, stiffness=60.0, damping=3e-3, mass=1e-6):
        super().__init__(1)
        self.stiffness = nn.Parameter(torch.tensor(stiffness, dtype=torch.float64))
        self.damping = nn.Parameter(torch.tensor(damping, dtype=torch.float64))
        self.mass = mass

    def forward(self, t, x):
        force = -self.stiffness * x[:, 0] - self.damping * x[:, 1]
        return torch.stack([x[:, 1], force / self.mass], -1)


def ring_down(stiffness=100.0, damping=2e-3):
    """From SciPy: a beam that is let go at a micrometre."""
    times = np.linspace(0, 2e-3, 101)

    def field(t, y):
        return [y[1], -(stiffness * y[0] + damping * y[1]) / 1e-6]

    x = solve_ivp(field, (0, 2e-3), [1e-6, 0], t_eval=times, rtol=1e-10, atol=1e-16).y[0]
    return dl.Trial(2e-3, target=dl.Target(0, dl.Sampled(times, x)), start={"x": 1e-6})


class Decay(dl.System):
    """dx/dt = level - rate x."""

    def __init__(self, rate=1.0, level=0.0):
        super().__init__(1)
        self.rate = nn.Parameter(torch.tensor(rate, dtype=torch.float64))
        self.level = nn.Parameter(torch.tensor(level, dtype=torch.float64))

    def forward(self, t, x):
        return self.level - self.rate * x
