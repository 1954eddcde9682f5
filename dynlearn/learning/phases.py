"""Costs on relative phases and on frequencies, for oscillators that have no clock."""

from typing import Any

import torch
from torch import Tensor

from dynlearn.costs import PhaseError
from dynlearn.errors import InputError
from dynlearn.readouts import Reading
from dynlearn.systems.imperfections import imperfections_of, physical_field
from dynlearn.systems.state import Layout


class RelativePhaseError(Reading):
    """A cost on the phases of oscillators relative to each other, which needs no clock.

        c = 1 - cos(phase_a - phase_first - target_a)

    The first of the target's nodes is the reference. A node with one variable is its own phase.
    With more, the phase is the angle of the first two variables about `centre`.

    Args:
        centre: A point inside the oscillators' cycle.
    """

    whole_nodes = True
    cost = PhaseError()

    def __init__(self, centre: tuple[float, float] = (0.0, 0.0)) -> None:
        self.centre = tuple(centre)

    def read(self, t: Tensor, output: Tensor) -> Tensor:
        x, *others = _present(self, output)
        phase = torch.atan2(others[0] - self.centre[1], x - self.centre[0]) if others else x
        return (phase - phase[:, :1]) % (2 * torch.pi)


class FrequencyError(Reading):
    """A cost on the frequencies of oscillators.

        c = (omega_a - target_a)² / 2

    `omega_a` is the rate of a node's phase at each moment, with the phase defined as for
    `RelativePhaseError`. It comes from the system's `forward`, without the trial's forces. That
    needs the whole state, so the target must be on all nodes; a `weight` of zero leaves one out.

    Args:
        centre: For nodes with several variables, a point inside their cycle.
    """

    whole_nodes = reads_system = True

    def __init__(self, centre: tuple[float, float] = (0.0, 0.0)) -> None:
        self.centre = tuple(centre)

    def bound(self, system: Any, nodes: Tensor) -> Reading:
        if nodes.shape[-1] != system.nodes or (nodes.diff() != 1).any():
            raise InputError(
                "A frequency depends on the whole state, so give the target every node, in order; "
                "a weight of zero leaves one out."
            )
        return super().bound(system, nodes)

    def read(self, t: Tensor, output: Tensor) -> Tensor:
        rate = self.system(t, output)
        if imperfections_of(self.system):  # the device is read, and the model differentiated
            rate = rate + (physical_field(self.system, t, output) - rate).detach()
        (x, *others), (dx, *rates) = _present(self, output), _present(self, rate)
        if not others:
            return dx
        x, y = x - self.centre[0], others[0] - self.centre[1]
        return (x * rates[0] - y * dx) / (x**2 + y**2)


def _present(cost: Reading, output: Tensor) -> tuple[Tensor, ...]:
    """The outputs, a variable at a time, without those of a delay line."""
    count = None if cost.system is None else len(Layout.of(cost.system).present)
    return output.split(cost.nodes, -1)[:count]
