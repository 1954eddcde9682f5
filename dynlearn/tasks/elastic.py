"""Allostery in a spring network at rest: a stretch at one place makes a stretch at another."""

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.readouts import Reading
from dynlearn.systems import SpringNetwork, System
from dynlearn.tasks.task import Runner, Task
from dynlearn.trial import Hold, SteadyTrial, Target, Trial

_AXES = ("x", "y", "x", "y")


class ElasticAllostery(Task):
    """Stretching one pair of masses should stretch a distant pair, in a `SpringNetwork` at rest.

    The source pair is held apart along the line between them, which also keeps the network from
    drifting or turning. Metric: `error`, that of the target pair's stretch over the wanted one.

    Args:
        source: The two masses that are pulled apart. By default they lie on the left edge.
        target: The two masses that should move apart. By default they lie on the right edge.
        strain: The source pair's stretch, as a share of its length.
        gain: The target's stretch over the source's. A negative one asks for a contraction.
        seed: Not used; the task draws nothing.
    """

    def __init__(
        self,
        source: tuple[int, int] | None = None,
        target: tuple[int, int] | None = None,
        strain: float = 0.01,
        gain: float = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        require_positive("strain", strain)
        self.source, self.target, self.strain, self.gain = source, target, strain, gain

    def bind(self, system: System, run: Runner) -> None:
        super().bind(system, run)
        if not isinstance(system, SpringNetwork) or system.positions.shape[1] != 2:
            raise InputError("ElasticAllostery needs a SpringNetwork in a plane; give it one.")
        self.source = self.source or _pair_on_edge(system, -1)
        self.target = self.target or _pair_on_edge(system, 1)
        if len({*self.source, *self.target} & {*range(system.nodes)}) < 4:
            raise InputError("The source and the target need four different masses of the system.")
        points = system.positions.detach().cpu().double()
        pulled, read = (points[b] - points[a] for a, b in (self.source, self.target))
        apart = self.strain / 2 * torch.cat([-pulled, pulled])
        hold = Hold([node for node in self.source for _ in "xy"], apart, variable=_AXES)
        wanted = self.gain * self.strain * float(pulled.norm())
        nodes = [node for node in self.target for _ in "xy"]
        self._trial = SteadyTrial(
            [hold], Target(nodes, wanted, variable=_AXES, cost=_Stretch(*read.tolist()))
        )

    def trial(self, step: int) -> Trial:
        self.last_node()  # which says if the task is not bound
        return self._trial


class _Stretch(Reading):
    """How much farther apart two masses are than at rest, where (dx, dy) lies between them."""

    def __init__(self, dx: float, dy: float) -> None:
        self.dx, self.dy = dx, dy

    def read(self, t: Tensor, output: Tensor) -> Tensor:
        x, y = (output[:, 2:] - output[:, :2]).split(1, -1)
        return ((self.dx + x) ** 2 + (self.dy + y) ** 2).sqrt() - (self.dx**2 + self.dy**2) ** 0.5


def _pair_on_edge(system: SpringNetwork, side: int) -> tuple[int, int]:
    """The outermost masses above and below the middle of one side. No spring joins the two."""
    x, y = (system.positions - system.positions.mean(0)).T
    source, target, _ = system.graph.edges()
    spacing = (system.positions[source] - system.positions[target]).norm(dim=1).median()
    upper = int((side * x - 2 * (y - spacing).abs()).argmax())
    nearness = side * x - 2 * (y - y[upper] + 2 * spacing).abs()
    nearness[[upper, *target[source == upper].tolist()]] = -torch.inf
    return int(nearness.argmax()), upper
