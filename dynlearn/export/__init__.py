"""A trained system for other programs and for the bench: arrays, a table or a SPICE netlist."""

from dynlearn.export.files import Exported, write
from dynlearn.export.series import rounded

__all__ = ["Exported", "rounded", "write"]
