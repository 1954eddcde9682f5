"""A circuit as a SPICE netlist, with the sources and the analysis of one trial.

No text of the user's stands in it as it is. A name is reduced to letters, digits and underscores,
and is quoted in full only in a comment, as ASCII on one line.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from dynlearn.errors import InputError
from dynlearn.export.formulas import formula, number
from dynlearn.learning.exported import set_value
from dynlearn.signals import corners, sample
from dynlearn.systems import System
from dynlearn.systems.interface import interface_of
from dynlearn.systems.models.circuit import Circuit
from dynlearn.systems.state import Layout
from dynlearn.trial import Hold, Kick, Trial

_POINTS = 2000  # of a source that is a formula, and the most steps between printed times
_LONGEST = 40  # characters of a name
# Words that ngspice reads as something other than a node.
_RESERVED = (
    "gnd time temper hertz pi e i v all allv alli ally and or not eq ne gt ge lt le dc ac value "
    "table poly vol cur params"
)


def node_names(system: System) -> list[str]:
    """Each node's name in a netlist: its own if SPICE takes that, or else one with its number."""
    given = [*map(str, Layout.of(system).node_names)]
    given += [""] * (system.nodes - len(given))
    names, taken = [], set(_RESERVED.split())
    for k, name in enumerate(map(str.lower, given)):
        if name in taken or not re.fullmatch(rf"(?!n\d)[a-z][a-z0-9_]{{0,{_LONGEST}}}", name):
            name = "_".join([f"n{k}", *re.findall("[a-z0-9]+", name)])[:_LONGEST]
        taken.add(name)
        names.append(name)
    return names


def netlist(system: System, trial: Trial | None, item: int, impedance: float, dt: float) -> str:
    """The netlist's text. `dt` is a step that resolves the trial."""
    if not isinstance(system, Circuit) or type(system).forward is not Circuit.forward:
        raise InputError(
            f"Only a Circuit or an RCCircuit can be a netlist, and {type(system).__name__} "
            "has equations of its own; export a .csv table, or state it with dl.Circuit."
        )
    if trial and any(isinstance(port, Kick) for port in trial.inputs):
        raise InputError("SPICE has no source for a Kick; export with a trial that has none.")
    names = node_names(system)
    lines = ["* A circuit from dynlearn"]
    for k, given in enumerate(Layout.of(system).node_names):
        if str(given) != names[k]:
            lines.append(f"* node {names[k]} is {json.dumps(str(given)[:200])}")
    start = np.zeros(system.nodes) if trial is None else _start(system, trial, item)
    held = (
        {k for port in trial.inputs if isinstance(port, Hold) for k in _nodes(system, port, item)}
        if trial
        else set()
    )
    lines += _resistors(system, names, impedance)
    for k, value in enumerate(set_value(system, "capacitance").tolist()):
        begins = f" ic={number(start[k])}" if trial and not trial.steady and k not in held else ""
        lines += [f"C{k} {names[k]} 0 {number(value / impedance)}{begins}"] * (value != 0)
    lines += _elements(system, [*names, "0"], impedance)
    if trial is not None:
        lines += [
            *_sources(system, names, trial, item, impedance, dt),
            *_analysis(system, names, trial, item, dt),
        ]
    return "\n".join([*lines, ".end", ""])


def _resistors(circuit: Circuit, names: list[str], impedance: float) -> Iterator[str]:
    values, pairs = torch.zeros(0), circuit.pairs()
    if circuit.resistors and circuit.sizes:
        layers = range(len(circuit.sizes) - 1)
        values = torch.cat([set_value(circuit, f"conductance.{k}").flatten() for k in layers])
    elif circuit.resistors:
        if not circuit.graph.reciprocal:
            raise InputError(
                "A resistor conducts alike both ways; give the circuit a reciprocal graph."
            )
        source, target, place = circuit.graph.edges()
        values = set_value(circuit, "conductance").flatten()[place[source < target]]
    for k, (value, (a, b)) in enumerate(zip(values.tolist(), pairs.T.tolist(), strict=False)):
        if value:
            yield f"R{k} {names[a]} {names[b]} {_ohms(impedance / value)}"
    for k, value in enumerate(set_value(circuit, "leak").tolist()):
        if value:
            yield f"Rleak{k} {names[k]} 0 {_ohms(impedance / value)}"


