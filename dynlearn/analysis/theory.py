"""The short-time theory of alignment (the paper's Appendix B), beside simulation.

An error `e = dc/dx` strikes at the one instant `t_star`, and the run goes on for `window` more.
The misalignment, 1 - cos between the forward supervisor's update and -dC/dw, is then of second
order in the two times. Each formula here is that order, so its relative error vanishes with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.learning.alignment import alignment
from dynlearn.learning.contrast import constrained
from dynlearn.solvers import Solver
from dynlearn.supervisors.forward import ForwardSupervisor
from dynlearn.supervisors.gradient import GradientSupervisor
from dynlearn.systems import LIF, Linear, System
from dynlearn.systems.draws import seeded
from dynlearn.systems.state import Layout
from dynlearn.systems.topologies import Dense
from dynlearn.trial import Target, Trial

__all__ = [
    "Measurement",
    "Theory",
    "alignment_theory",
    "general_misalignment",
    "linear_misalignment",
    "printed_misalignment",
    "simulated_misalignment",
]

_NODES = 4
_STEPS = 12  # in the longer of the two times
_ETA = 1e-5  # its bias, and the rounding that it magnifies, both stay far below the formulas' error


class Measurement(NamedTuple):
    """A simulated misalignment, with the values that the formulas need.

    Attributes:
        misalignment: The simulated `1 - cos`.
        x: The state at `t_star`.
        error: dc/dx at `t_star`.
    """

    misalignment: float
    x: Tensor
    error: Tensor


@dataclass(frozen=True)
class Theory:
    """The curves of the report's figure on alignment, which follows the paper's.

    - Panel (a) has `1 - cos` for LIF neurons, against the window.
    - Panel (b) has `1 - cos` for linear networks, from symmetric (0) to antisymmetric (1). There is
      a curve for each of a few times, which is both `t_star` and the window.
    - Panel (c) has each formula's relative error against simulation, as `t_star` shrinks, with a
      window three times as long.

    Attributes:
        metrics: Each formula's relative error at the shortest time, as `lif_error`, `linear_error`
            and `printed_error`.
    """

    lif_t_star: float
    windows: Tensor
    lif_simulated: Tensor
    lif_predicted: Tensor
    asymmetries: Tensor
    linear_times: Tensor
    linear_simulated: Tensor
    linear_predicted: Tensor
    times: Tensor
    lif_errors: Tensor
    linear_errors: Tensor
    printed_errors: Tensor
    metrics: dict[str, float]


def general_misalignment(
    system: System, x: Tensor, error: Tensor, t_star: float, window: float
) -> float:
    """The short-time formula for a first-order system without inputs: the paper's B8.

        1 - cos = |d across v|² / (8 |v|²)        d = window z - t_star y
        v = Bᵀ e        z = Bᵀ J e + B_tᵀ e        y = Bᵀ Jᵀ e - B_tᵀ e

    Here e is the error, B = dF/dw, J = dF/dx, and `B_t` is the rate of change of B along the run.
    "d across v" is the part of d at right angles to v.

    Args:
        system: The system. Its masks and reciprocity count, but its bounds do not.
        x: The state at `t_star`, of shape (nodes,).
        error: dc/dx at `t_star`, of shape (nodes,).
        t_star: The instant of the error.
        window: How long the run goes on after that.
    """
    if Layout.of(system).count != 1:
        raise InputError("The short-time formula is for first-order systems; simulate this one.")
    t = x.new_tensor(t_star)
    tunables = {name: w.detach() for name, w in system.tunables().items()}

    def field(t: Tensor, x: Tensor, w: dict[str, Tensor] = tunables) -> Tensor:
        return torch.func.functional_call(system, w, (t, x[None]))[0]  # type: ignore[no-any-return]

    def pull(vector: Tensor) -> Tensor:
        return flat(torch.func.grad(lambda w: field(t, x, w) @ vector)(tunables))

    def rate_along_the_run(w: dict[str, Tensor]) -> Tensor:
        in_t, in_x = torch.func.grad(lambda t, x: field(t, x, w) @ error, argnums=(0, 1))(t, x)
        return in_t + in_x @ field(t, x)  # type: ignore[no-any-return]

    def flat(update: dict[str, Tensor]) -> Tensor:
        parts = constrained(system, update).items()
        return torch.cat([(part * system.share(name) ** 0.5).flatten() for name, part in parts])

    jacobian = torch.func.jacrev(field, argnums=1)(t, x)
    v, drift = pull(error), flat(torch.func.grad(rate_along_the_run)(tunables))
    if not v.any():
        raise InputError(
            "The error is zero wherever a tunable parameter acts, so the leading order of both "
            "updates vanishes and the formula does not apply; simulate this case."
        )
    z = pull(jacobian @ error) + drift
    y = pull(jacobian.T @ error) - drift
    d = window * z - t_star * y
    across = d - v * (v @ d) / (v @ v)
    return float(across @ across / (8 * v @ v))


def linear_misalignment(A: Tensor, x: Tensor, error: Tensor, t_star: float, window: float) -> float:
    """The formula for `dx/dt = A x`, with every entry of A tunable: the paper's B9, corrected.

    Args:
        A: The matrix.
        x: The state at `t_star`, of shape (nodes,).
        error: dc/dx at `t_star`, of shape (nodes,).
        t_star: The instant of the error.
        window: How long the run goes on after that.
    """
    As, Aa, uc, ux = _parts(A, x, error)
    terms = (
        (window - t_star) ** 2 * _spread(As, uc, As @ As)
        + (window + t_star) ** 2 * uc @ (-Aa @ Aa) @ uc
        + (window**2 - t_star**2) * uc @ (As @ Aa - Aa @ As) @ uc
        + (window + t_star) ** 2 * _spread(A, ux, A.T @ A)
    )
    return float(terms / 8)


def printed_misalignment(
    A: Tensor, x: Tensor, error: Tensor, t_star: float, window: float
) -> float:
    """B9 as the paper prints it, for comparison with `linear_misalignment`.

    It is right only for a symmetric A, and can be negative. It lacks the commutator of A's
    symmetric and antisymmetric parts, and has `A A` where `Aᵀ A` belongs.
    """
    As, Aa, uc, ux = _parts(A, x, error)
    terms = (
        (window - t_star) ** 2 * _spread(As, uc, As @ As)
        + (window + t_star) ** 2 * uc @ (-Aa @ Aa) @ uc
        + (window + t_star) ** 2 * _spread(A, ux, A @ A)
    )
    return float(terms / 8)


def simulated_misalignment(
    system: System, start: Tensor, target: Tensor, t_star: float, window: float
) -> Measurement:
    """Measure `1 - cos` by running the forward and the gradient supervisor.

    Args:
        system: The system.
        start: Its state at t = 0.
        target: The value that each node should have at `t_star`.
        t_star: The instant of the error.
        window: How long the run goes on after that.
    """
    require_positive("t_star", t_star)
    require_positive("The window", window)
    asked = Target(list(range(system.nodes)), target, times=[t_star])
    trial = Trial(t_star + window, target=asked, start=start)
    solver = Solver("rk4", dt=min(max(t_star, window) / _STEPS, 0.02))
    forward = ForwardSupervisor(_ETA)(system, trial, solver)
    descent = GradientSupervisor(keep_runs=False)(system, trial, solver)
    assert forward.free is not None and forward.times is not None
    x = forward.free[(forward.times - t_star).abs().argmin(), 0]
    cosine = alignment(system, forward.update, descent.update)["all"].cosine
    return Measurement(1 - cosine, x, x[: system.nodes] - target)


def alignment_theory(seed: int = 0) -> Theory:
    """Compare the formulas with simulation, on networks of four nodes that `seed` draws."""
    generator = seeded(seed)
    start, target, *rows = torch.randn(2 + _NODES, _NODES, generator=generator, dtype=torch.float64)
    drawn = torch.stack(rows)
    # A seed of its own, or the weights would repeat the draws above.
    lif = LIF(_NODES, seed=int(torch.randint(2**31, (), generator=generator)))

    def neurons(t_star: float, window: float) -> list[float]:
        found, x, error = simulated_misalignment(lif, start, target, t_star, window)
        return [found, general_misalignment(lif, x, error, t_star, window)]

    def linear(asymmetry: float, t_star: float, window: float) -> list[float]:
        A = (1 - asymmetry) * (drawn + drawn.T) + asymmetry * (drawn - drawn.T)
        A = A / A.norm()
        system = Linear(_NODES, Dense(self_loops=True), weight=A, leak=0.0)
        found, x, error = simulated_misalignment(system, start, target, t_star, window)
        formulas = linear_misalignment, printed_misalignment
        return [found, *(formula(A, x, error, t_star, window) for formula in formulas)]

    lif_t_star = 0.05
    windows = torch.logspace(-3, 0, 13, dtype=torch.float64)
    asymmetries = torch.linspace(0, 1, 9, dtype=torch.float64)
    linear_times = torch.tensor([0.01, 0.03, 0.1], dtype=torch.float64)
    times = torch.logspace(-1, -4, 7, dtype=torch.float64)
    a = _columns(lambda window: neurons(lif_t_star, window), windows)
    pairs = torch.cartesian_prod(linear_times, asymmetries)
    b = _columns(lambda pair: linear(pair[1], pair[0], pair[0]), pairs)
    b = b.unflatten(1, (len(linear_times), -1))
    c_lif = _columns(lambda time: neurons(time, 3 * time), times)
    c_linear = _columns(lambda time: linear(0.5, time, 3 * time), times)
    errors = torch.cat([(c[1:] / c[0] - 1).abs() for c in (c_lif, c_linear)])
    names = "lif_error", "linear_error", "printed_error"
    return Theory(
        lif_t_star=lif_t_star,
        windows=windows,
        lif_simulated=a[0],
        lif_predicted=a[1],
        asymmetries=asymmetries,
        linear_times=linear_times,
        linear_simulated=b[0],
        linear_predicted=b[1],
        times=times,
        lif_errors=errors[0],
        linear_errors=errors[1],
        printed_errors=errors[2],
        metrics=dict(zip(names, errors[:, -1].tolist(), strict=True)),
    )


def _parts(A: Tensor, x: Tensor, error: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return (A + A.T) / 2, (A - A.T) / 2, error / error.norm(), x / x.norm()


def _spread(matrix: Tensor, unit: Tensor, square: Tensor) -> Tensor:
    return unit @ square @ unit - (unit @ matrix @ unit) ** 2


def _columns(row: Callable[..., Sequence[float]], values: Tensor) -> Tensor:
    return torch.tensor([row(value) for value in values.tolist()], dtype=torch.float64).T
