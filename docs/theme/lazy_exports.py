"""Shows Griffe, which reads source without running it, the names that are imported on first use."""

import importlib
import inspect
from typing import Any

import griffe


class LazyExports(griffe.Extension):
    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        if "__getattr__" not in mod.members:
            return
        module = importlib.import_module(mod.path)
        for name in {*dir(module), *module.__all__}.difference(mod.members):
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                mod.set_member(name, griffe.Alias(name, f"{value.__module__}.{value.__name__}"))
