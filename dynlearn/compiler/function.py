"""Compiling a whole function of tensors, such as an update, into one program.

The function is traced once. Its graph has torch's operators, and calls of things that are compiled
apart: a solve, or another traced function. The operators between two calls become one C function,
and those functions are built together, as one library.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from dynlearn._cache import CACHE
from dynlearn.compiler import views
from dynlearn.compiler.frame import preamble
from dynlearn.compiler.lower import Lowering, ctypes_of
from dynlearn.compiler.program import Instruction, MemberAxis, arguments, blas, load
from dynlearn.compiler.scratch import declarations
from dynlearn.compiler.tracing.graph import Step, call, in_order, substitute, trace
from dynlearn.compiler.tracing.private import UnsupportedError
from dynlearn.compiler.values import pointer

_SOURCE = """
typedef struct {{
  int bad_index;
  gemm_t *gemm_double, *gemm_float;
  {arrays}
}} Work{k};

/* `arg` has the workspace, BLAS, the number of members, and each tensor's address and stride. */
int part{k}(void *const *arg) {{
  Work{k} *restrict w = (Work{k} *)(((uintptr_t)arg[0] + 63) & ~(uintptr_t)63);
  gemm_t **blas = arg[1];
  if (blas) w->gemm_double = blas[0], w->gemm_float = blas[1];
  w->bad_index = 0;
  FOR(m, (intptr_t)arg[2]) {{
    {pointers}
    {body}
  }}
  return 2 * w->bad_index;
}}
{undefine}
"""
_VIEWS = views.OPERATORS.keys() - {"as_strided", "clone", "flip", "lift_fresh_copy", "repeat"}


class Bound(NamedTuple):
    """A function on given memory: the instructions read its inputs there, and write `results`."""

    instructions: list[Instruction]
    results: list[Tensor]


class Callee(Protocol):
    def bind(self, inputs: Sequence[Tensor], members: MemberAxis) -> Bound:
        """Each input is contiguous, behind the members' axis unless the members share it."""


class TracedFunction:
    """A function of tensors, traced on examples. It raises `UnsupportedError` if it cannot be.

    The function may add inputs to those given while it runs, by `new_input`.
    """

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]
    ) -> None:
        self.results = trace(function, examples, examples, calls=True)
        self._steps = in_order(self.results)
        self._given = len(examples)
        self._parts: dict[Hashable, _Part] = {}  # for when it is bound to other memory

    def __call__(self, inputs: Sequence[Tensor], members: MemberAxis | None = None) -> list[Tensor]:
        """Call it inside another traced function, for each of some members."""
        members = members or MemberAxis()
        results = [step.value.expand((*members.shape, *step.value.shape)) for step in self.results]
        return call(_Mapped(self, members), inputs, results)

    def bind(self, inputs: Sequence[Tensor], members: MemberAxis | None = None) -> Bound:
        """Each result is contiguous, has the members' axis, and shares no input's memory."""
        binding = _Binding(members or MemberAxis(), self._parts)
        for step in self._steps:
            if step.name == "input":
                binding.memory[step] = inputs[step.args[0]].detach()
            elif step.name == "call" and isinstance(step.function, _NewInput):
                binding.memory[step] = [inputs[self._given + step.function.number]]
            else:
                binding.add(step)
        results = binding.computed(self.results, apart_from=inputs)
        binding.build()
        return Bound(binding.instructions, results)


def new_input(number: int, example: Tensor) -> Tensor:
    """While tracing: the input that will be given in this place after the function's own."""
    return call(_NewInput(number), [], [example])[0]


def guard(condition: Tensor) -> Tensor:
    """While tracing: flag the members for which a condition is false. Return it as a result."""
    return call(_Guard(), [condition], [condition])[0]


class _NewInput(NamedTuple):
    number: int


class _Guard:
    def bind(self, inputs: Sequence[Tensor], members: MemberAxis) -> Bound:
        fields = *arguments(inputs, [0]), members.count, members.stopped, members.flagged
        return Bound([Instruction("guard", *fields)], list(inputs))


class _Mapped(NamedTuple):
    function: TracedFunction
    members: MemberAxis

    def bind(self, inputs: Sequence[Tensor], _: MemberAxis) -> Bound:
        return self.function.bind(inputs, self.members)


