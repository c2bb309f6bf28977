"""Binding values to their rows, in the writes where Django does not show a field its instance."""
from __future__ import annotations

from typing import Any

from django.db import models
from django.db.models import expressions, lookups

from .._rows import OfRow, of_row
from ..errors import ArgumentError
from ._guard import choices_of
from ._tenants import key_field, text_of


def has_id(value: Any) -> bool:
    return isinstance(value, OfRow) and value.row is not None


def with_id(field: Any, value: Any, row_id: Any) -> Any:
    """The id is spelt as the database will: any other spelling would lose the value."""
    key = key_field(field.model._meta.pk)
    if key is None:
        raise ArgumentError(f"{field._column.where}: the id must be an integer, a UUID or text")
    if row_id is None or hasattr(row_id, "resolve_expression"):
        raise ArgumentError(f"{field._column.where}: {field._column.unknown_row()}")
    return of_row(value, row=text_of(key, row_id))


def _id_in(where: Any, field: Any, alias: str | None) -> Any:
    if where.negated or (where.connector != "AND" and len(where.children) > 1):
        return None
    for child in where.children:
        if hasattr(child, "children"):
            found = _id_in(child, field, alias)
            if found is not None:
                return found
        elif (isinstance(child, lookups.Exact) and isinstance(child.lhs, expressions.Col)
              and child.lhs.target == field.model._meta.pk and child.lhs.alias == alias):
            return child.rhs
    return None


class AwaitingRow:
    """A value that is encrypted once its statement is compiled, and the row is known."""

    def __init__(self, field: Any, value: Any) -> None:
        self._field = field
        self._value = value

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[str]]:
        query, key = compiler.query, self._field.model._meta.pk
        inserted = getattr(query, "objs", [])
        row_id = (getattr(inserted[0], key.attname) if len(inserted) == 1
                  else _id_in(query.where, self._field, self._field.model._meta.db_table))
        if any(changed == key for changed, _, _ in getattr(query, "values", [])):
            row_id = None
        bound = with_id(self._field, self._value, row_id)
        return "%s", [self._field.get_db_prep_value(bound, connection)]


def bind_cases(field: Any, node: Any) -> None:
    """bulk_update() gives a CASE with a value for each id."""
    if isinstance(node, models.When) and isinstance(node.result, models.Value):
        if node.result.value is not None and not has_id(node.result.value):
            row_id = _id_in(node.condition, field, field.model._meta.db_table)
            node.result = node.result.copy()
            node.result.value = with_id(field, node.result.value, row_id)
    elif isinstance(node, models.Value) and node.value is not None:
        with_id(field, node.value, None)
    else:
        for choice in choices_of(node) or ():
            bind_cases(field, choice)
