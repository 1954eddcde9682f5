"""The fastest JAX that we could write for a whole learning update, with `lax.scan`.

It takes dynlearn's grid and scheme, and leaves out whatever cannot change the result: a clamped run
before its first push, say. It covers what the benchmark's workloads use, and anything else fails
the check against dynlearn. `variants.py` has the way of writing it that is fastest for each.
"""
