"""The one cache: of grids, gridded trials, plans, kernels and what is known of a system."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")

MAX_ENTRIES = 4096
MAX_BYTES = 2**30


class Cache:
    """Least recently used entries go first. An owner's entries go with it.

    An entry should not refer to its owner, which would then live until the entry is pushed out.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._keys: dict[int, list[Hashable]] = {}  # by the owner's id, oldest first
        self._dead: list[int] = []
        self._lock = threading.RLock()
        self.bytes = 0

    def __len__(self) -> int:
        with self._lock:
            self._drop_dead()
            return len(self._entries)

    def get(self, owner: object, key: Hashable) -> Any:
        """The entry, or None."""
        if self._dead:
            with self._lock:
                self._drop_dead()
        try:  # without the lock, since each of these is atomic
            self._entries.move_to_end(slot := (id(owner), key))
            return self._entries[slot][0]
        except KeyError:
            return None

    def put(self, owner: object, key: Hashable, value: Value, most: int, size: int = 0) -> Value:
        """Keep `value`, of about `size` bytes, as one of `most` entries of its owner."""
        with self._lock:
            self._drop_dead()
            if id(owner) not in self._keys:
                self._keys[id(owner)] = []
                # Only noted here: the collector may run in the middle of any other method.
                weakref.finalize(owner, self._dead.append, id(owner)).atexit = False
            if (id(owner), key) in self._entries:
                self._drop(id(owner), key)
            keys = self._keys[id(owner)]
            while len(keys) >= most:
                self._drop(id(owner), keys[0])
            while self._entries and (
                len(self._entries) >= MAX_ENTRIES or self.bytes + size > max(MAX_BYTES, 2 * size)
            ):
                self._drop(*next(iter(self._entries)))  # type: ignore[misc]
            keys.append(key)
            self._entries[id(owner), key] = value, size
            self.bytes += size
        return value

    def made(self, owner: object, key: Hashable, make: Callable[[], Value], most: int) -> Value:
        """The entry, which is made if it is missing."""
        found = self.get(owner, key)
        return self.put(owner, key, make(), most) if found is None else found

    def _drop(self, owner: int, key: Hashable) -> None:
        self._keys[owner].remove(key)
        self.bytes -= self._entries.pop((owner, key))[1]

    def _drop_dead(self) -> None:
        while self._dead:
            owner = self._dead.pop()
            for key in self._keys.pop(owner):
                self.bytes -= self._entries.pop((owner, key))[1]


CACHE = Cache()
