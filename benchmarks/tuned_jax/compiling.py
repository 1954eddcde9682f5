"""Telling XLA how to compile an update.

With machine.py's flags, XLA compiles each loop as one kernel, unless it holds a scatter, a sort or
a call of YNNPACK. A kernel has no overhead for each operation, but is slow at large products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tuned_jax.variants import Variant

_LIBRARY = {"none": "", "dots": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_FAST_MATH = {
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": False,
    "xla_cpu_fast_math_honor_infs": False,
    "xla_cpu_fast_math_honor_division": False,
    "xla_cpu_fast_math_honor_functions": False,
}


def compiled(function: Callable[..., Any], variant: Variant) -> Callable[..., Any]:
    """The first argument's buffer is given up, to hold the result."""
    options: dict[str, Any] = {"xla_cpu_copy_insertion_use_region_analysis": True}
    if variant.fast_math:
        options |= _FAST_MATH
    if variant.library != "default":
        options["xla_cpu_experimental_ynn_fusion_type"] = _LIBRARY[variant.library]
    if variant.kernel == "none":
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    return jax.jit(function, donate_argnums=0, compiler_options=options)


def repeated(update: Callable[[Array, Array], Array], count: Array, x: Array, kernel: str) -> Array:
    """x after `update(k, x)` for each k below `count`."""

    def body(k: Array, x: Array) -> Array:
        if kernel == "loops":  # a sort keeps this loop from becoming one kernel, and k is least
            k = jax.lax.sort(jnp.stack([k, count]))[0]
            x = jnp.where(k < count, x, 0.0)
        return update(k, x)

    return jax.lax.fori_loop(0, count, body, x)
