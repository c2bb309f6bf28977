"""A bound on what thousands of keyrings keep expanded."""
from __future__ import annotations

import contextlib
from collections import OrderedDict
from collections.abc import Hashable
from typing import Callable, Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """The last few things that were used.  It takes no lock, which a fork could copy."""

    def __init__(self, limit: int, on_leaving: Callable[[T], None] = lambda _: None) -> None:
        self._limit = limit
        self._on_leaving = on_leaving
        self._things: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: str | int, make: Callable[[], T]) -> T:
        try:
            self._things.move_to_end(key)
            return self._things[key]
        except KeyError:
            pass
        thing = self._things[key] = make()
        with contextlib.suppress(KeyError):
            while len(self._things) > self._limit:
                self._on_leaving(self._things.popitem(last=False)[1])
        return thing
