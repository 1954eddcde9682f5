"""A system's diagonal mass matrix, coordinate by coordinate. A zero makes a node algebraic."""

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.systems.state import Layout
from dynlearn.systems.system import System


def masses_of(system: System) -> Tensor | None:
    """A mass for each coordinate, or None if the system declares none."""
    if (mass := system.mass_matrix()) is None:
        return None
    layout = Layout.of(system)
    if not isinstance(mass, Tensor) or mass.shape not in (
        (),
        (1,),
        (system.nodes,),
        (layout.width,),
    ):
        raise InputError(
            f"{type(system).__name__}.mass_matrix must return the diagonal of M as a tensor, with "
            f"a value for each of the {system.nodes} nodes or for each coordinate."
        )
    return mass.detach().repeat(layout.width // mass.numel())


def has_algebraic_nodes(system: System) -> bool:
    if type(system).mass_matrix is System.mass_matrix and "mass_matrix" not in vars(system):
        return False
    mass = own if isinstance(own := system.mass_matrix(), Tensor) else masses_of(system)
    return mass is not None and not mass.is_meta and not mass.numpy(force=True).all()


def dynamic_coordinates(system: System, like: Tensor) -> Tensor:
    """One where a coordinate has a rate, and zero where it is algebraic, in the shape of `like`.

    A massless node's position still moves with its velocity, and its past values with the present.
    """
    if (mass := masses_of(system)) is None:
        return torch.ones_like(like)
    layout = Layout.of(system)
    moved = [
        name in layout.variables.velocities or name not in layout.present for name in layout.names
    ]
    always = like.new_tensor(moved).repeat_interleave(layout.nodes)
    return torch.maximum((mass != 0).to(like), always).expand_as(like)
