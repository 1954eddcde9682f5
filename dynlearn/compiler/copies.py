"""Dropping the copies of temporaries that are not needed again: they are made in place instead."""

import re
from collections import defaultdict

from dynlearn.compiler.loops import Code


def drop_copies(code: Code) -> None:
    """Call it once all the code is written. Every scatter and every result starts as a copy."""
    places = defaultdict(list)
    for position, use in enumerate(code.uses):
        for name, _ in use.touched:
            places[name].append((use.function, position))
    renamed: dict[str, str] = {}
    # From the last, so that a chain of copies all ends up in its final buffer.
    for position, use in reversed(list(enumerate(code.uses))):
        if use.copied is None or use.written is None or not use.function:
            continue
        dies = all(f == use.function and at <= position for f, at in places[use.copied])
        fresh = all(f != use.function or at >= position for f, at in places[use.written])
        if dies and fresh:
            renamed[use.copied] = renamed.get(use.written, use.written)
            code.functions[use.function][use.line] = ""
            code.uses[position] = use._replace(touched=[], written=None)
            del code.arrays[use.copied]
    for body in code.functions:
        body[:] = [re.sub(r"w->b\d+", lambda n: renamed.get(n[0], n[0]), line) for line in body]
    code.uses = [
        use._replace(
            touched=[(renamed.get(name, name), at) for name, at in use.touched],
            written=use.written and renamed.get(use.written, use.written),
        )
        for use in code.uses
    ]
