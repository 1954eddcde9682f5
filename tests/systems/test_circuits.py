"""Circuits and their elements, and their way to the bench. ngspice is the independent check."""

import csv
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import dynlearn as dl
from dynlearn.analysis.outputs import export
from dynlearn.export.series import SERIES, nearest

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def ngspice(path):
    """Each printed column by its name. The file is run as it was written."""
    done = subprocess.run(
        ["ngspice", "-b", path.name], cwd=path.parent, capture_output=True, text=True, timeout=60
    )
    assert not done.returncode and not re.search("(?i)error|warning", done.stderr), done.stderr
    columns, names = {}, []
    for cells in map(str.split, done.stdout.splitlines()):
        if cells[:1] == ["Index"]:
            names = cells[1:]
        elif len(cells) == 2 and re.fullmatch(r"-?\d\.\d+e[-+]\d+", cells[1]):  # at rest
            columns.setdefault(f"v({cells[0]})"[:15], {0: float(cells[1])})
        elif names and len(cells) == len(names) + 1 and cells[0].isdigit():
            for name, cell in zip(names, cells[1:], strict=True):
                columns.setdefault(name, {})[int(cells[0])] = float(cell)
    return {name: np.array([*rows.values()]) for name, rows in columns.items()}


def printed(columns, name):
    return columns[f"v({name})"[:15]]


def rest(circuit, inputs):
    return dl.simulate(circuit, dl.SteadyTrial(inputs)).states[0, 0].numpy()


def varistor(a, b, strength):
    return (
        strength * (a - b) ** 3 + 0.1 * torch.sinh(a - b) + torch.where(a > b, 0.2, 0.1) * (a - b)
    )


def gated(drain, source, gate, gain):
    return gain * torch.sigmoid(gate) * torch.tanh(drain - source).clamp(min=-0.5)


def mixed(capacitance=0.0):
    elements = [
        dl.Diode([(1, 2), (None, 3), 4]),
        dl.Transistor([(0, 4), (2, 5)], gate=[2.5, 4.0]),
        dl.Element(varistor, [(3, 5), (5, 1)], strength=[0.3, 2.0]),
        dl.Element(gated, [(4, 5, 1)], gain=0.7),
    ]
    return dl.Circuit(
        nx.cycle_graph(6), elements=elements, leak=0.1, capacitance=capacitance, seed=0
    )


def test_layers_are_the_complete_graphs_between_them():
    layered = dl.Circuit(layers=[3, 4, 2], elements=[dl.Diode()], seed=0)
    values = torch.cat([g.flatten() for g in layered.conductance]).tolist()
    diodes = dl.Diode([(5, None), (None, 6), (3, None), (None, 4)])
    graph = dl.Circuit(
        dl.EdgeList(layered.pairs().T.tolist(), True), conductance=2 * values, elements=[diodes]
    )
    x = torch.randn(5, 9).double()
    assert layered.diode.span and not graph.diode.span
    assert torch.allclose(layered(0, x), graph(0, x))


def test_a_diode_is_shockleys_below_its_threshold_and_a_resistor_above():
    current = dl.Diode.current(torch.tensor([0.1, 0.14, 3.0]).double(), 0, 0.6, 0.02, 0.04)
    assert (current[1] / current[0]).item() == pytest.approx(np.e, rel=1e-4)
    assert current[2].item() == pytest.approx(2.4 / 0.02)


def test_an_element_of_ones_own_is_one_function():
    def cubic(a, b, strength):
        return strength * (a - b) ** 3

    element = dl.Element(cubic, ["out"], strength=2.0, tunable=["strength"])
    circuit = dl.Circuit([("in", "out")], conductance=1.0, elements=[element])
    v = brentq(lambda v: 3 - v - 2 * v**3, 0, 3)
    assert rest(circuit, [dl.Hold("in", 3.0)])[1] == pytest.approx(v)
    trial = dl.SteadyTrial([dl.Hold("in", 3.0)], dl.Target("out", 0.0))
    update = dl.ForwardSupervisor(1e-6)(circuit, trial).update["cubic.strength"]
    assert update.item() == pytest.approx(v * v**3 / (1 + 6 * v**2), rel=1e-5)


