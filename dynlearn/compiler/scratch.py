"""Sharing memory among a kernel's large temporaries, so that a big graph's run stays in cache."""

from collections import defaultdict

from dynlearn.compiler.loops import Code
from dynlearn.compiler.values import Use

_LARGE = 2**18  # bytes; smaller buffers fit in cache as they are


def declarations(code: Code) -> tuple[str, int]:
    """The workspace's arrays in C, and their bytes. A temporary may take a dead one's place."""
    home, lines, size = _homes(code), [], 0
    for name, array in code.arrays.items():
        member, place = name.removeprefix("w->"), home.get(name, name).removeprefix("w->")
        if place == member:
            lines.append(f"_Alignas(64) {array.ctype} {member}[{array.size}];")
            size += array.bytes + 64
        else:
            lines.append(f"#define {member} {place}")
    return "\n  ".join(lines), size


def _homes(code: Code) -> dict[str, str]:
    """A temporary is an array that only one function touches, so no call leaves a value in it."""
    arrays, functions, last = code.arrays, defaultdict(set), {}
    for position, use in enumerate(code.uses):
        for name, _ in use.touched:
            functions[name].add(use.function)
            last[name] = position
    home: dict[str, str] = {}
    free: list[str] = []
    for position, use in enumerate(code.uses):
        temporaries = [
            name
            for name in dict(use.touched)
            if name in arrays and arrays[name].bytes >= _LARGE
            if use.function and len(functions[name]) == 1
        ]
        dying = [name for name in temporaries if last[name] == position]
        for name in (name for name in temporaries if name not in home):
            read = [n for n in dying if n in home and _in_place(use, name, n)]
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
    return home


def _in_place(use: Use, written: str, read: str) -> bool:
    """Whether each element of `read` serves only to make the same element of `written`."""
    places = [place for name, place in use.touched if name in (written, read)]
    return use.written == written and all(p is not None and p == places[0] for p in places)
