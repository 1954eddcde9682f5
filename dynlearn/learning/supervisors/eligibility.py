"""The trace supervisor's update, forward in time.

    de_ai/dt = J_aa e_ai + dF_a/dw_i                 for each node a that parameter i touches
    dz_oi/dt = J_oo z_oi + sum_a J_oa e_ai           for each output o, over the other nodes a
    dw_i     = -alpha integral sum_o dc/dx_o (e_oi + z_oi) dt

Nothing of the past is kept but the traces e and z.
"""

import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn._limits import require_memory
from dynlearn.learning.neighbourhood import Neighbourhood
from dynlearn.learning.rule import penalty
from dynlearn.learning.staging import Stage
from dynlearn.solvers.problem import Flow, Values
from dynlearn.systems import System
from dynlearn.systems.system import reference_tensor
from dynlearn.tracing.wiring import Probe, colour


def incidence(system: System) -> dict[str, Tensor]:
    """The (node, parameter) pairs with a non-zero dF_a/dw_i, and how to get those derivatives.

    Nodes that share no entry of a parameter get one colour, and one product serves them all.
    """
    total = sum(w.numel() for w in system.tunables().values())
    require_memory("Finding the traces", 10 * system.nodes * total, "use online=False")
    probe = Probe(system, thorough=True)
    found = [probe.reaching(probe.coordinates(node))[0] for node in torch.arange(system.nodes)]
    constants, nodes, entries, offset = {}, [], [], 0
    for name, w in system.tunables().items():
        touches = torch.stack([each[name].flatten() for each in found])
        if (constraint := system.constraints.get(name)) is not None and constraint.mask is not None:
            touches &= constraint.mask.flatten()
        node, entry = touches.nonzero().T
        colours = colour((touches.float() @ touches.float().T > 0).cpu()).to(node.device)
        sets = torch.nn.functional.one_hot(colours).T.contiguous()
        constants[f"sets.{name}"] = sets.to(reference_tensor(system).dtype)
        constants[f"pick.{name}"] = colours[node] * w.numel() + entry
        nodes.append(node)
        entries.append(entry + offset)
        offset += w.numel()
    return {**constants, "trace.node": torch.cat(nodes), "trace.entry": torch.cat(entries)}


class EligibilityFlow(Flow):
    """Each row of the state holds x, then e, then z, for one item of the batch."""

    records = False

    def __init__(self, system: System, laid_out: Stage, near: Neighbourhood) -> None:
        assert near.incidence is not None
        self.system, self.stage, self.near = system, laid_out, near
        self.key = laid_out.key(type(self), near.key)
        sizes = {name: w.numel() for name, w in system.tunables().items()}
        self.names, self.parameters = list(sizes), sum(sizes.values())
        outputs = laid_out.constants["outputs"].shape[-1]
        self.shapes = (
            (system.order, len(near.incidence["trace.node"])),
            (outputs, system.order, self.parameters),
        )
        self.sizes = [system.order * system.nodes, *(torch.Size(s).numel() for s in self.shapes)]

    def start(self) -> Tensor:
        size = 100 * self.stage.batch * sum(self.sizes)
        require_memory("The eligibility traces", size, "use online=False, or a smaller batch")
        return torch.nn.functional.pad(self.stage.start, (0, sum(self.sizes[1:])))

    def field(self, y: Tensor, u: Values) -> Tensor:
        system, stage, node = self.system, self.stage, u["trace.node"]
        x, e, z = self._parts(y, u)
        dx = stage.velocity(system, x, u)
        x = stage.measured(system, x, u)
        decay = self.near.decay(system, x, u)
        unheld = stage.unheld(torch.ones_like(x), u)[:, None, : system.nodes]
        source = torch.vmap(lambda x: self._derivatives(x, u))(x) * unheld[..., node]
        de = (decay[..., node] * e[:, None]).sum(2) + source
        outputs = u["outputs"].expand(len(x), -1)
        at_outputs = decay.gather(-1, outputs[:, None, None].expand(*decay.shape[:-1], -1))
        dz = (at_outputs.movedim(-1, 1)[..., None] * z[:, :, None]).sum(3)
        passed = (self._hops(x, u)[..., node] * e[:, None, None]).sum(3)
        dz = dz.scatter_add(-1, u["trace.entry"].expand_as(passed), passed)
        return torch.cat([dx, de.flatten(1), dz.flatten(1)], dim=1)

    def cost(self, y: Tensor, u: Values) -> Tensor:
        return self.stage.cost(self.stage.measured(self.system, self._parts(y, u)[0], u), u)

    def action(self, y: Tensor, u: Values) -> Tensor:
        system, stage = self.system, self.stage
        x, e, z = self._parts(y, u)
        x = stage.measured(system, x, u)
        error = stage.error(x, u)
        on_nodes = x.new_zeros(len(x), system.nodes).scatter(
            1, u["outputs"].expand_as(error), error
        )
        direct = (on_nodes[:, u["trace.node"]] * e[:, 0]).sum(0)
        slope = (error[..., None] * z[:, :, 0]).sum((0, 1)).scatter_add(0, u["trace.entry"], direct)
        w = torch.cat([value.flatten() for value in self._tunables().values()])
        return -u["measure"] / stage.batch * (slope * w).sum() + penalty(system, stage, x, u)

    def _parts(self, y: Tensor, u: Values) -> tuple[Tensor, Tensor, Tensor]:
        x, e, z = y.split(self.sizes, dim=1)
        return self.stage.hold(x, u), e.unflatten(1, self.shapes[0]), z.unflatten(1, self.shapes[1])

    def _tunables(self) -> dict[str, Tensor]:
        tunables = self.system.tunables()
        return {name: tunables[name] for name in self.names}

    def _derivatives(self, x: Tensor, u: Values) -> Tensor:
        """dF_a/dw_i of one item, for each trace: (coordinate of F, traces)."""
        system, columns = self.system, []
        rows = torch.eye(system.order, dtype=x.dtype, device=x.device)
        for name, w in self._tunables().items():
            if not len(u[f"pick.{name}"]):  # the field does not read this parameter
                continue

            def field(w: Tensor, name: str = name) -> Tensor:
                return call_with(system, {name: w}, system, u["t"], x[None])

            cotangents = (rows[:, None, :, None] * u[f"sets.{name}"][:, None]).flatten(2)
            (pulled,) = torch.vmap(torch.func.vjp(field, w)[1])(cotangents.flatten(0, 1)[:, None])
            columns.append(pulled.reshape(system.order, -1)[:, u[f"pick.{name}"]])
        return torch.cat(columns, dim=1) if columns else x.new_zeros(system.order, 0)

    def _hops(self, x: Tensor, u: Values) -> Tensor:
        """J_oa for nodes a that are no outputs: (batch, o, coordinate of o, of a, nodes)."""
        system = self.system
        coordinates = torch.arange(x.shape[-1], device=x.device)
        offsets = system.nodes * torch.arange(system.order, device=x.device)
        wanted = (u["outputs"].expand(len(x), -1)[..., None] + offsets).flatten(1)
        cotangents = (wanted.T[..., None] == coordinates).to(x.dtype)
        rows = torch.vmap(self.near.hop(system, x, u))(cotangents)
        rows = (rows * (1 - self.near.is_output(system, x, u))).movedim(0, 1)
        return rows.reshape(len(x), -1, system.order, system.order, system.nodes)