def _ohms(value: float) -> str:
    """Six digits where the rest is only rounding, as after a series in float32."""
    short = float(f"{value:.6g}")
    return number(short if abs(short / value - 1) < 2e-7 else value)


def _elements(circuit: Circuit, names: list[str], impedance: float) -> Iterator[str]:
    for kind, name in enumerate(circuit.element_names):
        element: Any = getattr(circuit, name)
        count, function = len(element.terminals), f"current{kind}"

        def current(*given: Any, element: Any = element, count: int = count) -> Any:
            return element.current(
                *given[:count], **dict(zip(element.names, given[count:], strict=True))
            )

        arguments = [f"arg_{k}_" for k in range(count + len(element.names))]
        text = formula(name, current, arguments) + (
            f" / {number(impedance)}" if impedance != 1 else ""
        )
        yield f"* {json.dumps(name)}: the terminals' voltages, and then {json.dumps(element.names)}"
        yield f".func {function}({', '.join(arguments)}) {{{text}}}"
        values = [set_value(circuit, f"{name}.{each}").tolist() for each in element.names]
        for k, ends in enumerate(element.terminals.T.tolist()):
            volts = ["0" if node == circuit.nodes else f"v({names[node]})" for node in ends]
            given = ", ".join([*volts, *(f"({number(column[k])})" for column in values)])
            yield f"B{kind}_{k} {names[ends[0]]} {names[ends[1]]} I={function}({given})"


def _sources(
    circuit: Circuit, names: list[str], trial: Trial, item: int, impedance: float, dt: float
) -> Iterator[str]:
    gain, capacitance = (
        getattr(interface_of(circuit), "gain", None),
        set_value(circuit, "capacitance"),
    )
    for place, port in enumerate(trial.inputs):
        times = _times(port.signal, trial.duration, dt)
        nodes = _nodes(circuit, port, item)
        with torch.no_grad():
            values = sample(port.signal, torch.from_numpy(times)).expand(
                -1, trial.batch, len(nodes)
            )[:, item]
        for node, column in zip(nodes, values.T.numpy(force=True), strict=True):
            column = column * (1.0 if gain is None else gain[node].item())
            line = f"V{place}_{node} {names[node]} 0"
            if not isinstance(port, Hold):
                line, column = (
                    f"I{place}_{node} 0 {names[node]}",
                    column * (float(capacitance[node]) or 1) / impedance,
                )
            if len(times) == 1:
                yield f"{line} DC {number(column[0])}"
            else:
                yield f"{line} PWL("
                yield from (
                    f"+ {number(t)} {number(v)}" for t, v in zip(times, column, strict=True)
                )
                yield "+ )"


def _times(signal: Any, duration: float, dt: float) -> np.ndarray:
    """Times between which a source is straight. Each corner has one on either side, for a jump."""
    if not callable(signal):
        return np.zeros(1)
    even, near = np.linspace(0, duration, max(_POINTS, int(4 * duration / dt)) + 1), 1e-8 * duration
    turns = corners(signal, duration, dt)
    times = np.concatenate([even, turns - near, turns + near]).clip(0, duration)
    return np.unique(np.round(times / near * 2) * near / 2)


def _analysis(
    circuit: Circuit, names: list[str], trial: Trial, item: int, dt: float
) -> Iterator[str]:
    outputs = _nodes(circuit, trial.target, item) if trial.target else range(circuit.nodes)
    yield ".options reltol=1e-6 vntol=1e-9"
    if trial.steady:
        yield ".op"  # which lists every node's voltage
        return
    step = number(min(dt, trial.duration / _POINTS))
    yield f".tran {step} {number(trial.duration)} 0 {step} uic"
    yield from (f".print tran v({names[k]})" for k in dict.fromkeys(outputs))


def _nodes(circuit: Circuit, port: Any, item: int) -> list[int]:
    places = Layout.of(circuit).places(port)
    return places[item % len(places)].tolist()


def _start(circuit: Circuit, trial: Trial, item: int) -> np.ndarray:
    if not 0 <= item < trial.batch:
        raise InputError(
            f"item is {item}, and the batch has {trial.batch}; give 0 to {trial.batch - 1}."
        )
    start = Layout.of(circuit).start(trial.start).expand(trial.batch, -1)[item].numpy(force=True)
    offset = getattr(interface_of(circuit), "start", None)
    return start if offset is None else start + offset.numpy(force=True)
