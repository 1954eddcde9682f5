"""What lies between a trial and the ODE, and can learn too: the start, gains and a readout."""

from torch import Tensor, nn

from dynlearn.errors import InputError


class Interface(nn.Module):
    """`start` is added to a trial's start, and `gain` multiplies the inputs on each node."""

    start: Tensor | None
    gain: Tensor | None
    readout: nn.Module | None
    records: nn.Module | None

    def __init__(self) -> None:
        super().__init__()
        self.register_parameter("start", None)
        self.register_parameter("gain", None)
        self.register_module("readout", None)
        self.register_module("records", None)


def interface_of(system: nn.Module) -> Interface | None:
    found = system._modules.get("interface")
    return found if type(found) is Interface else None


def made_interface(system: nn.Module) -> Interface:
    if (found := interface_of(system)) is None:
        if hasattr(system, "interface"):
            raise InputError("The system has an attribute named interface already; rename it.")
        system.add_module("interface", found := Interface())
    return found
