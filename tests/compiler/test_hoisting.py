"""Work on fixed values leaves the time loop, and no result that is exact in torch is changed."""

import pytest
import torch
from torch import nn

import dynlearn as dl
from dynlearn.compiler.hoisting import hoisted
from dynlearn.compiler.simplify import variabilities
from dynlearn.compiler.tracing.graph import trace


def moving_steps(field, *inputs):
    """The names of the steps that read the last input, after hoisting, and the field's value."""

    def variability(position):
        return int(position == len(inputs) - 1)

    step = hoisted(trace(lambda *given: [field(*given)], inputs)[0], variability)
    return [s.name for s, moves in variabilities([step], variability).items() if moves], step


def test_a_circuits_divisions_and_differences_on_edges_leave_the_loop():
    def field(conductance, capacitance, x):
        return (conductance * (x[:, None] - x[:, :, None])).sum(-1) / capacitance

    inputs = [torch.rand(shape, dtype=torch.float64) + 1 for shape in ((5, 5), (5,), (2, 5))]
    names, step = moving_steps(field, *inputs)
    assert "div" not in names and names.index("sum") < names.index("sub")
    torch.testing.assert_close(step.value, field(*inputs), rtol=0, atol=1e-14)


class Scaled(dl.System):
    def __init__(self, rate):
        super().__init__(2)
        self.rate, self.scale = rate, nn.Parameter(torch.full((2,), 49.0, dtype=torch.float64))

    def forward(self, t, x):
        return self.rate(x / self.scale)


@pytest.mark.parametrize("rate", [lambda u: 1 - u.floor(), lambda u: (u - 1).sqrt()])
def test_a_quotient_that_meets_a_threshold_exactly_stays_a_quotient(rate):
    assert 49 * (1 / 49) < 1
    run = dl.simulate(Scaled(rate), dl.Trial(1.0, start=49.0), dl.Solver("heun", 0.5, True))
    assert (run.states == 49).all()


def test_a_remainder_has_torchs_bits_at_multiples_of_the_divisor_and_beside_them():
    multiples = 0.1 * torch.arange(-40, 41, dtype=torch.float64)
    x = torch.cat([multiples.nextafter(multiples + side) for side in (-1, 0, 1)])

    class Remainders(dl.System):
        def forward(self, t, y):
            return (y + self.x) % self.divisor

    for divisor in (0.1, -0.1, torch.inf):
        system = Remainders(len(x))
        system.register_buffer("x", x.abs() if divisor == torch.inf else x)
        system.register_buffer("divisor", x.new_tensor(divisor))
        run = dl.simulate(system, dl.Trial(1.0), dl.Solver("euler", 1.0, True))
        assert run.states[-1, 0].equal(system.x % divisor)