class _Binding:
    """Goes through a graph in order. `memory` has the steps whose values lie somewhere by then."""

    def __init__(self, members: MemberAxis, parts: dict[Hashable, "_Part"]) -> None:
        self.members, self._parts = members, parts
        self.memory: dict[Step, Any] = {}
        self.instructions: list[Instruction] = []
        self._sources: dict[Instruction, str] = {}

    def build(self) -> None:
        source = preamble() + "".join(self._sources.values())
        library = CACHE.made(TracedFunction, source, lambda: load(source), 256)
        for instruction in self._sources:
            instruction.library = library

    def add(self, step: Step) -> None:
        memory = self.memory
        if step.name == "call":
            bound = step.function.bind(self.computed(step.args), self.members)
            self.instructions += bound.instructions
            memory[step] = bound.results
        elif step.name == "constant" and torch.is_tensor(step.value) and step.value.ndim:
            memory[step] = step.value.contiguous()
        elif step.name == "getitem" and step.args[0] in memory:
            memory[step] = memory[step.args[0]][step.args[1]]
        elif step.name in ("alias", "clone", "detach") and step.args[0] in memory:
            memory[step] = memory[step.args[0]]
        elif step.name in _VIEWS and step.args[0] in memory and torch.is_tensor(step.value):
            # A view needs no code, so a function's source seldom depends on the length of a run.
            whole = memory[step.args[0]]
            lead = whole.ndim - step.args[0].value.ndim
            args, kwargs = substitute((step.args, step.kwargs), lambda _: whole[(0,) * lead])
            if (part := step.function(*args, **kwargs)).is_contiguous():
                layout = (*whole.shape[:lead], *part.shape), whole.stride()[:lead] + part.stride()
                memory[step] = whole.as_strided(*layout, part.storage_offset())

    def computed(
        self, steps: Sequence[Step], apart_from: Sequence[Tensor] | None = None
    ) -> list[Tensor]:
        """Where the steps' values lie. Final results must lie `apart_from` the inputs."""
        taken = {x.untyped_storage().data_ptr() for x in apart_from or ()}

        def lies_ready(step: Step) -> bool:
            if (found := self.memory.get(step)) is None or apart_from is None:
                return found is not None
            whole = (
                found.shape == (*self.members.shape, *step.value.shape) and found.is_contiguous()
            )
            return whole and found.untyped_storage().data_ptr() not in taken

        if missing := [step for step in dict.fromkeys(steps) if not lies_ready(step)]:
            lead = self.members.shape
            results = [step.value.new_zeros((*lead, *step.value.shape)) for step in missing]
            self.instructions.append(self._compiled(missing, results))
            self.memory |= zip(missing, results, strict=True)
        return [self.memory[step] for step in steps]

    def _compiled(self, steps: list[Step], results: list[Tensor]) -> Instruction:
        read = self._read_by(steps)
        tensors = [*(self.memory[step] for step in read), *results]
        if not all(tensor.is_cpu for tensor in tensors):
            raise UnsupportedError("it has a tensor that is not on the CPU")
        number, types = len(self._sources), tuple(map(ctypes_of, tensors))
        if (key := (number, tuple(read), tuple(steps), types)) not in self._parts:
            self._parts[key] = _part(*key)
        source, size, uses_blas = self._parts[key]
        head = torch.empty(size + 256, dtype=torch.uint8), blas() if uses_blas else None
        ranks = [step.value.ndim for step in (*read, *steps)]
        fields = *head, self.members.count, *arguments(tensors, ranks)
        instruction = Instruction(f"part{number}", *fields)
        self._sources[instruction] = source
        return instruction

    def _read_by(self, steps: Sequence[Step]) -> list[Step]:
        """The steps in memory from which these are computed."""
        needed, read = set(steps), []
        for step in reversed(in_order(steps)):
            if step in needed and step in self.memory:
                read.append(step)
            elif step in needed:
                needed.update(step.operands())
        return read


class _Part(NamedTuple):
    source: str
    workspace: int
    uses_blas: bool


def _part(
    number: int, read: Sequence[Step], steps: Sequence[Step], types: Sequence[tuple[str, str]]
) -> _Part:
    """The C function that computes `steps` from those that it can `read`."""
    shapes = [tuple(step.value.shape) for step in (*read, *steps)]
    places = [pointer(f"a{k}", shape, types[k][1]) for k, shape in enumerate(shapes)]
    lowering = Lowering(())
    code, body = lowering.code, lowering.code.begin_function()
    values = lowering.lower(steps, dict(zip(read, places, strict=False)))
    for place, value in zip(places[len(read) :], values, strict=True):
        code.assign(place, value)
    if lowering.baked:
        raise UnsupportedError("it holds a tensor of its own")
    arrays, size = declarations(code)
    pointers = (
        f"{kind} *restrict a{k} = ({kind} *)arg[{2 * k + 3}] + m * (intptr_t)arg[{2 * k + 4}];"
        for k, (kind, _) in enumerate(types)
    )
    source = _SOURCE.format(
        k=number,
        arrays=arrays,
        pointers="\n".join(pointers),
        body="\n".join([*code.prologue, *body]),
        undefine="".join(f"#undef {name}\n" for name in re.findall(r"#define (\w+)", arrays)),
    )
    return _Part(source, size, code.uses_blas)
