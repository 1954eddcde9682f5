"""A user's own system and supervisor, as they were written for the first release."""

import torch
from torch import Tensor, nn

import dynlearn as dl


class Pendulums(dl.System):
    """d2x_a/dt2 = sum_b spring_ab (x_b - x_a) - gravity sin(x_a) - friction_a dx_a/dt."""

    order = 2

    def __init__(self, nodes: int, gravity: float = 4.0) -> None:
        super().__init__(nodes)
        self.spring = nn.Parameter(0.5 + torch.rand(nodes, nodes))
        self.friction = nn.Parameter(torch.full((nodes,), 1.5))
        self.register_buffer("gravity", torch.tensor(gravity))
        self.constrain("spring", lower=0.0, mask=torch.eye(nodes) == 0, reciprocal=True)
        self.freeze("friction", where=torch.arange(nodes) == 0)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        angle, rate = x.chunk(2, dim=-1)
        torque = angle @ self.spring.T - self.spring.sum(-1) * angle
        return torch.cat([rate, torque - self.gravity * angle.sin() - self.friction * rate], -1)


class Unsteady(dl.Supervisor):
    """Pushes the output against its mean error, with a gain drawn from torch's generator."""

    def __init__(self, eta: float = 0.01) -> None:
        self.eta = eta  # and no super().__init__(), which the release did not ask for

    def contrast(self, system: dl.System, trial: dl.Trial, solver: dl.Solver) -> dl.Contrast:
        free, outputs = dl.simulate(system, trial, solver), trial.target.nodes[0]
        error = free.states[..., outputs] - trial.target.signal(free.times[:, None, None])
        push = dl.Force(outputs, -self.eta * (0.5 + torch.rand(())) * error.mean(0))
        clamped = dl.simulate(system, trial.replace(inputs=[*trial.inputs, push]), solver)
        return dl.local_rule(system, trial, free.states, clamped.states, self.eta, solver)
