"""Compiling a plain function of tensors whose results replace some of them."""

from collections.abc import Callable, Sequence

from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler import build
from dynlearn.compiler.frame import preamble
from dynlearn.compiler.lower import Lowering, ctypes_of
from dynlearn.compiler.program import Instruction
from dynlearn.compiler.scratch import declarations
from dynlearn.compiler.tracing.graph import trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.values import pointer

_SOURCE = """
typedef struct {{
  int bad_index;
  {arrays}
}} Work;

static int apply(Work *restrict w, void *const *arg) {{
  {load}
  {compute}
  if (w->bad_index || !{accepted}[0]) return 1;
  {store}
  return 0;
}}

int run(void *const *arg) {{
  void *memory = malloc(sizeof(Work) + 64);
  if (!memory) return 1;
  Work *w = (Work *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
  w->bad_index = 0;
  int status = apply(w, arg);
  free(memory);
  return status;
}}
"""


class InPlace:
    """`function(*inputs)` gives whether to go on, and then new values for its first inputs.

    It is called on contiguous tensors like `inputs`, and changes all or nothing.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> None:
        steps, lowering = trace(function, inputs), Lowering(())
        code = lowering.code
        for k, tensor in enumerate(inputs):
            outer, inner = ctypes_of(tensor)
            lowering.used[k] = pointer(f"(({outer} *)arg[{k}])", tuple(tensor.shape), inner)
        compute = code.begin_function()
        accepted, *results = (code.copy(value, False) for value in lowering.lower(steps))
        store = code.begin_function()
        for k, result in enumerate(results):
            code.assign(lowering.used[k], result)
        code.outlive(accepted)
        if lowering.baked or code.uses_blas:
            raise UnsupportedError("it holds a tensor of its own, or a large product")
        bodies = {"load": code.prologue, "compute": compute, "store": store}
        source = preamble() + _SOURCE.format(
            arrays=declarations(code)[0],
            accepted=accepted.name,
            **{name: "\n".join(body) for name, body in bodies.items()},
        )
        self._run = CACHE.made(InPlace, source, lambda: build.load(source).run, 64)

    def on(self, tensors: Sequence[Tensor]) -> Instruction:
        """It goes through if the new values were stored."""
        return Instruction(self._run, *tensors)