def test_transistor_edges_learn_their_gates_by_the_clamp():
    circuit = dl.Circuit(dl.Square(3), nodes=9, elements=[dl.Transistor()], resistors=False)
    trial = dl.SteadyTrial([dl.Hold([0, 8], [0.5, 0.0])], dl.Target(2, 0.35))
    assert [*circuit.tunables()] == ["transistor.gate"] and len(circuit.transistor.gate) == 12
    optimizer, rule = dl.ContrastiveOptimizer(circuit, lr=100.0), dl.ForwardSupervisor(form="clamp")
    for _ in range(25):
        optimizer.zero_grad()
        optimizer.accumulate(rule(circuit, trial))
        optimizer.step()
    assert rest(circuit, trial.inputs)[2] == pytest.approx(0.35, abs=2e-3)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: dl.Circuit([4, 3, 2]), "layers="),
        (lambda: dl.Circuit(), "either a graph"),
        (lambda: dl.Circuit(dl.Square(3)), "give nodes="),
        (lambda: dl.Circuit([(0, 1)], elements=[dl.Diode()]), "list the nodes"),
        (lambda: dl.Circuit([(0, 1)], elements=[dl.Diode([(0, 5)])]), "out of range"),
        (lambda: dl.Circuit([(0, 1)], elements=[varistor]), "no new element"),
        (lambda: dl.Circuit([(0, 1)], elements=[dl.Element(varistor)]), "must take 2 voltages"),
        (lambda: dl.Circuit([(0, 1)], capacitance=-1.0), "negative"),
    ],
)
def test_a_circuit_that_cannot_be_built_says_why(make, said):
    with pytest.raises(dl.InputError, match=said):
        make()


@needs_ngspice
@pytest.mark.parametrize("impedance", [1.0, 1e4])
def test_ngspice_agrees_on_every_kind_of_element_at_rest(tmp_path, impedance):
    circuit, path = mixed([0, 0, 0.5, 0, 0, 0]), tmp_path / "c.cir"
    trial = dl.SteadyTrial([dl.Hold(0, [[2.0], [-3.0]]), dl.Force([2, 3], [0.4, -1.0])])
    for item, wanted in enumerate(dl.simulate(circuit, trial).states[0].numpy()):
        names = export(circuit, path, trial=trial, item=item, impedance=impedance).nodes
        columns = ngspice(path)
        assert [printed(columns, name)[0] for name in names] == pytest.approx(wanted, abs=1e-5)


@needs_ngspice
@pytest.mark.parametrize("signal", [dl.Sine(3.0, 4.0, 1.0), lambda t: 3.0 * (t % 1 < 0.4)])
@pytest.mark.slow
def test_ngspice_agrees_in_a_transient_with_algebraic_nodes(tmp_path, signal):
    circuit, path = mixed([0, 0.2, 0, 0.5, 0, 0.1]), tmp_path / "c.cir"
    trial = dl.Trial(
        2.9, [dl.Hold(0, signal), dl.Force(3, dl.Sine())], start=[0, 0.3, 0, -0.2, 0, 0]
    )
    names, columns = export(circuit, path, trial=trial).nodes, ngspice(path)
    run = dl.simulate(circuit, trial, dl.Solver("ros2", 5e-4, True))
    times = np.arange(0.013, 2.9, 0.01)
    for k, name in enumerate(names):
        ours = np.interp(times, run.times, run.states[:, 0, k])
        assert np.abs(
            np.interp(times, columns["time"], printed(columns, name)) - ours
        ).max() < 1e-3 * np.ptp(ours)


@needs_ngspice
def test_node_names_stay_text(tmp_path):
    names = [
        "in",
        "0",
        "GND",
        "Out",
        "out",
        "a b",
        "x\n.control\nshell touch made\n.endc",
        "1e3",
        "time",
    ]
    names += [
        "é",
        "n1_0",
        "v(in)",
        "a;b$c",
        "{pi}",
        "exp",
        "current0",
        "arg_0_",
        "a\\\\",
        "max",
        "r0",
        "",
        "#x",
    ]
    circuit = dl.Circuit(
        nx.path_graph(names),
        elements=[dl.Diode(names[2:], threshold=0.1, resistance=9.0)],
        leak=0.01,
        seed=0,
    )
    trial = dl.SteadyTrial([dl.Hold("in", 5.0)])
    found = export(circuit, path := tmp_path / "c.cir", trial=trial).nodes
    lines = path.read_text(encoding="ascii").splitlines()
    assert found[0] == "in" and len({*found}) == len(names)
    assert not [line for line in lines if line.startswith((".control", "shell"))]
    columns = ngspice(path)
    assert [printed(columns, name)[0] for name in found] == pytest.approx(
        rest(circuit, trial.inputs), abs=1e-5
    )
    assert not (tmp_path / "made").exists()


def test_the_series_are_the_standards():
    assert SERIES["E12"].tolist() == [1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2]
    assert SERIES["E24"][1::2].tolist() == [1.1, 1.3, 1.6, 2, 2.4, 3, 3.6, 4.3, 5.1, 6.2, 7.5, 9.1]
    assert {1.02, 2.49, 4.99, 7.5, 9.76} < {*SERIES["E96"]} and 9.2 in SERIES["E192"]
    assert nearest(np.array([0, 4990.1, 0.0991, -1e6]), "E96") == pytest.approx(
        [0, 4990, 0.1, -1e6]
    )


