"""Layers of leaky units, each of which hears only the layer below."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dynlearn._limits import require_memory
from dynlearn.errors import InputError, require_choice, require_count, require_positive
from dynlearn.systems.draws import Initial, Normal, draw, seeded
from dynlearn.systems.system import System


class Layered(System):
    """Layers of leaky units, each of which is driven only by the layer below.

        dx_l/dt = rate (W_l tanh(x_(l-1)) + bias - x_l)        for each layer l

    The nodes are numbered layer by layer, from the inputs to the outputs. The first layer is the
    inputs, which enter the next without the tanh. They decay at `input_rate` unless they are held.

    Only the edges between neighbouring layers are stored, and only they cost time. The matrices
    `W_l` are the parameters `weight.0`, `weight.1` and so on.

    Args:
        sizes: The number of nodes in each layer, from the inputs to the outputs.
        gain: A weight's initial SD is this over the square root of the size of the layer below. A
            list gives one gain for each matrix.
        bias: The biases of all layers but the first.
        rate: The hidden units' rates. A list whose length divides their number is repeated.
        output_rate: The rates of the last layer.
        input_rate: The rate at which the first layer decays. It does not learn.
        tunable: Which of weight, bias and rate learn. A rate stays at or above zero.
        seed: Draws the initial values.
    """

    bias: Tensor
    rate: Tensor

    def __init__(
        self,
        sizes: Sequence[int],
        gain: float | Sequence[float] = 1.0,
        bias: Initial = Normal(0.0, 0.5),
        rate: Initial = 1.0,
        output_rate: Initial = 1.0,
        input_rate: float = 1.0,
        tunable: Sequence[str] = ("weight", "bias"),
        seed: int | None = None,
    ) -> None:
        if not isinstance(sizes, Sequence) or len(sizes) < 2:
            raise InputError(f"sizes is {sizes!r}; give the inputs' and each further layer's.")
        for size in sizes:
            require_count("A layer's size", size)
        super().__init__(sum(sizes))
        self.sizes, generator = tuple(map(int, sizes)), seeded(seed)
        shapes = [(above, below) for below, above in itertools.pairwise(self.sizes)]
        require_memory("The weights", 40 * sum(a * b for a, b in shapes), "use smaller layers")
        gains = list(gain) if isinstance(gain, Sequence) else [gain] * len(shapes)
        if len(gains) != len(shapes):
            raise InputError(f"There are {len(gains)} gains for {len(shapes)} weights; match them.")
        for name in tunable:
            require_choice("parameter of Layered", name, ("weight", "bias", "rate"))
        self.input_rate, self.weight = float(input_rate), nn.ParameterList()
        for each, shape in zip(gains, shapes, strict=True):
            require_positive("gain", each, or_zero=True)
            w = draw("weight", Normal(0.0, each / shape[1] ** 0.5), shape, generator)
            self.weight.append(nn.Parameter(w, "weight" in tunable))
        units, outputs = self.nodes - self.sizes[0], self.sizes[-1]
        if isinstance(rate, list) and rate and not (units - outputs) % len(rate):
            rate = rate * ((units - outputs) // len(rate))
        rates = [
            draw("rate", rate, (units - outputs,), generator),
            draw("output_rate", output_rate, (outputs,), generator),
        ]
        values = {"rate": torch.cat(rates), "bias": draw("bias", bias, (units,), generator)}
        for name, value in values.items():
            self._register(name, value, name in tunable, {"rate": (0.0, None)})

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        inputs, *hidden, _ = x.split(self.sizes, -1)
        below = [inputs, *map(torch.tanh, hidden)]
        drive = torch.cat([a @ w.T for a, w in zip(below, self.weight, strict=True)], -1)
        return torch.cat(
            [-self.input_rate * inputs, self.rate * (drive + self.bias - x[..., self.sizes[0] :])],
            -1,
        )
