"""A cache of the last two results."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """Keeps the two most recently used results: a chain's current point and its last proposal."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Value] = {}

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The stored result for `key`, or else that of `compute`."""
        if key in self._entries:
            value = self._entries.pop(key)
        else:
            if len(self._entries) == 2:
                del self._entries[next(iter(self._entries))]
            value = compute()
        self._entries[key] = value
        return value
