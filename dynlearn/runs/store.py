"""Results that are kept on disk from one command to the next."""

from pathlib import Path
from typing import Any

import joblib


class Store:
    """A joblib cache that is read and written separately, since one job fills many entries."""

    def __init__(self, out: Path) -> None:
        def entry(key: Any, value: Any) -> Any:
            return value

        self._entry = joblib.Memory(out / "finished", verbose=0).cache(entry, ignore=["value"])

    def get(self, key: Any) -> Any:
        """Return a key's value, or None if its entry is missing or damaged."""
        return self._entry(key, None) if self._entry.check_call_in_cache(key, None) else None

    def put(self, key: Any, value: Any) -> None:
        self._entry.call(key, value)
