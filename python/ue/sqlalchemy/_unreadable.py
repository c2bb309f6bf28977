"""defer_errors=True: an object loads, and the attribute raises if its value could not be read."""
from __future__ import annotations

from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapper, attributes

from .._unreadable import Unreadable, usable
from ._types import column_of

_HIDDEN = "ue_unreadable"
# Their listeners must come after those of sqlalchemy.ext.mutable.
_waiting: list[Any] = []


class _Attribute(attributes.InstrumentedAttribute):
    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        value = super().__get__(instance, owner)
        if value is None:
            value = attributes.instance_state(instance).info.get(_HIDDEN, {}).get(self.key)
        return usable(value)


def _hide(state: Any, *details: Any) -> None:
    """From sqlalchemy.ext.mutable, which fails on a value of another type than its own."""
    hidden = {key: value for key, value in state.dict.items() if isinstance(value, Unreadable)}
    if hidden:
        state.info[_HIDDEN] = hidden
        state.dict.update(dict.fromkeys(hidden))


def _restore(state: Any, *details: Any) -> None:
    hidden = state.info.pop(_HIDDEN, {})
    for key, value in hidden.items():
        if state.dict.get(key, value) is None:
            state.dict[key] = value
    # A composite has been made with None.  Without it, SQLAlchemy asks the attributes.
    for composite in state.mapper.composites if hidden else ():
        if any(prop.key in hidden for prop in composite.props):
            state.dict.pop(composite.key, None)


def _adopt(mapper: Any, cls: Any) -> None:
    keys = [prop.key for prop in mapper.column_attrs
            if getattr(column_of(prop.columns[0].type), "defer_errors", False)]
    for key in keys:
        mapper.class_manager[key].__class__ = _Attribute
    if keys:
        _waiting.append(cls)


def _listen() -> None:
    while _waiting:
        cls = _waiting.pop()
        for event in "load", "refresh":
            sa.event.listen(cls, event, _hide, raw=True, insert=True)
            sa.event.listen(cls, event, _restore, raw=True)


def install() -> None:
    sa.event.listen(Mapper, "mapper_configured", _adopt)
    sa.event.listen(Mapper, "after_configured", _listen)
