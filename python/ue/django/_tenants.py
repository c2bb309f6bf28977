"""Which tenant a statement is about: the tenant column, and the conditions that pin it."""
from __future__ import annotations

import functools
from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

from django.db import models
from django.db.models import expressions, lookups
from django.db.models.sql.where import WhereNode

from ..errors import ArgumentError
from ._receiver import record_receiver

_validated: ContextVar[Any] = ContextVar("ue_validated", default=None)


def key_field(field: Any) -> Any:
    """What gives a field its type; None unless its text in Python is that in the database."""
    while field.remote_field is not None:
        field = field.target_field
    kinds = models.IntegerField, models.UUIDField, models.CharField, models.TextField
    return field if isinstance(field, kinds) and not hasattr(field, "_column") else None


def text_of(key: Any, value: Any) -> str:
    """An enumeration's own str() may give its name."""
    value = key.get_prep_value(key.to_python(value))
    return "".join(value) if isinstance(value, str) else str(value)


def find_tenant_field(model: Any, name: str) -> Any:
    """None unless it is in the model's own table, and compares as its text does."""
    for field in model._meta.local_concrete_fields:
        if name in (field.name, field.attname, field.column):
            key = key_field(field)
            is_fit = not (key is None or key.get_internal_type().startswith("CI"))
            return field if is_fit else None
    return None


def tenant_field(field: Any, column: Any) -> Any:
    found = find_tenant_field(field.model, column.tenant_column)
    if found is None:
        raise ArgumentError(f"{column.where}: tenant_column must name a field of the same table,"
                            " which is an integer, a UUID or text")
    return found


def name_of(tenant: Any, value: Any) -> str | None:
    """As the database prints it.  NULL is empty, and None is what only the database knows."""
    value = value.value if isinstance(value, models.Value) else value
    if hasattr(value, "resolve_expression"):
        return None
    if isinstance(value, models.Model) and tenant.remote_field is not None:
        value = value.prepare_database_save(tenant)
    return "" if value is None else text_of(key_field(tenant), value)


def pinned(conditions: Iterable[Any], tenant: Any, alias: str) -> set[str] | None:
    """The only tenants whose rows can meet all of the conditions; None if any can."""
    found = [names for node in conditions for names in [_pinned_by(node, tenant, alias)]
             if names is not None]
    return set.intersection(*found) if found else None


def _pinned_by(node: Any, tenant: Any, alias: str) -> set[str] | None:
    if isinstance(node, WhereNode):
        is_and = not node.negated and (node.connector == "AND" or len(node.children) == 1)
        return pinned(node.children, tenant, alias) if is_and else None
    column = getattr(node, "lhs", None)
    if not (isinstance(column, expressions.Col) and column.alias == alias
            and column.target.column == tenant.column):
        return None
    if isinstance(node, lookups.IsNull):
        return {""} if node.rhs is True else None
    if isinstance(node, lookups.Exact):
        names = [name_of(tenant, node.rhs)]
    elif isinstance(node, lookups.In) and node.rhs_is_direct_value():
        names = [name_of(tenant, value) for value in node.rhs if value is not None]
    else:
        return None
    return None if None in names else set(map(str, names))


def pinned_here(compiler: Any, tenant: Any, alias: str) -> set[str] | None:
    """For what is being compiled.  Where one of these conditions fails, its result is moot."""
    return pinned([compiler.query.where, *getattr(compiler, "_ue_around", ())], tenant, alias)


def validated_row(field: Any) -> Any:
    """The object whose uniqueness Django is checking, with a lookup that knows of no tenants."""
    instance = _validated.get()
    return instance if isinstance(instance, field.model) else None


def _compile_where(node: Any, compiler: Any, connection: Any) -> Any:
    around = getattr(compiler, "_ue_around", ())
    compiler._ue_around = (*around, *node.children) if node.connector == "AND" else around
    try:
        return node.as_sql(compiler, connection)
    finally:
        compiler._ue_around = around


@functools.cache
def watch_conditions() -> None:
    WhereNode.as_postgresql = _compile_where
    for name in "validate_unique", "validate_constraints":
        if hasattr(models.Model, name):
            record_receiver(name, _validated)
