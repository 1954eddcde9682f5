"""A system, a supervisor and a scheme are each one small file, on public names alone."""

import ast
import re
import runpy
from dataclasses import dataclass
from pathlib import Path

import cases
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn as dl

ROOT = Path(__file__).parents[1]
PROOFS = ["two_variables", "own_flow", "own_scheme"]
both = pytest.mark.parametrize("fused", [False, True], ids=["torchdiffeq", "fused"])
TRIAL = dl.Trial(2.0, [dl.Force(0, dl.Sine(2.0, 3.0))], dl.Target(2, 0.3), start=0.1)


def example(name):
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))


def used(path):
    """The names that a file takes from dynlearn, and the private attributes of others it reads."""
    names, private = set(), set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dynlearn"):
            names |= {alias.name for alias in node.names if "supervisors" not in node.module}
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            names |= {node.attr} if owner == "dl" else set()
            private |= (
                {node.attr} if node.attr[0] == "_" and owner not in ("self", "super()") else set()
            )
    return names, private - {"_replace"}  # which is public in a named tuple


@pytest.mark.parametrize("name", PROOFS)
def test_each_example_is_short_and_public(name):
    names, private = used(path := ROOT / f"examples/{name}.py")
    assert names and names <= set(dl.__all__) and not private
    assert len(path.read_bytes().splitlines()) <= 60


@pytest.mark.parametrize("name", ["forward", "echo", "gradient", "perturbation", "relay", "trace"])
def test_a_shipped_supervisor_uses_public_parts_and_argument_checks_only(name):
    names, private = used(path := ROOT / f"dynlearn/supervisors/{name}.py")
    assert not re.search(r"\b(member|ensemble|replay|thread)", path.read_text().lower())
    checks = {"require_choice", "require_positive", "require_memory", "positive_values"}
    checks |= {"require_count", "one_eta", "Carried"}
    assert names and names - checks <= set(dl.__all__) and not private


@pytest.mark.slow
@both
def test_a_second_variable_learns_its_target(fused):
    before, after = example("two_variables")["train"](dl.Solver("heun", 0.25, fused))
    assert before < 0.1 and after == pytest.approx(0.3, abs=0.02)


@both
def test_a_new_scheme_has_its_order(fused):
    assert example("own_scheme")["order"](fused) == pytest.approx(3, abs=0.1)


class Symplectic(dl.Scheme):
    """Its stages are no elementwise sums, and its first is not at the start of the step."""

    def step(self, field, y, h):
        x, v = y.chunk(2, -1)
        x = x + h / 2 * v
        v = v + h * field(0.5, torch.cat([x, v], -1)).chunk(2, -1)[1]
        return torch.cat([x + h / 2 * v, v], -1)


@pytest.mark.parametrize("supervisor", [dl.ForwardSupervisor(), dl.GradientSupervisor()])
def test_new_schemes_give_one_answer_on_both_solvers(supervisor):
    system = dl.Springs(3, seed=0)
    trial = TRIAL.replace(target=dl.Target(2, 0.3, times=[0.5, 1.0]))
    for scheme in (example("own_scheme")["SSPRK3"](), Symplectic()):
        both = (supervisor(system, trial, dl.Solver(scheme, 0.1, f)) for f in (True, False))
        found = [(each.update, each.cost, each.free, each.clamped) for each in both]
        torch.testing.assert_close(*found, rtol=0, atol=1e-10)


@both
def test_the_slow_sensors_update_and_state_are_scipys(fused):
    system, lag = dl.Linear(3, seed=0), 0.2
    a = (system.weight - torch.diag(system.leak)).detach().numpy()

    def field(t, y):
        x, response, sensor = y[:3], y[3:6], y[6]
        rates = a @ x + [2 * np.sin(3 * t), 0, 0], a @ response - [0, 0, sensor]
        return [*rates[0], *rates[1], (x[2] - 0.3 - sensor) / lag, *np.outer(response, x).ravel()]

    supervisor, reading = example("own_flow")["SlowSensor"](lag), 0.0
    for _ in range(2):
        start = [0.1] * 3 + [0] * 3 + [reading] + [0] * 9
        end = solve_ivp(field, (0, 2), start, rtol=1e-9, atol=1e-12).y[:, -1]
        update = supervisor(system, TRIAL, dl.Solver("rk4", 0.01, fused)).update["weight"]
        reading = end[6]
        assert update.numpy() == pytest.approx(end[7:].reshape(3, 3) * (1 - np.eye(3)), abs=1e-5)
        assert float(supervisor.state_dict()["reading"]) == pytest.approx(reading, abs=1e-6)


def test_a_supervisor_goes_on_from_its_state():
    kind, system = example("own_flow")["SlowSensor"], dl.Linear(3, seed=0)
    first, second, fresh, solver = kind(), kind(), kind(), dl.Solver("heun", 0.1, True)
    first(system, TRIAL, solver)
    second.load_state_dict(first.state_dict())
    updates = [each(system, TRIAL, solver).update for each in (first, second, fresh)]
    assert cases.distance(updates[0], updates[1]) == 0 < cases.distance(updates[0], updates[2])


@dataclass
class Pair:
    x: torch.Tensor
    integral: tuple


@dataclass
class Integrating(dl.Flow):
    gain: float
    wave: object
    ramp: object

    def field(self, system, y):
        return Pair(self.gain * system(self.wave, y.x), (self.wave + self.ramp,))


@both
def test_a_plan_solves_a_flow_on_a_tree_and_follows_its_inputs(fused):
    times, system = torch.linspace(0, 1, 51, dtype=torch.float64), dl.Linear(2, weight=0.0)
    plan = dl.Plan(times, dl.Solver("rk4", fused=fused))
    start = Pair(torch.ones(1, 2).double(), (torch.zeros(()).double(),))
    for gain, wave in ((0.5, torch.cos), (0.25, torch.exp)):
        flow = Integrating(gain, dl.FunctionOfTime(wave), dl.Series(2 * times))
        final = plan.solve(system, flow, start).final
        assert final.x[0].tolist() == pytest.approx([np.exp(-3 * gain)] * 2)
        assert float(final.integral[0]) == pytest.approx(np.sin(1) + 1 if gain == 0.5 else np.e)
