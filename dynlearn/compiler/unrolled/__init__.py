"""A small run as straight-line code on vectors, which stay in the processor's registers.

Each step of a small system waits for the one before, and a loop nest for each operator would send
every value through memory on the way. Here the operators are written out for each element
(`elements.py`), and the elements are then packed into vectors (`packing.py`).
"""

from dynlearn.compiler.unrolled.run import unrolled

__all__ = ["unrolled"]
