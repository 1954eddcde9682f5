"""The way back from a divergence."""

from collections.abc import Mapping

from torch import Tensor


class LastGood:
    """The last parameters from which a whole update was made.

    It is the update before a divergence that does the harm, so these are one step behind.
    """

    def __init__(self) -> None:
        self.values: dict[str, Tensor] = {}

    @staticmethod
    def copy(tunables: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: w.detach().clone() for name, w in tunables.items()}

    def restore(self, tunables: Mapping[str, Tensor], member: int | None = None) -> None:
        rows = ... if member is None else member
        for name in self.values.keys() & tunables.keys():
            tunables[name].data[rows].copy_(self.values[name][rows])
