"""For each entry of a system's tensors: the nodes whose state it meets, and those that it drives.

Each node sends a signal through the traced field, in which every operator passes on the sum of what
it gets. One signal for each bit of the nodes' numbers then spells the numbers at every entry at
once, so N nodes take log N passes.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn._functional import call_with, tensors_of
from dynlearn.compiler.tracing.graph import Step, in_order, is_pointwise
from dynlearn.compiler.tracing.private import nested_autograd
from dynlearn.compiler.tracing.structure import WIRES, apply, traced_field
from dynlearn.systems import System
from dynlearn.systems.logarithms import as_stored, plain_name
from dynlearn.systems.state import Layout
from dynlearn.systems.system import reference_tensor

NONE, MANY = -1, -2  # in place of a node's number
_PRODUCTS = {"mul", "mm", "bmm", "convolution"}
Signals = dict[Step, Any]
# From each node's signal to what arrives at each entry: from the state, and back from dx/dt.
Passes = Callable[[Tensor], tuple[list[Tensor], list[Tensor]]]


class Reach(NamedTuple):
    """What the field does with one tensor.

    Attributes:
        reads: For each entry, the nodes whose state it first meets, as (2, entries). One node is
            listed twice, and more than two are `MANY`.
        drives: Likewise, the nodes whose dx/dt depends on it.
        factor: Whether the tensor multiplies that state, so that a zero in it passes nothing on.
        after: The tensors that the state has met before this one.
    """

    reads: Tensor
    drives: Tensor
    factor: bool = True
    after: frozenset[str] = frozenset()


def reaches(system: System, generic: list[str], fixed: list[str], probe: bool) -> dict[str, Reach]:
    """Follow some tensors through the field.

    Args:
        system: The system.
        generic: Tensors whose values must not matter, since a zero may yet learn.
        fixed: Tensors that keep their values, so that a zero in one is no path.
        probe: Whether a field that cannot be traced is probed, which takes a pass for each node.
    """
    like, random = reference_tensor(system), torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return (0.25 + 0.5 * torch.rand(shape, generator=random, dtype=torch.float64)).to(like)

    names = generic + fixed
    with torch.inference_mode(False), torch.enable_grad(), nested_autograd(), same_random_state():
        tensors = {name: value.detach() for name, value in tensors_of(system).items()}
        tensors |= as_stored(system, {n: draw(*system._tensor(n).shape) for n in generic})
        t, x = draw(), draw(2, Layout.of(system).width)
        try:
            field = _Traced(system, tensors, names, t, x)
            found = _spelled(field.passes, system.nodes, like.device)
            return {n: Reach(*pair, *field.role(n)) for n, pair in zip(names, found, strict=True)}
        except Exception:  # whatever a user's forward raises under a trace
            if not probe:
                return {}
        try:
            found = _spelled(_probed(system, tensors, names, t, x), system.nodes, like.device)
        except Exception:  # a black box has no derivatives, and so shows no edges
            return {}
        return {name: Reach(*pair) for name, pair in zip(names, found, strict=True)}


class _Traced:
    """The field's trace, as wires that carry signals."""

    def __init__(
        self, system: System, tensors: dict[str, Tensor], names: list[str], t: Tensor, x: Tensor
    ) -> None:
        self.system, self.tensors, self.names = system, tensors, names
        self.result = traced_field(system, tensors, t, x)
        self.steps, self.x = in_order([self.result]), x
        self.keys = ["/t", "/x", *tensors]
        self.inputs = {self.keys[s.args[0]]: s for s in self.steps if s.name == "input"}
        self.own = {plain_name(system, key): step for key, step in self.inputs.items()}
        self.made_of: dict[Step, frozenset[str]] = {}
        for step in self.steps:
            own = [plain_name(system, self.keys[step.args[0]])] if step.name == "input" else []
            self.made_of[step] = frozenset(own).union(*map(self.made_of.get, step.operands()))  # type: ignore[arg-type]
        # The steps that combine the state with something made without it: (step, that, the state).
        self.meetings = [
            (step, alone, state)
            for step in self.steps
            if step.name in _PRODUCTS or is_pointwise(step)
            for alone in step.operands()
            for state in step.operands()
            if "/x" in self.made_of[state] and "/x" not in self.made_of[alone]
        ]

    def role(self, name: str) -> tuple[bool, frozenset[str]]:
        """Return a tensor's `factor` and `after`."""
        own = [each for each in self.meetings if name in self.made_of[each[1]]]
        zero = as_stored(self.system, {name: torch.zeros_like(self.system._tensor(name))})
        values: Signals = {self.inputs[key]: w for key, w in zero.items() if key in self.inputs}
        for step in in_order([alone for _, alone, _ in own]):
            if any(operand in values for operand in step.operands()):
                values[step] = apply(step, lambda s: values.get(s, s.value))
        factor = all(
            (step.name in _PRODUCTS or (step.name == "div" and step.args[0] is alone))
            and not values[alone].nan_to_num().any()
            for step, alone, _ in own
        )
        return factor, frozenset().union(*(self.made_of[state] for *_, state in own)) - {name}

    def passes(self, signal: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        signal = signal.repeat(self.x.shape[1] // len(signal)).expand(self.x.shape)
        leaves = [
            torch.ones_like(self.system._tensor(name), dtype=torch.float64, requires_grad=True)
            for name in self.names
        ]
        given = zip(self.names, leaves, strict=True)
        of_tensors = self._carried({self.own[n]: w for n, w in given if n in self.own})
        of_state = self._carried({self.own["/x"]: signal} if "/x" in self.own else {})
        met: Signals = {}
        for step, alone, state in self.meetings:
            if alone in of_tensors and state in of_state:
                pair = {alone: of_tensors[alone], state: of_state[state]}
                met[step] = met.get(step, 0) + self._product(step, pair)
        reads = _gradients(self._carried(met).get(self.result), torch.ones_like(signal), leaves)
        return reads, _gradients(of_tensors.get(self.result), signal, leaves)

    def _carried(self, sent: Signals) -> Signals:
        """Carry signals from some steps to all that follow them."""
        signals: Signals = {}
        for step in self.steps:
            if any(operand in signals for operand in step.operands()):
                signals[step] = self._passed(step, signals)
            if step in sent:
                signals[step] = signals[step] + sent[step] if step in signals else sent[step]
        return signals

    def _passed(self, step: Step, signals: Signals) -> Any:
        def signal(operand: Step) -> Any:
            if operand in signals:
                return signals[operand]
            real = operand.value.is_floating_point()
            return torch.zeros_like(operand.value, dtype=torch.float64) if real else operand.value

        live = [operand for operand in step.operands() if operand in signals]
        real = all(not torch.is_tensor(s.value) or s.value.is_floating_point() for s in live)
        if step.name in _PRODUCTS:
            return sum(self._product(step, {each: signals[each]}) for each in live)
        if step.name == "where" and not self._varies(step.args[0]) and step.args[0] not in live:
            return apply(step, signal)
        if is_pointwise(step):
            total: Any = sum(signals[each] for each in live)
            return total.expand(step.value.shape)
        if step.name in WIRES and (real or live == step.operands()):
            return apply(step, signal)
        total = sum(signals[each].sum() for each in live)  # then anything may reach anything
        if isinstance(step.value, Tensor):
            return total.expand(step.value.shape)
        return [total.expand(each.shape) for each in step.value]

    def _product(self, step: Step, signals: Signals) -> Tensor:
        """Multiply signals with each other, and with the pattern of any other factor."""

        def factor(operand: Step) -> Tensor:
            if operand in signals:
                return signals[operand]
            return ((operand.value != 0) | self._varies(operand)).double()

        if is_pointwise(step):
            factors = step.operands() if step.name == "mul" else signals
            return functools.reduce(torch.mul, map(factor, factors)).expand(step.value.shape)
        return apply(step, factor)

    def _varies(self, step: Step) -> bool:
        return not self.made_of[step].isdisjoint({"/t", "/x"})


def _gradients(output: Tensor | None, weights: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    if output is None or not output.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    total = (output * weights).sum()
    return [*torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)]


def _probed(
    system: System, tensors: Mapping[str, Tensor], names: list[str], t: Tensor, x: Tensor
) -> Passes:
    """Find the same for a field that cannot be traced, from its derivatives at one state."""
    x, node_of = x.requires_grad_(), torch.arange(x.shape[1], device=x.device) % system.nodes
    weights = x.detach().flip(0)

    def pairs(output: Tensor, leaf: Tensor) -> Tensor:
        marks = (
            _gradients(output, weights * (node_of == k), [leaf])[0] for k in range(system.nodes)
        )
        found = [(mark.nan_to_num(0, 0, 0) != 0).flatten().double().to_sparse() for mark in marks]
        return torch.stack(found).t()

    reads, drives = [], []
    for name in names:
        # Near zero, an entry of tanh(W x) no longer feels the other entries of its row.
        tiny = torch.finfo(x.dtype).tiny ** 0.6
        leaf = torch.full_like(system._tensor(name), tiny, requires_grad=True)
        rate = call_with(system, {**tensors, **as_stored(system, {name: leaf})}, system, t, x)
        slope = None
        if rate.requires_grad:
            total = (rate * weights).sum()
            slope = torch.autograd.grad(total, x, create_graph=True, materialize_grads=True)[0]
        reads.append(pairs(slope, leaf))  # type: ignore[arg-type]
        drives.append(pairs(rate, leaf))
    return lambda signal: ([m @ signal for m in reads], [m @ signal for m in drives])


def _spelled(passes: Passes, nodes: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each tensor's `reads` and `drives`, from one pass for each bit of a node's number."""
    random = torch.Generator().manual_seed(0)
    strength = (1 + torch.rand(nodes, generator=random, dtype=torch.float64)).to(device)

    def arrived(signal: Tensor) -> list[Tensor]:
        return [each.flatten().cpu() for side in passes(signal) for each in side]

    found = [*map(_Numbers, arrived(strength))]
    for bit in range((nodes - 1).bit_length()):
        signal = strength * (torch.arange(nodes, device=device) >> bit & 1)
        for numbers, part in zip(found, arrived(signal), strict=True):
            numbers.add(bit, part)
    whole, half = [numbers.nodes() for numbers in found], len(found) // 2
    return zip(whole[:half], whole[half:], strict=True)


class _Numbers:
    """The numbers of up to two nodes at each entry, put together bit by bit.

    Two nodes split the `whole` signal into a larger and a smaller share. The share that comes from
    nodes with a certain bit is then none, all, or one of those two. Any other share shows a third.
    """

    def __init__(self, whole: Tensor) -> None:
        self.whole, self.smaller = whole, torch.zeros_like(whole)
        self.numbers = torch.zeros(2, len(whole), dtype=torch.long)
        self.many = torch.zeros_like(whole, dtype=torch.bool)

    def add(self, bit: int, part: Tensor) -> None:
        share = (part / self.whole).nan_to_num(0)
        smaller = torch.minimum(share, 1 - share)
        split, larger = smaller > 1e-12, share > 0.5
        self.many |= split & (self.smaller > 0) & ((smaller - self.smaller).abs() > 1e-12)
        self.smaller = smaller.where(split, self.smaller)
        self.numbers += torch.stack([larger, larger ^ split]).long() << bit

    def nodes(self) -> Tensor:
        ordered = self.numbers.sort(0).values
        return ordered.masked_fill(self.many, MANY).masked_fill(self.whole == 0, NONE)
