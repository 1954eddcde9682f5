"""Trees of tensors: tuples, lists, dicts and dataclasses, nested in any way.

A flow's state may be any dataclass, which optree would take only after it had been registered.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

Tree = Any


def mapped(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """A copy of `tree` with `function` applied to each leaf."""
    if isinstance(tree, tuple | list):
        items = [mapped(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, dict):
        return {key: mapped(function, item) for key, item in tree.items()}
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        record = copy.copy(tree)
        vars(record).update(mapped(function, vars(tree)))
        return record
    return function(tree)


def leaves(tree: Tree) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, tree)
    return found


def refilled(tree: Tree, values: Iterable[Any]) -> Tree:
    """A copy of `tree` with these values in the places of its `leaves`."""
    waiting = iter(values)
    return mapped(lambda _: next(waiting), tree)


class Packing:
    """Turns trees like `example` into one flat tensor, and back."""

    def __init__(self, example: Tree) -> None:
        self.shapes = tuple(leaf.shape for leaf in leaves(example))
        self.skeleton = mapped(lambda _: None, example)
        self.key = repr(self.skeleton), self.shapes

    def pack(self, tree: Tree) -> Tensor:
        parts = leaves(tree)
        if tuple(part.shape for part in parts) != self.shapes:
            raise ValueError(f"A flow's state has the shapes {self.shapes}, and must keep them.")
        return torch.cat([part.reshape(-1) for part in parts])

    def unpack(self, flat: Tensor) -> Tree:
        parts = zip(flat.split([s.numel() for s in self.shapes], -1), self.shapes, strict=True)
        return refilled(self.skeleton, (part.reshape((*flat.shape[:-1], *s)) for part, s in parts))