def test_a_table_has_names_units_and_rounded_ohms(tmp_path):
    circuit = dl.Circuit(
        [("=in", "mid"), ("mid", "out")],
        conductance=[0.3, 0.7] * 2,
        capacitance=[0, 0.5, 0],
        elements=[dl.Diode(["out"])],
    )
    exported = export(circuit, path := tmp_path / "c.csv", series="e12", impedance=1e3)
    with path.open(newline="") as file:
        rows = [*csv.DictReader(file)]
    assert [(r["source_name"], r["target_name"], r["unit"], r["ohms"]) for r in rows[:2]] == [
        ("'=in", "mid", "S", "3300.0"),
        ("mid", "out", "S", "1500.0"),
    ]
    values = {(r["parameter"], r["target_name"]): (float(r["value"]), r["unit"]) for r in rows}
    assert values["capacitance", "mid"] == (5e-4, "F") and values["diode.resistance", "out"] == (
        20,
        "ohm",
    )
    assert exported.system.conductance.tolist() == pytest.approx([1 / 3.3, 1 / 1.5] * 2)
    assert circuit.conductance.tolist() == [0.3, 0.7] * 2


def test_what_cannot_be_exported_leaves_no_file(tmp_path):
    odd = dl.Circuit([(0, 1)], elements=[dl.Element(lambda a, b: torch.erf(a - b))])
    for system, name, options, said in [
        (dl.Linear(3), "c.cir", {}, "Only a Circuit"),
        (dl.Linear(3), "c.csv", {"series": "E24"}, "no resistor to round"),
        (odd, "c.cir", {}, "SPICE has no erf"),
        (odd, "c.csv", {"series": "E97"}, "Unknown series"),
        (dl.RCCircuit(3, dl.Dense()), "c.cir", {}, "reciprocal graph"),
    ]:
        with pytest.raises(dl.InputError, match=said):
            export(system, tmp_path / name, **options)
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
@needs_ngspice
def test_a_trained_classifier_goes_to_the_bench(tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    task = dl.tasks.Static(x=x, y=(x[:, 0] * x[:, 1] > 0).astype(int), seed=0)
    circuit = dl.Circuit(layers=task.layers(12), elements=[dl.Diode()], seed=0)
    trained = dl.fit(circuit, task, steps=600, supervisor="forward", progress=False)
    assert trained.score()["validation_accuracy"] > 0.9  # which no linear circuit reaches
    trial, path = trained.example(), tmp_path / "xor.cir"
    for series in (None, "E96"):
        ours, theirs = [], []
        for item in range(8):
            exported = trained.export(path, series, 1e4, item=item)
            theirs.append(
                [
                    printed(columns, name)[0]
                    for columns in [ngspice(path)]
                    for name in exported.nodes[-4:]
                ]
            )
            ours.append(dl.simulate(exported.system, trial).states[0, item, -4:].numpy())
        assert np.abs(np.subtract(ours, theirs)).max() < 1e-5 * np.ptp(ours)
    ohms = np.array(
        [float(line.split()[3]) for line in path.read_text().splitlines() if line[0] == "R"]
    )
    assert nearest(ohms, "E96") == pytest.approx(ohms, rel=1e-12)
    assert exported.score["validation_cost"] == pytest.approx(
        exported.unrounded["validation_cost"], rel=0.2
    )
    assert exported.score["validation_cost"] != exported.unrounded["validation_cost"]

    circuit.capacitance[6:18:2] = 0.05
    wave = dl.Sampled([0, 1, 2], trial.inputs[0].signal[:3])
    moving = dl.Trial(2.0, [dl.Hold(range(6), wave)], dl.Target([18, 19, 20, 21], 0.0))
    names, columns = trained.export(path, trial=moving).nodes, ngspice(path)
    run = dl.simulate(circuit, moving, dl.Solver("ros2", 5e-4, True))
    for k in range(18, 22):
        ours = run.states[run.times > 0.01, 0, k].numpy()
        theirs = np.interp(run.times[run.times > 0.01], columns["time"], printed(columns, names[k]))
        assert np.abs(theirs - ours).max() < 1e-3 * np.ptp(ours)
    points = dl.plot.network(trained).axes[0].collections[1].get_offsets()
    assert np.unique(points[:, 0], return_counts=True)[1].tolist() == [6, 12, 4]
    assert dl.plot.confusion(trained).axes


@pytest.mark.slow
@needs_ngspice
def test_training_through_ngspice_makes_up_for_its_other_diodes():
    costs = runpy.run_path(str(Path(__file__).parents[2] / "examples/ngspice_device.py"))["main"]()
    assert costs["on the device"] < costs["in simulation"] / 30
