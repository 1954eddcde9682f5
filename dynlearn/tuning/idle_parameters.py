"""The part of `check` that finds the parameters which get no update, and says why."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from dynlearn._functional import call_with
from dynlearn.compiler.tracing.private import nested_autograd
from dynlearn.compiler.tracing.wiring import Probe
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor
from dynlearn.trial import Hold, Trial
from dynlearn.tuning.findings import Finding, shown_name


def check_idle_parameters(
    system: System, trial: Trial, update: Mapping[str, Tensor], descent: Mapping[str, Tensor] | None
) -> Iterator[Finding]:
    """Count the entries that an update leaves alone, each under the first reason that fits.

    `descent` is -dC/dw, or None if the gradient overflows.
    """
    probe = Probe(system)
    nodes = torch.arange(system.nodes)
    held = [Layout.of(system).nodes_of(port)[0] for port in trial.inputs if isinstance(port, Hold)]
    loose = nodes[~torch.isin(nodes, torch.cat(held))] if held else nodes
    acts, acts_on_loose = (probe.reaching(probe.coordinates(each))[0] for each in (nodes, loose))
    acts_now, moving = _entries_in_field(system), False
    for name, w in system.named_parameters():
        if name not in update:
            yield Finding("note", "no update", f"{shown_name(name)} is frozen.")
            continue
        idle, constraint = update[name] == 0, system.constraints.get(name)
        nothing, everything = torch.zeros_like(idle), torch.ones_like(idle)
        fixed = nothing if constraint is None or constraint.mask is None else ~constraint.mask
        pinned = nothing if constraint is None else ~constraint.can_move(w.detach(), update[name])
        moving |= bool((~idle & ~pinned).any())
        reasons = [
            ("note", "are frozen, or belong to no edge", fixed & (w != 0)),
            (None, "are no edges", fixed),
            ("note", "press against a bound", pinned),
            (None, "are on no input", everything & (name == "interface.gain")),
            ("warning", "do not enter the field", ~acts[name]),
            ("note", "act only on held nodes", ~acts_on_loose[name]),
            (
                "warning",
                "are out of the supervisor's reach, though the cost depends on them",
                nothing if descent is None else descent[name] != 0,
            ),
            ("note", "have no effect while other parameters are zero", ~acts_now[name]),
            (
                "warning",
                "do not affect the cost on this trial: their nodes are silent or cut off",
                everything,
            ),
        ]
        left = idle | pinned
        for level, reason, where in reasons:
            if (count := int((left & where).sum())) and level:
                text = f"{count} of {shown_name(name)}'s {w.numel()} entries {reason}."
                yield Finding(level, "no update", text)
            left &= ~where
    if moving:
        text = "Every parameter gets one, unless a line above says otherwise."
    else:
        text = "No parameter gets one; check the inputs, target and wiring."
    yield Finding("ok" if moving else "FAIL", "update", text)


def _entries_in_field(system: System) -> dict[str, Tensor]:
    """Find the entries that enter the field at the present parameters, for some state."""
    generator, width = torch.Generator().manual_seed(0), Layout.of(system).width
    x, push = (0.25 + torch.rand(2, 4, width, generator=generator)).to(reference_tensor(system))
    tunables = {name: w.detach() for name, w in system.tunables().items()}
    with nested_autograd():
        pull = torch.func.vjp(lambda w: call_with(system, w, system, x[0, 0], x), tunables)[1]
    return {name: dw != 0 for name, dw in pull(push)[0].items()}
