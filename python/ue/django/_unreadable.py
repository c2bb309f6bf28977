"""defer_errors=True: an object loads, and the attribute raises if its value could not be read."""
from __future__ import annotations

import functools
from contextvars import ContextVar
from typing import Any

from django.db import models
from django.db.models.query_utils import DeferredAttribute

from .._unreadable import Unreadable, usable
from ._receiver import record_receiver

_refreshed: ContextVar[Any] = ContextVar("ue_refreshed", default=None)


class Attribute(DeferredAttribute):
    def __get__(self, instance: Any, cls: Any = None) -> Any:
        value = super().__get__(instance, cls)
        # refresh_from_db() copies the attributes of a second object.
        is_copied = _refreshed.get() is not None and _refreshed.get() is not instance
        return value if is_copied else usable(value)

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self.field.attname] = value

    def __delete__(self, instance: Any) -> None:
        if instance.__dict__.pop(self.field.attname, self) is self:
            raise AttributeError(self.field.attname)


def _saving(save_table: Any) -> Any:
    @functools.wraps(save_table)
    def without_unreadable(instance: Any, raw: bool = False, cls: Any = None,
                           force_insert: Any = False, force_update: bool = False,
                           using: Any = None, update_fields: Any = None) -> Any:
        """An insert still asks for the value, and so raises."""
        fields = cls._meta.local_concrete_fields
        lost = [field for field in fields
                if isinstance(instance.__dict__.get(field.attname), Unreadable)]
        if lost and instance.pk is not None:
            readable = [field for field in fields if field not in lost]
            own_id = getattr(instance, cls._meta.pk.attname)
            # With nothing to write, Django would not notice that there is no such row.
            if all(field.primary_key for field in readable) and not (
                    cls._base_manager.using(using).filter(pk=own_id).exists()):
                usable(instance.__dict__[lost[0].attname])
            # With the key, since an empty set would mean every field.
            update_fields = frozenset(
                field.name for field in readable if field.primary_key or not update_fields
                or field.name in update_fields or field.attname in update_fields)
        return save_table(instance, raw, cls, force_insert, force_update, using, update_fields)

    return without_unreadable


@functools.cache
def watch_objects() -> None:
    record_receiver("refresh_from_db", _refreshed)
    models.Model._save_table = _saving(models.Model._save_table)
