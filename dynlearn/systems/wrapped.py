"""A plain nn.Module, as written for torchdiffeq, made a system."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dynlearn._calls import COMPARING, same_random_state
from dynlearn.errors import InputError, first_line
from dynlearn.systems.state import Layout, Variables
from dynlearn.systems.system import System


class Wrapped(System):
    """Makes a system of a plain `nn.Module`, such as one written for torchdiffeq.

        dy/dt = module(t, y)

    The module may take one state or a batch of them. It is not copied, so the module itself is
    trained.

    Args:
        module: It is converted to float64, with the tensors that it holds as plain attributes.
        nodes: The length of y, unless the nodes have several variables.
        variables: The names of those variables, if there are several. y then has every node's first
            variable, and then every node's next.
    """

    def __init__(
        self, module: nn.Module, nodes: int, variables: Sequence[str] | None = None
    ) -> None:
        super().__init__(nodes)
        if not isinstance(module, nn.Module):
            raise InputError(
                f"{module!r} is not an nn.Module; only those have parameters to train."
            )
        for part in module.modules():
            for name, value in [*vars(part).items()]:
                if type(value) is Tensor and value.is_floating_point() and not value.requires_grad:
                    delattr(part, name)
                    part.register_buffer(name, value, persistent=False)
        self.module = module
        if variables is not None:
            self.variables = (
                variables if isinstance(variables, Variables) else Variables(*variables)
            )
        with torch.no_grad(), same_random_state():
            self.rows = self._way()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        if COMPARING.get():  # every row leads to the same calls, and vmap would hide them
            row = x[0] if self.rows.startswith("flat") else x[:1]
            return self.module(t, row).reshape(-1).expand_as(x)
        return self._call(self.rows, t, x)

    def _call(self, rows: str, t: Tensor, x: Tensor) -> Tensor:
        each = x if rows.startswith("flat") else x.unsqueeze(1)
        if rows.endswith("mapped"):
            return torch.vmap(lambda y: self.module(t, y))(each).reshape(x.shape)
        return torch.stack([self.module(t, y) for y in each]).reshape(x.shape)

    def _way(self) -> str:
        """How to call it on each row alone: no probe could show that a whole batch is safe."""
        width = Layout.of(self).width
        draws = torch.rand(2 + (width == 2), width, generator=torch.Generator().manual_seed(0))
        t, x, failures = torch.tensor(0.3, dtype=torch.float64), 0.2 + draws.double(), {}
        results = {}
        for way in ("flat", "row", "flat mapped", "row mapped"):
            try:
                if (result := self._call(way, t, x.clone())).shape == x.shape:
                    results[way] = result
            except Exception as error:
                failures[way] = error
        alone = next((way for way in ("flat", "row") if way in results), None)
        if alone is None:
            raise InputError(
                f"{type(self.module).__name__}.forward(t, y) fails on a state of {width} values "
                f"({first_line(failures['flat'])}); give the length of y as nodes, and make any "
                "constant in forward with dtype=y.dtype."
            ) from failures["flat"]
        mapped = results.get(f"{alone} mapped")
        agrees = mapped is not None and mapped.allclose(results[alone], equal_nan=True)
        return f"{alone} mapped" if agrees else alone
