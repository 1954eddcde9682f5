"""Sharing memory among a kernel's large temporaries, so that a big graph's run stays in cache."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from dynlearn.solvers.fused.values import Array

_LARGE = 2**18  # bytes; smaller buffers fit in cache as they are
_NAME = re.compile(r"(?<=w->)b\d+")
_ONE_ASSIGNMENT = re.compile(r"[^;=]*w->(b\d+)(\[[^][]*\]) = [^;]*;")


def shared(
    text: str, bodies: Iterable[Sequence[str]], arrays: Mapping[str, Array]
) -> tuple[str, dict[str, Array]]:
    """`text` with temporaries moved into dead ones, and the arrays that it still needs.

    A temporary is an array that only one of the `bodies` names, so no call leaves a value in it.
    """
    mentions = Counter(_NAME.findall(text))
    home: dict[str, str] = {}
    free: list[str] = []
    for body in bodies:
        named = [_NAME.findall(statement) for statement in body]
        own = Counter(name for names in named for name in names)
        last = {
            name: position
            for position, names in enumerate(named)
            for name in names
            if own[name] == mentions[name] and arrays[name].bytes >= _LARGE
        }
        for position, statement in enumerate(body):
            temporaries = [name for name in dict.fromkeys(named[position]) if name in last]
            dying = [name for name in temporaries if last[name] == position]
            for name in (name for name in temporaries if name not in home):
                read = [n for n in dying if n in home and _in_place(statement, name, n)]
                fits = [
                    place
                    for place in [*(home[n] for n in read), *reversed(free)]
                    if arrays[place].ctype == arrays[name].ctype
                    and arrays[place].size >= arrays[name].size
                ]
                home[name] = min(fits, key=lambda place: arrays[place].size, default=name)
                free = [place for place in free if place != home[name]]
                dying = [n for n in dying if n == name or home.get(n) != home[name]]
            free += [home[name] for name in dying]
    kept = {name: array for name, array in arrays.items() if home.get(name, name) == name}
    return _NAME.sub(lambda found: home.get(found[0], found[0]), text), kept


def _in_place(statement: str, written: str, read: str) -> bool:
    """Whether each element of `read` serves only to make the same element of `written`."""
    found = _ONE_ASSIGNMENT.fullmatch(statement)
    if found is None or found[1] != written:
        return False
    return statement.count(f"w->{read}{found[2]}") == _NAME.findall(statement).count(read)
