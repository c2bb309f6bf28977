"""What an object holds, under defer_errors=True, in place of a value that could not be read."""
from __future__ import annotations

import copy
from typing import Any, Callable, NoReturn

from .errors import ArgumentError, Error


class Unreadable:
    """The attribute raises rather than give it out.  Where it is found anyway, its uses raise."""

    def __init__(self, error: Exception) -> None:
        self._error = copy.copy(error)  # Without the traceback.

    def fail(self, *operands: Any) -> NoReturn:
        raise copy.copy(self._error)

    __str__ = __bool__ = __eq__ = __iter__ = __len__ = fail

    def __repr__(self) -> str:
        return f"<a value that raises {type(self._error).__name__}>"


def value_or_unreadable(read: Callable[..., Any], *arguments: Any) -> Any:
    """A query that can read no row is the program's mistake, and raises at once."""
    try:
        return read(*arguments)
    except ArgumentError:
        raise
    except (Error, OSError) as error:
        return Unreadable(error)


def usable(value: Any) -> Any:
    if isinstance(value, Unreadable):
        value.fail()
    return value
