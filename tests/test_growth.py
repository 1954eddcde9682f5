"""Work and memory grow as the job does. These tests count calls and bytes, and time nothing."""

import cases
import pytest
import torch
from torch.overrides import TorchFunctionMode

import dynlearn as dl
from dynlearn.compiler.tracing.wiring import find_incidence


class Largest(TorchFunctionMode):
    """The number of torch calls, and the most elements that any of them returned."""

    calls = elements = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls += 1
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_finding_a_rings_traces_makes_no_table_of_nodes_by_edges():
    nodes = 100
    ring = dl.EdgeList([(i, (i + k) % nodes) for i in range(nodes) for k in (1, 2)])
    system = dl.Kuramoto(nodes, ring, seed=0)
    with Largest() as seen:
        found = find_incidence(system)
    assert sorted(zip(found.entry.tolist(), found.node.tolist(), strict=True)) == [
        *enumerate(system.graph.target.tolist())
    ]
    assert 2 * nodes <= seen.elements <= 16 * nodes


def test_a_sampled_input_takes_no_more_calls_for_a_longer_run():
    def calls(duration):
        times = torch.linspace(0, duration, 100)
        trial = dl.Trial(duration, [dl.Force(0, dl.Sampled(times, times.sin()))])
        with Largest() as seen:
            dl.simulate(system, trial, solver)
        return seen.calls

    system, solver = dl.Linear(3, seed=0), dl.Solver(dt=0.1, fused=True)
    dl.simulate(system, dl.Trial(1.0, [dl.Force(0, dl.Sine())]), solver)
    assert calls(10.0) == calls(1000.0)


@pytest.mark.filterwarnings("error")
def test_python_loops_over_edges_are_named_before_they_are_compiled():
    def loops(s, t, x):
        rows = [sum(s.w[a, b] * x[:, b] for b in range(12)) for a in range(12)]
        return torch.stack(rows, -1)

    with pytest.raises(UserWarning, match="replace its Python loops"):
        dl.simulate(cases.Written(loops, 12), dl.Trial(1.0), dl.Solver(dt=0.1, fused=True))
