"""The trace supervisor's update, forward in time.

    de_ai/dt = J_aa e_ai + dF_a/dw_i                 for each node a that parameter i touches
    dz_oi/dt = J_oo z_oi + sum_a J_oa e_ai           for each output o, over the other nodes a
    dw_i     = -alpha integral sum_o dc/dx_o (e_oi + z_oi) dt

Nothing of the past is kept but the traces e and z.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.learning.drive import Drive
from dynlearn.learning.jacobian import LocalJacobian
from dynlearn.solvers.flow import Flow
from dynlearn.systems import System


class Traces(NamedTuple):
    x: Tensor  # (batch, coordinates)
    e: Tensor  # (batch, variables, pairs of a node and a parameter)
    z: Tensor  # (batch, outputs, variables, parameters)


@dataclass
class EligibilityFlow(Flow):
    drive: Drive
    local: LocalJacobian
    names: tuple[str, ...]  # of the tunables
    records: bool = False

    def start(self, system: System, x: Tensor) -> Traces:
        count, parameters = (
            self.drive.layout.count,
            sum(map(torch.numel, system.tunables().values())),
        )
        e = torch.Size([len(x), count, len(self.local.pairs[0])])
        z = torch.Size([len(x), self.drive.outputs.shape[-1], count, parameters])
        size = 100 * (e.numel() + z.numel())
        require_memory("The eligibility traces", size, "use online=False, or a smaller batch")
        return Traces(x, x.new_zeros(e), x.new_zeros(z))

    def carried(self, y: Traces) -> dict[str, Any]:
        """What a continuous run keeps between stretches, with the pair that each trace is for."""
        return {"x": y.x, "e": y.e, "z": y.z, "pairs": self._pair_numbers()}

    def resumed(self, system: System, x: Tensor, carried: dict[str, Any] | None) -> Traces:
        """A cut edge takes its pairs with it. The other traces go on."""
        empty, pairs = self.start(system, x), self._pair_numbers()
        if carried is None or carried["z"].shape != empty.z.shape:
            return empty
        if carried["pairs"].equal(pairs):
            return Traces(carried["x"], carried["e"], carried["z"])
        before, order = carried["pairs"].sort()
        remains = torch.isin(pairs, before)
        empty.e[..., remains] = carried["e"][..., order[torch.searchsorted(before, pairs[remains])]]
        return Traces(carried["x"], empty.e, carried["z"])

    def _pair_numbers(self) -> Tensor:
        node, entry = self.local.pairs
        return entry * self.drive.layout.nodes + node

    def field(self, system: System, y: Traces) -> Traces:
        drive, (node, entry) = self.drive, self.local.pairs
        x, (count, nodes) = drive.hold(y.x), (drive.layout.count, drive.layout.nodes)
        dx, x = drive.rate(system, x), drive.measured(x)
        unheld = drive.unheld(torch.ones_like(x)).unflatten(-1, (count, nodes))
        decay = self.local.decay(system, drive.t, x) * unheld[:, :, None]
        source = self.local.sources(system, drive.t, x) * unheld[..., node]
        de = (decay[..., node] * y.e[:, None]).sum(2) + source
        outputs = self._outputs(x)[0]
        at_outputs = decay.gather(-1, outputs[:, None, None].expand(*decay.shape[:-1], -1))
        dz = (at_outputs.movedim(-1, 1)[..., None] * y.z[:, :, None]).sum(3)
        passed = (self._hops(system, x)[..., node] * y.e[:, None, None]).sum(3)
        return Traces(dx, de, dz.scatter_add(-1, entry.expand_as(passed), passed))

    def record(self, system: System, y: Traces) -> Tensor | None:
        return self.drive.measured(self.drive.hold(y.x)) if self.records else None

    def cost(self, system: System, y: Traces) -> Tensor:
        return self.drive.cost(self.drive.measured(self.drive.hold(y.x)))

    def rule_potential(self, system: System, y: Traces) -> Tensor:
        drive, (node, entry) = self.drive, self.local.pairs
        x = drive.measured(drive.hold(y.x))
        error = drive.error(x)
        on_state = drive.add(torch.zeros_like(x), drive.outputs, error)
        direct = (on_state.unflatten(-1, (-1, drive.layout.nodes))[..., node] * y.e).sum((0, 1))
        passed = ((error[..., None] * self._outputs(x)[1])[..., None] * y.z).sum((0, 1, 2))
        slope = passed.scatter_add(0, entry, direct).detach()
        w = torch.cat([system.tunables()[name].flatten() for name in self.names])
        share = drive.cost_weight / drive.batch
        return -share * (slope * w).sum() - drive.penalty(system, x)

    def _outputs(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each output's node, and a one on its variable: (batch, outputs, variables)."""
        layout, outputs = self.drive.layout, self.drive.outputs.expand(len(x), -1)
        variables = torch.arange(layout.count, device=x.device)
        return outputs % layout.nodes, ((outputs // layout.nodes)[..., None] == variables).to(x)

    def _hops(self, system: System, x: Tensor) -> Tensor:
        """J_oa for nodes a that are no outputs: (batch, o, variable of o, of a, nodes)."""
        drive, count, nodes = self.drive, self.drive.layout.count, self.drive.layout.nodes
        offsets = nodes * torch.arange(count, device=x.device)
        wanted = (self._outputs(x)[0][..., None] + offsets).flatten(1)
        cotangents = (wanted.T[..., None] == torch.arange(x.shape[-1], device=x.device)).to(x)
        rows = torch.vmap(self.local.hop(system, drive.t, x))(drive.unheld(cotangents))
        rows = (rows * (1 - drive.on_output_nodes(x))).movedim(0, 1)
        return rows.reshape(len(x), -1, count, count, nodes)
