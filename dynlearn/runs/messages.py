"""Turns a failure to parse or to build a config into one line that names its cause."""

import argparse
import contextlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

from dynlearn.errors import DynlearnError, InputError, nearest

_HINTS = {
    "No module named": "Keep a class's file beside the config.",
    "protocol Device": "It needs set_parameters(parameters) and run(times, start, forces, holds).",
}
_TYPES = {"int": "whole number", "float": "number", "str": "text", "bool": "true or false"}


class Parser(argparse.ArgumentParser):
    """An argument parser that raises an `InputError` in place of printing its usage."""

    def __init__(self, prog: str | None = None, **settings: Any) -> None:
        super().__init__(prog, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[:1].upper()}{message[1:]}; see --help.")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"dynlearn: warning: {message}", file=sys.stderr)


def _named_cause(error: BaseException | None) -> DynlearnError | None:
    """Find one of dynlearn's own errors, however deep a library has wrapped it."""
    while error is not None and not isinstance(error, DynlearnError):
        error = error.__cause__ or error.__context__
    return error


def building_error(error: Exception) -> DynlearnError:
    """Say what a constructor raised, and where, since that may be in the user's own file."""
    if cause := _named_cause(error):
        return cause
    root: BaseException = error
    while root.__cause__ is not None:
        root = root.__cause__
    frames = traceback.extract_tb(root.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return InputError(f"The config cannot be built: {type(root).__name__}: {root}{place}.")


def parser_error(error: Exception, known: Iterable[str]) -> DynlearnError:
    """Put the parser's error in one line. For an unknown key or class, suggest the nearest."""
    if cause := _named_cause(error):
        return cause
    text, known = " ".join(str(error).split()), list(known)
    words = {word for key in [*known, *_own_words(text)] for word in key.split(".")}
    unknown = re.search(
        r"(?:[Uu]nrecognized arguments: --|(?:[Oo]ption|[Kk]ey) ['\"](?=[\w.]+['\"] is not)"
        r"|does not accept (?:option|nested key) ['\"]|No action for key ['\"])([\w.-]+)",
        text,
    )
    missing = re.search(
        r"(?:has no|No [\w.]+) attribute '?(\w+)|dot import path string: (\w+)", text
    )
    # With class_path or init_args misspelt, the parser does not see a class there at all.
    frame = {"class_path", "init_args"}
    framing = [k for k in re.findall(r"'([\w-]+)':", text) if k not in words and nearest(k, frame)]
    if framing:
        name, kind = framing[0], "key"
    elif match := unknown or missing:
        name, kind = next(filter(None, match.groups())), "key" if unknown else "class"
    else:
        return InputError(f"The config cannot be used: {_shortened(text)}")
    wrong = next((part for part in name.split(".") if part not in words), name.split(".")[-1])
    # A real key in the wrong place, or one that is cut short.
    places = (k for k in known if k.endswith(f".{wrong}") or k.startswith(f"{name}_"))
    guess = next((k for k in places if k != name), None) or nearest(wrong, words - {wrong})
    hint = f"Did you mean {guess!r}? " if guess else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}--print_config shows every key.")


def _own_words(text: str) -> Iterator[str]:
    """Yield the classes of the imported modules that an error names, and their arguments."""
    for name in re.findall(r"(?:class_path|module) '([\w.]+)'", text):
        module = sys.modules.get(name) or sys.modules.get(name.rpartition(".")[0])
        for key, kind in vars(module).items() if module else ():
            if isinstance(kind, type):
                with contextlib.suppress(ValueError, TypeError):
                    yield from (key, *inspect.signature(kind).parameters)


def _shortened(text: str) -> str:
    text = re.sub(r"<class '([\w.]+)'>", lambda found: _TYPES.get(found[1], found[1]), text)
    text = re.sub(r"Does not validate against any .*? Errors: - | - Expected a NoneType", "", text)
    details = " Subclass types expect| Given value type| - Import path"
    text = re.split(details, text.replace("Parser key ", ""))[0]
    hint = next((f" {hint}" for fault, hint in _HINTS.items() if fault in text), "")
    return f"{text[:400].rstrip('.')}.{hint}"
