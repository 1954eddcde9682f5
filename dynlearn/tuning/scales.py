"""Each parameter's typical size, so that one learning rate can serve parameters in any units."""

import contextlib

import torch
from torch import Tensor

from dynlearn.errors import DivergenceError
from dynlearn.learning.scores import against_target
from dynlearn.learning.simulate import simulate
from dynlearn.solvers import Solver
from dynlearn.systems import System
from dynlearn.systems.constraints import enforced
from dynlearn.systems.records import PREFIX, offsets_name, offsets_of
from dynlearn.systems.state import Layout
from dynlearn.trial import Trial
from dynlearn.tuning.snapshot import unchanged

_GAIN, _FEW_GAINS = "interface.gain", 8
_DECADES = 0.8  # a spread of sizes beyond this is one of units; random draws have about 0.45
_FARTHEST = 24.0  # decades from its unit, within which a change that matters is looked for


def typical_sizes(system: System, trial: Trial, solver: Solver) -> dict[str, Tensor]:
    """Find each parameter's typical size, under the name that the user gave the parameter.

    A size is one number, or one for each entry if the entries are decades apart.
    """
    first_names = {w: name for name, w in reversed(system.tunables().items())}
    sizes = {
        system.stored_as(name)[0]: _rounded(_typical_size(system, name, trial, solver))
        for name in reversed(first_names.values())
        if not name.startswith(PREFIX)
    }
    offsets = [name for name in offsets_of(system) if name in sizes]
    return sizes | {offsets_name(name): sizes[name] for name in offsets}


def shrink_gains(system: System, trial: Trial, solver: Solver) -> None:
    """Lower each gain whose input alone moves the outputs by ten times their error, or more.

    No rate could find its value from there. One that is too low only needs its `typical_sizes`.
    """
    if (gain := system.tunables().get(_GAIN)) is None or trial.target is None:
        return
    start, unit = gain.detach().clone(), torch.zeros_like(gain)
    with contextlib.suppress(DivergenceError):  # without any input; the training will say so
        for nodes in _driven(system, trial):
            with unchanged(system):
                gain.data.zero_()
                own = unit.index_copy(0, nodes, start[nodes]).cpu()
                share = _change_that_matters(system, _GAIN, own, trial, solver, signed=True)
            if share is not None and share < 0.05:
                gain.data[nodes] = start[nodes] * float(f"{share:.1g}")


def _driven(system: System, trial: Trial) -> list[Tensor]:
    """The nodes whose gains learn and are used: each alone, since their units may differ."""
    layout, limits = Layout.of(system), system.constraints.get(_GAIN)
    nodes = [layout.nodes_of(port).flatten() for port in trial.inputs]
    found = torch.cat([torch.empty(0, dtype=torch.long), *nodes]).unique()
    if limits is not None and limits.mask is not None:
        found = found[limits.mask.cpu()[found]]
    return [*found.split(1 if len(found) <= _FEW_GAINS else len(found))] if len(found) else []


def _sizes_of_gains(system: System, trial: Trial, solver: Solver) -> Tensor:
    """A gain is a guess in unknown units, so it may have to grow by any factor."""
    sizes = system.tunables()[_GAIN].detach().cpu().double().abs()
    found = torch.zeros_like(sizes)
    for nodes in _driven(system, trial):
        unit = torch.zeros_like(sizes).index_fill(0, nodes, 1.0)
        change = _change_that_matters(system, _GAIN, unit, trial, solver) or 0
        found[nodes] = sizes[nodes].clamp(min=change)
    return found.where(found > 0, found.max() if found.any() else 1.0)


def _typical_size(system: System, name: str, trial: Trial, solver: Solver) -> Tensor:
    """Take a parameter's present size, and correct it by the change that moves the outputs."""
    w, constraint = system.tunables()[name].detach().cpu().double(), system.constraints.get(name)
    if system.stored_as(name)[1] is not None or not w.numel():  # a logarithm moves by factors
        return torch.tensor(1.0)
    if name == _GAIN:
        return _sizes_of_gains(system, trial, solver)
    movable = True if constraint is None or constraint.mask is None else constraint.mask.cpu()
    sized = w != 0  # a value at its bound, such as a conductance at its least, says no more
    if constraint is not None and (inside := sized & (w != constraint.lower)).any():
        sized = inside
    values = w[sized & movable]
    if not len(values):
        unit = torch.tensor(1.0)
        if name == "interface.start":  # each entry has the units of its own coordinate
            with unchanged(system):
                states = simulate(system, trial, solver).states.cpu().double()
            unit = states.square().mean((0, 1)).sqrt()
            unit = unit.where(unit > 0, unit.max() if unit.any() else 1.0)
        return unit * (_change_that_matters(system, name, unit, trial, solver) or 1)
    if w.ndim <= 2 and values.abs().log10().std(correction=0) > _DECADES:
        size = w.abs().where(sized, values.abs().median())
    else:
        size = values.square().mean().sqrt()
    share = _change_that_matters(system, name, size, trial, solver) or 1
    # Weights drawn around zero may have to grow a lot, where a physical constant would not. And
    # a temperature of 300 K is large beside the changes that matter.
    around_zero = size.ndim == 0 and values.min() < 0 < values.max() and len(values) > 4
    return size * min(max(share / 3, 1), 100) if around_zero else size * min(10 * share, 1)


def _change_that_matters(
    system: System, name: str, unit: Tensor, trial: Trial, solver: Solver, signed: bool = False
) -> float | None:
    """Find the multiple of `unit` by which a parameter moves the outputs by half of their error.

    The bisection uses free runs alone. It returns None if no change does that. Unless
    `unit` is `signed`, each entry gets a random sign.
    """
    w, constraint = system.tunables()[name], system.constraints.get(name)
    start, limits = w.detach().clone(), () if constraint is None else constraint.limits
    draws = torch.rand(w.shape, generator=torch.Generator().manual_seed(0))
    direction = (torch.where((draws < 0.5) | signed, 1.0, -1.0) * unit).to(w)
    with unchanged(system):
        output, wanted, weight = against_target(trial, simulate(system, trial, solver))
    error = float((weight * (output - wanted) ** 2).sum())

    def matters(power: float) -> bool:
        with unchanged(system):
            w.data.copy_(enforced(start + 10**power * direction, start, *limits))
            try:
                moved = against_target(trial, simulate(system, trial, solver))[0]
            except DivergenceError:
                return True
        return not float((weight * (moved - output) ** 2).sum()) <= error / 4

    low, high = -_FARTHEST, _FARTHEST
    while error and high - low > 0.3:
        middle = (low + high) / 2
        low, high = (low, middle) if matters(middle) else (middle, high)
    return 10**low if low > -_FARTHEST and high < _FARTHEST else None


def _rounded(size: Tensor) -> Tensor:
    """Round to two digits, so that what is printed is what is used."""
    digits = [float(f"{value:.2g}") for value in size.flatten().tolist()]
    return torch.tensor(digits, dtype=torch.float64).view(size.shape)
