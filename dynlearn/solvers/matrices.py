"""Jacobians, dense or sparse, and linear solves with them.

A pattern says where a square matrix has entries. The entries themselves are a plain tensor, with a
matrix for each row of the state, so one formula serves both kinds of pattern.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn._limits import require_memory
from dynlearn.compiler.tracing.wiring import greedy_colours

Function = Callable[[Tensor], Tensor]
MOST_COMPILED = 128  # coordinates; a wider matrix is solved sooner by SciPy or LAPACK
_AT_ONCE = 2**22  # elements of the products that are made together
_REMEDY = "use an edge list in which no node has very many edges, or a smaller batch"


class Dense:
    """Every entry is there. The values have the shape (..., n, n), and all of this compiles."""

    def jacobian(self, function: Function, y: Tensor) -> Tensor:
        """d function_a / d y_b, for a function whose rows are independent."""
        width = y.shape[-1]
        require_memory(f"dF/dx of {width:,} coordinates", 4 * y.nbytes * width, _REMEDY)
        units, pull = (
            torch.eye(width, dtype=y.dtype, device=y.device),
            torch.func.vjp(function, y)[1],
        )
        chunk = None if width <= MOST_COMPILED else max(1, _AT_ONCE // (y.numel() * width))
        return torch.vmap(lambda unit: pull(unit.expand_as(y))[0], 0, -2, chunk_size=chunk)(units)

    def by_row(self, vector: Tensor) -> Tensor:
        """For each entry, the value of its row."""
        return vector.unsqueeze(-1)

    def by_column(self, vector: Tensor) -> Tensor:
        return vector.unsqueeze(-2)

    def row_sums(self, values: Tensor) -> Tensor:
        return values.sum(-1)

    def column_sums(self, values: Tensor) -> Tensor:
        return values.sum(-2)

    def identity(self, like: Tensor) -> Tensor:
        return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)

    def diagonal(self, values: Tensor) -> Tensor:
        return self.row_sums(values * self.identity(values))

    def solver(self, values: Tensor) -> Function:
        """The function `b -> inverse(A) b`. A singular A gives values that are not finite."""
        inverse = torch.linalg.inv_ex(values)[0]
        return lambda b: (inverse * b.unsqueeze(-2)).sum(-1)

    def dense(self, values: Tensor) -> Tensor:
        return values

    def scipy(self, values: Tensor) -> Any:
        """One matrix, as SciPy stores it by rows."""
        from scipy.sparse import csr_matrix

        return csr_matrix(values.numpy(force=True))


DENSE = Dense()


class Sparse(Dense):
    """The entries that a symmetric SciPy matrix marks, and the diagonal. Values are (..., entries).

    Rows that share no column get one colour, and one product with the Jacobian finds them all.
    """

    def __init__(self, marks: Any) -> None:
        marks.sort_indices()
        self.width, self._places = marks.shape[0], (marks.indices, marks.indptr)
        counts = np.diff(marks.indptr)
        require_memory("dF/dx", 16 * float(np.square(counts, dtype=float).sum()), _REMEDY)
        self.rows = torch.from_numpy(np.repeat(np.arange(self.width), counts))
        self.columns = torch.from_numpy(marks.indices.astype(np.int64))
        self.colours = greedy_colours(marks @ marks)
        self.count = int(self.colours.max()) + 1
        self._picks = self.colours[self.rows] * self.width + self.columns
        self._diagonal = (self.rows == self.columns).nonzero().flatten()
        self._factors: dict[bytes, Any] = {}  # the last matrices', since a linear system's recur

    def jacobian(self, function: Function, y: Tensor) -> Tensor:
        pull, colours = torch.func.vjp(function, y)[1], self.colours.to(y.device)
        chunk = max(1, _AT_ONCE // (y.numel() * len(self.rows) // self.width) // 8)
        products = torch.vmap(
            lambda k: pull((colours == k).to(y).expand_as(y))[0], 0, -2, chunk_size=chunk
        )
        return products(torch.arange(self.count, device=y.device)).flatten(-2)[..., self._picks]

    def shared_jacobian(self, function: Function, y: Tensor) -> tuple[Tensor, Tensor]:
        """The function's value, and the one Jacobian of all the rows. Each finds a part of it."""
        (value, pull), colours = torch.func.vjp(function, y)[:2], self.colours.to(y.device)
        turns = torch.arange(-(-self.count // len(y)) * len(y), device=y.device).view(-1, len(y), 1)
        products = torch.cat([pull((colours == k).to(y))[0] for k in turns])
        return value, products.flatten()[None, self._picks]

    def by_row(self, vector: Tensor) -> Tensor:
        return vector[..., self.rows]

    def by_column(self, vector: Tensor) -> Tensor:
        return vector[..., self.columns]

    def row_sums(self, values: Tensor) -> Tensor:
        return self._sums(self.rows, values)

    def column_sums(self, values: Tensor) -> Tensor:
        return self._sums(self.columns, values)

    def identity(self, like: Tensor) -> Tensor:
        return (self.rows == self.columns).to(like)

    def diagonal(self, values: Tensor) -> Tensor:
        return values[..., self._diagonal]

    def solver(self, values: Tensor) -> Function:
        return functools.partial(_solved, values, _Factors(self))

    def dense(self, values: Tensor) -> Tensor:
        require_memory("dF/dx", values[..., 0].nbytes * self.width**2, _REMEDY)
        zeros = values.new_zeros(*values.shape[:-1], self.width**2)
        places = (self.rows * self.width + self.columns).to(values.device)
        return zeros.index_add(-1, places, values).unflatten(-1, (self.width, self.width))

    def scipy(self, values: Tensor) -> Any:
        from scipy.sparse import csr_matrix

        return csr_matrix((values.numpy(force=True), *self._places), (self.width, self.width))

    def _sums(self, index: Tensor, values: Tensor) -> Tensor:
        zeros = values.new_zeros(*values.shape[:-1], self.width)
        return zeros.scatter_add(-1, index.to(values.device).expand_as(values), values)


class Linear(NamedTuple):
    """What a linearly implicit step needs of a flow `M dy/dt = field(y)`, at one state.

    Attributes:
        jacobian: d field / dy within each row of y, on the `pattern`.
        mass: The diagonal of M, in ones and zeros; None if no coordinate is algebraic.
        lead: For stacked runs of which the first drives the others: the derivative of each run's
            field by the first run. With a sparse pattern, it is a function that multiplies by that.
    """

    jacobian: Tensor
    mass: Tensor | None = None
    lead: Any = None
    pattern: Dense = DENSE

    def solver(self, scale: Tensor) -> Function:
        """The function `b -> inverse(M - scale J) b`."""
        mass = self.pattern.identity(self.jacobian)
        mass = mass if self.mass is None else mass * self.pattern.by_row(self.mass)
        solve = self.pattern.solver(mass - scale * self.jacobian)
        if (lead := self.lead) is None:
            return solve
        led = lead if callable(lead) else lambda first: (lead * first.unsqueeze(-2)).sum(-1)
        return lambda b: solve(b + scale * led(solve(b)[0]))

    def led_by(self, function: Function, first: Tensor) -> "Linear":
        """Add the `lead` of a function from the first of some stacked runs to all their rates."""
        rates, pull, *_ = torch.func.vjp(function, first)
        if isinstance(self.pattern, Sparse):
            push = torch.func.vjp(lambda c: pull(c)[0], torch.zeros_like(rates))[1]
            return self._replace(lead=lambda v: push(v)[0])
        led = [DENSE.jacobian(lambda y: function(y)[k], first) for k in range(1, len(rates))]  # noqa: B023
        return self._replace(lead=torch.stack([torch.zeros_like(led[0]), *led]))


class _Factors:
    """SciPy's LU factors of some matrices on one pattern. Equal matrices share theirs."""

    def __init__(self, pattern: Sparse) -> None:
        self.pattern, self.known = pattern, dict[bytes, Any]()

    def solve(self, values: Tensor, b: Tensor, transposed: bool) -> Tensor:
        shape = np.broadcast_shapes((*values.shape[:-1], 1), b.shape)
        matrices = values.numpy(force=True).reshape(-1, values.shape[-1])
        owners = np.broadcast_to(np.arange(len(matrices)).reshape(values.shape[:-1]), shape[:-1])
        given = b.expand(shape).reshape(-1, shape[-1]).numpy(force=True)
        found = np.full(given.shape, np.nan)
        for k, matrix in enumerate(matrices):
            if (factors := self._of(matrix)) is not None:  # they are those of the transpose
                rows = owners.ravel() == k
                found[rows] = factors.solve(
                    given[rows].T.astype(float), "N" if transposed else "T"
                ).T
        return torch.from_numpy(found).view(shape).to(b)

    def _of(self, entries: np.ndarray) -> Any:
        from scipy.sparse.linalg import splu

        pattern, key = self.pattern, entries.tobytes()
        if key not in self.known:
            factors = pattern._factors.get(key)
            if factors is None and np.isfinite(entries).all():
                matrix = pattern.scipy(torch.from_numpy(entries).double()).T
                try:
                    factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
                except RuntimeError:  # it is singular
                    factors = None
                pattern._factors = dict([*pattern._factors.items(), (key, factors)][-2:])
            self.known[key] = factors
        return self.known[key]


def _solved(values: Tensor, factors: _Factors, b: Tensor, transposed: bool = False) -> Tensor:
    return _Solve.apply(values, b, factors, transposed)


class _Solve(torch.autograd.Function):
    """A sparse solve that `torch.func` can differentiate and map."""

    @staticmethod
    def forward(values: Tensor, b: Tensor, factors: _Factors, transposed: bool) -> Tensor:
        return factors.solve(values, b, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.shape, ctx.factors, ctx.transposed = inputs[1].shape, *inputs[2:]

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Any, ...]:
        (values, x), pattern = ctx.saved_tensors, ctx.factors.pattern
        back = _solved(values, ctx.factors, slope, not ctx.transposed)
        left, right = (x, back) if ctx.transposed else (back, x)
        entries = -pattern.by_row(left) * pattern.by_column(right)
        return entries.sum_to_size(values.shape), back.sum_to_size(ctx.shape), None, None

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        pair = [
            x[None] if k is None else x.movedim(k, 0)
            for x, k in zip(inputs[:2], axes, strict=False)
        ]
        rank = max(x.ndim for x in pair)
        values, b = (x.reshape(len(x), *[1] * (rank - x.ndim), *x.shape[1:]) for x in pair)
        return _solved(values, inputs[2], b, inputs[3]), 0
