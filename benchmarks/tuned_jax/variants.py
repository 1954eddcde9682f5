"""The ways of writing an update in JAX, and the fastest for each workload."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Variant:
    """All variants give the same numbers.

    Attributes:
        kernel: What XLA must compile as one function: each of the "loops", the "whole" update, or
            "none". It otherwise dispatches every operation of a loop's body on its own.
        product: W x as a "dot", as multiply-and-sum over "rows" or "columns", or as a sum of
            "terms" that is written out.
        form: Which of its `forms` a system's equation takes, by place: dense or edge list, say.
        batch_last: A state has the shape (nodes, batch), and not (batch, nodes).
        rule_inside: Sum the rule during the run, and not afterwards from the stored run.
        stacked: The free and the clamped run go through the field as one batch.
        apart: The field's elementary functions are computed once, and not fused into each reader.
        unroll: Steps in a loop's body.
        drive_inside: Compute the signals during the run, and not beforehand as tables.
        fast_math: LLVM may reorder sums and multiply by reciprocals.
        library: What XLA hands to YNNPACK: "none", all "dots", or what it does by "default".
        shares: A minibatch is run in so many parts, one after another, to stay in the cache.
    """

    kernel: str = "loops"
    product: str = "columns"
    form: int = 0
    batch_last: bool = False
    rule_inside: bool = False
    stacked: bool = False
    apart: bool = False
    unroll: int = 1
    drive_inside: bool = False
    fast_math: bool = False
    library: str = "none"
    shares: int = 1

    def __repr__(self) -> str:
        fields = [f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default]
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in fields)
        return f"Variant({settings})".replace("'", '"')


CHOICES: dict[str, tuple[Any, ...]] = {
    "kernel": ("loops", "whole", "none"),
    "product": ("dot", "rows", "columns", "terms"),
    "form": (0, 1, 2, 3),
    "batch_last": (False, True),
    "rule_inside": (False, True),
    "stacked": (False, True),
    "apart": (False, True),
    "unroll": (1, 2, 4, 8),
    "drive_inside": (False, True),
    "fast_math": (False, True),
    "library": ("none", "dots", "default"),
    "shares": (1, 2, 4, 5, 8, 25),
}

# As `python benchmarks/tune_jax.py` prints it.
FASTEST: dict[str, Variant] = {
    "linear_amplitude": Variant(),
    "linear_lag": Variant(),
    "linear_lag_reciprocal": Variant(),
    "linear_lag_two_way": Variant(kernel="whole", rule_inside=True, apart=True),
    "kuramoto_allostery": Variant(product="dot", form=3, rule_inside=True, fast_math=True),
    "kuramoto_sync": Variant(
        rule_inside=True, apart=True, unroll=2, fast_math=True, library="dots"
    ),
    "kuramoto_sync_reciprocal": Variant(
        kernel="whole", product="rows", rule_inside=True, apart=True, unroll=2, drive_inside=True
    ),
    "lif_target": Variant(kernel="whole", product="terms", rule_inside=True, fast_math=True),
    "lif_audio": Variant(kernel="whole", product="terms", batch_last=True),
    "gate_not": Variant(product="dot", stacked=True, fast_math=True),
    "gate_and": Variant(kernel="whole", product="rows", drive_inside=True),
    "gate_or": Variant(kernel="whole", product="rows"),
    "gate_xor": Variant(kernel="whole"),
    "ecology_fixation": Variant(product="dot", batch_last=True, rule_inside=True),
    "cascaded_tanks": Variant(
        kernel="whole", product="rows", rule_inside=True, stacked=True, library="dots"
    ),
    "circuit_filter": Variant(kernel="whole", product="dot", rule_inside=True, unroll=8),
    "gait": Variant(kernel="whole", product="dot", rule_inside=True, fast_math=True),
    "mismatch_lag": Variant(rule_inside=True),
    "mnist1d": Variant(kernel="none", product="dot", rule_inside=True, library="dots", shares=2),
    "own_module": Variant(kernel="whole", product="terms", batch_last=True, rule_inside=True),
    "sheet_circle": Variant(
        product="dot", rule_inside=True, apart=True, unroll=4, drive_inside=True
    ),
    "spring_lag": Variant(
        kernel="whole",
        product="dot",
        rule_inside=True,
        stacked=True,
        fast_math=True,
        library="dots",
    ),
    "spring_resonance": Variant(
        kernel="whole", product="dot", rule_inside=True, unroll=2, library="dots"
    ),
    "stiff_kinetics": Variant(
        kernel="whole", product="rows", rule_inside=True, apart=True, fast_math=True
    ),
    "lif_digits": Variant(product="dot", stacked=True, library="dots"),
}

# As `python benchmarks/tune_jax.py --members 64` prints it.
FASTEST_FOR_ENSEMBLES: dict[str, Variant] = {
    "linear_amplitude": Variant(rule_inside=True),
    "linear_lag": Variant(rule_inside=True, stacked=True, apart=True, unroll=2),
    "linear_lag_reciprocal": Variant(rule_inside=True),
    "linear_lag_two_way": Variant(kernel="whole", rule_inside=True, apart=True),
    "lif_target": Variant(kernel="whole", product="terms", rule_inside=True, fast_math=True),
    "lif_audio": Variant(product="terms", batch_last=True),
    "gait": Variant(kernel="whole", product="dot", rule_inside=True, apart=True, fast_math=True),
    "own_module": Variant(kernel="whole", product="dot", rule_inside=True),
    "circuit_filter": Variant(kernel="whole", product="dot", rule_inside=True, unroll=8),
    "spring_lag": Variant(
        kernel="whole",
        product="dot",
        rule_inside=True,
        stacked=True,
        unroll=2,
        fast_math=True,
        library="dots",
    ),
    "spring_resonance": Variant(
        kernel="whole", product="dot", rule_inside=True, apart=True, unroll=2, library="dots"
    ),
    "stiff_kinetics": Variant(
        kernel="whole", product="rows", rule_inside=True, apart=True, fast_math=True
    ),
    "gate_not": Variant(kernel="none", product="dot", form=1, stacked=True, fast_math=True),
    "gate_xor": Variant(
        kernel="none", product="dot", form=1, batch_last=True, stacked=True, fast_math=True
    ),
}
