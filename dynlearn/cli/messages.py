"""Turning the parser's failures and Lightning's chatter into what a user needs to read."""

import contextlib
import difflib
import logging
import re
import warnings
from collections.abc import Iterable, Iterator

from dynlearn.errors import DynlearnError, InputError

_IRRELEVANT = (
    ".*args parameter is intended.*",
    ".*Checkpoint directory .* exists and is not empty.*",
    ".*GPU available but not used.*",
    ".*LeafSpec.*",
    ".*instantiate_classes.*",
    ".*is smaller than the logging interval.*",
)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Without Lightning's notes on accelerators, seeds and its other products."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for pattern in _IRRELEVANT:
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def named_cause(error: BaseException | None) -> DynlearnError | None:
    """One of our own errors, however deep a library has wrapped it."""
    while error is not None and not isinstance(error, DynlearnError):
        error = error.__cause__ or error.__context__
    return error


def parser_error(error: Exception, known: Iterable[str]) -> DynlearnError:
    """The parser's error in one line; for a key or a class that it does not know, the nearest."""
    if cause := named_cause(error):
        return cause
    text = " ".join(str(error).split())
    unknown = re.search(
        r"(?:[Uu]nrecognized arguments: --|(?:[Oo]ption|[Kk]ey) ['\"](?=[\w.]+['\"] is not)"
        r"|does not accept (?:option|nested key) ['\"]|No action for key ['\"])([\w.]+)",
        text,
    )
    missing = re.search(r"has no attribute '(\w+)'|dot import path string: (\w+)", text)
    if not (match := unknown or missing):
        hint = " Keep a class's file beside the config." if "No module named" in text else ""
        return InputError(f"The config cannot be used: {text[:400].rstrip('.')}.{hint}")
    name = next(filter(None, match.groups()))
    words = sorted({word for key in known for word in key.split(".")})
    wrong = next((part for part in name.split(".") if part not in words), name.split(".")[-1])
    nearest = difflib.get_close_matches(wrong, [word for word in words if word != wrong], n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    kind = "key" if unknown else "class"
    return InputError(f"Unknown {kind} {name!r}. {hint}--print_config shows every key.")
