"""An ArrayField of encrypted values.  Django's own would not parse them, nor guard them."""
from __future__ import annotations

import copy
import dataclasses
from typing import Any

from django.contrib.postgres.fields import ArrayField
from django.db.models import lookups
from django.db.models.signals import class_prepared

from .._column import Column, refusal
from .._rows import unframed
from ..errors import ArgumentError
from ._guard import EncryptedCol, check_assigned, column_of, depth_of, quoted_place
from ._unreadable import Attribute


def _is_shaped_as(field: Any, value: Any) -> bool:
    """Django would send anything else as it is, or encrypt an expression's name."""
    if value is None or not hasattr(field, "base_field"):
        return not hasattr(value, "resolve_expression")
    return isinstance(value, (list, tuple)) and all(
        _is_shaped_as(field.base_field, item) for item in value)


class _EncryptedArrayField(ArrayField):
    def deconstruct(self) -> tuple[str, str, Any, dict[str, Any]]:
        name, _, arguments, options = super().deconstruct()
        return name, "django.contrib.postgres.fields.ArrayField", arguments, options

    def get_col(self, alias: str, output_field: Any = None) -> EncryptedCol:
        return EncryptedCol(alias, self, output_field or self)

    def get_db_converters(self, connection: Any) -> list[Any]:
        return [lambda stored, *_: unframed(stored, depth_of(self)),
                *super().get_db_converters(connection)]

    def get_lookup(self, name: str) -> Any:
        return lookups.IsNull if name == "isnull" else _OnlyNone if name == "exact" else None

    def get_transform(self, name: str) -> Any:
        raise refusal(str(self), f"apply {name!r} to it")

    def pre_save(self, instance: Any, add: bool) -> Any:
        value = super().pre_save(instance, add)
        if add:
            self._check_assigned(value)
        return value

    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        if not hasattr(value, "as_sql") and not _is_shaped_as(self, value):
            raise ArgumentError(f"{self} is encrypted, so it takes a list of Python values")
        return super().get_db_prep_value(value, connection, prepared)

    def get_placeholder(self, value: Any, compiler: Any, connection: Any) -> Any:
        self._check_assigned(value)
        return self._sealed().checked_value("%s", *quoted_place(self, connection), is_array=True)

    def _check_assigned(self, value: Any) -> None:
        check_assigned(value, self._sealed())

    def _sealed(self) -> Column:
        column = column_of(self)
        assert column is not None
        return column


class _OnlyNone(lookups.Exact):
    def get_prep_lookup(self) -> None:
        if self.rhs is not None:
            raise refusal(str(self.lhs.output_field), "compare it")


def _adopt_arrays(sender: Any, **options: Any) -> None:
    for field in sender._meta.local_fields:
        column = column_of(field)
        if column is None or not isinstance(field, ArrayField):
            continue
        if column.search is not None or column.context_column is not None or column.converting:
            raise ArgumentError(f"{field}: an array takes neither search nor context_column, nor"
                                " converting")
        if not isinstance(field, _EncryptedArrayField):
            if type(field) is not ArrayField:
                raise ArgumentError(f"{field}: only ArrayField itself can hold encrypted values")
            field.__class__ = _EncryptedArrayField
        if column.defer_errors:
            setattr(sender, field.attname, Attribute(field))
        item = field
        while hasattr(item, "base_field"):
            # A copy of an array, as in a history model, shares its items' field with the original.
            item.base_field, item.from_db_value = copy.copy(item.base_field), item._from_db_value
            item = item.base_field
        item._column = dataclasses.replace(column, where=str(field))


def install() -> None:
    class_prepared.connect(_adopt_arrays)
