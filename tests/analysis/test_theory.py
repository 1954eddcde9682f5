import pytest
import torch

import dynlearn as dl
from dynlearn.analysis.theory import (
    alignment_theory,
    general_misalignment,
    linear_misalignment,
    printed_misalignment,
    simulated_misalignment,
)


@pytest.fixture(scope="module")
def theory():
    return alignment_theory()


def draw(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(3), dtype=torch.float64)


class Modulated(dl.System):
    def __init__(self):
        super().__init__(4)
        self.weight = torch.nn.Parameter(draw(4, 4))

    def forward(self, t, x):
        return torch.cos(x + t * torch.arange(4)) @ self.weight.T


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lif", "linear"])
def test_the_formula_converges_to_simulation(theory, name):
    errors = getattr(theory, f"{name}_errors")
    assert theory.metrics[f"{name}_error"] == errors[-1] < 1e-3
    assert errors[-1] < errors[-3] / 5 < errors[-5] / 25  # times ten and a hundred times as long


@pytest.mark.slow
def test_the_printed_formula_stays_wrong_however_short_the_times(theory):
    assert theory.metrics["printed_error"] > 0.3
    assert theory.printed_errors[-1] > 0.95 * theory.printed_errors[-3]


@pytest.mark.slow
def test_the_figures_curves_follow_simulation_at_short_times(theory):
    short = theory.windows <= 0.05
    assert torch.allclose(theory.lif_predicted[short], theory.lif_simulated[short], 0.1, 0)
    assert theory.linear_simulated.shape == (len(theory.linear_times), len(theory.asymmetries))
    assert torch.allclose(theory.linear_predicted, theory.linear_simulated, 0.05, 0)


def test_the_printed_formula_is_right_for_a_symmetric_matrix():
    A = draw(4, 4) + draw(4, 4).T
    system = dl.Linear(4, dl.Dense(self_loops=True), weight=A, leak=0.0)
    found, x, error = simulated_misalignment(system, *draw(6, 4)[4:], 1e-4, 3e-4)
    assert printed_misalignment(A, x, error, 1e-4, 3e-4) == pytest.approx(found, rel=5e-3)


def test_the_general_formula_reduces_to_the_linear_one():
    A, (x, error) = draw(4, 4), draw(6, 4)[4:]
    system = dl.Linear(4, dl.Dense(self_loops=True), weight=A, leak=0.0)
    wanted = linear_misalignment(A, x, error, 0.2, 0.5)
    assert general_misalignment(system, x, error, 0.2, 0.5) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize(
    "system", [dl.LIF(4, dl.Dense(reciprocal=True), seed=0), Modulated()], ids=["tied", "timed"]
)
def test_the_general_formula_holds_with_tied_weights_and_explicit_time(system):
    found, x, error = simulated_misalignment(system, *draw(2, 4), 1e-4, 3e-4)
    assert general_misalignment(system, x, error, 1e-4, 3e-4) == pytest.approx(found, rel=5e-3)


def test_a_case_with_no_leading_order_is_refused():
    with pytest.raises(dl.InputError, match="does not apply"):
        general_misalignment(dl.Linear(4), torch.zeros(4).double(), draw(4), 0.1, 0.1)
