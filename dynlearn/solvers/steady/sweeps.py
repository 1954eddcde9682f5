"""Jacobi's method for layered systems: each node moves to where its own rate would vanish.

    x_a <- x_a - F_a / (dF_a/dx_a)

A sweep costs a few matrix products, where Newton's method would factorise a matrix for each row.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn.solvers.flow import Iteration
from dynlearn.solvers.steady.equations import Equations, largest
from dynlearn.solvers.steady.newton import GIVEN_UP, SETTLED, kept_if_done
from dynlearn.systems import System

_PATIENCE = 30  # sweeps, in which a step must halve


class Swept(NamedTuple):
    """The state of the sweeps. The last three are columns, with a number for each row."""

    x: Tensor
    disturbance: Tensor
    shortest: Tensor  # the length of the step at the last halving
    waited: Tensor  # sweeps since then
    status: Tensor

    @staticmethod
    def at(x: Tensor) -> "Swept":
        return Swept(x, torch.zeros_like(x), *[x.new_zeros(len(x), 1)] * 3)


@dataclass
class Sweep(Iteration):
    """One sweep. `layers` are sets of coordinates, of which none acts on another of its own set.

    Given a `disturbance`, the linearised sweeps must make it die away before a row has settled. It
    does not at an unstable state, or in a part that floats.
    """

    equations: Equations
    layers: Tensor
    disturbance: Tensor | None

    def jump(self, system: System, y: Swept) -> Swept:
        x, moves = y.x, self.equations.moving > 0
        rate, pull = torch.func.vjp(functools.partial(self.equations, system), x)[:2]
        own: Any = sum(layer * pull(layer.expand_as(x))[0] for layer in self.layers)
        relaxes = largest(torch.ones_like(x).where(moves & ~(own < 0), 0.0)) == 0
        pace = (1 / own).where(moves & (own < 0), 0.0)
        step = -(rate * pace).where(moves, 0.0)

        length, size, eps = largest(step), largest(x + step), torch.finfo(x.dtype).eps
        rounding = length <= eps * size * torch.where(y.waited > 3, 1e3, 8.0)
        left, calm = y.disturbance, rounding
        if self.disturbance is not None:
            restarts = (length > 0.01 * size) | (y.shortest == 0)
            left = self.disturbance.where(restarts, left - pull(left * pace)[0]).where(moves, 0.0)
            calm = rounding & (largest(left) < 1e-3)

        # What is left to wait for is the step, or else the disturbance.
        remaining = (
            torch.maximum(length, 1e3 * eps * size * largest(left)) + torch.finfo(x.dtype).tiny
        )
        halved = (remaining < y.shortest / 2) | (y.shortest == 0)
        sound = relaxes & (length < torch.inf) & (y.waited < _PATIENCE)
        status = torch.where(sound, SETTLED * calm.to(x), GIVEN_UP)
        waited = (y.waited + 1).where(~halved, 0.0)
        new = x + step, left, remaining.where(halved, y.shortest), waited
        old = (was.where(~sound, now) for was, now in zip(y, new, strict=False))
        return kept_if_done(y, Swept(*old, status))  # type: ignore[call-arg]
