"""Refusing a query that would mean nothing, or would send a plaintext, before it is sent.

An encrypted field may appear only where this file says so.  Raw SQL cannot be checked.
"""
from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from django.core.exceptions import FieldError
from django.db import models
from django.db.models import expressions, functions, lookups
from django.db.models.sql import Query

from .._column import Column, refusal
from .._converting import selection
from .._rows import framed
from .._unreadable import value_or_unreadable
from ..errors import ArgumentError
from ._tenants import tenant_field


def column_of(field: Any) -> Column | None:
    """What a field encrypts by, through arrays; None for any other field."""
    if hasattr(field, "base_field"):
        return column_of(field.base_field)
    return getattr(field, "_column", None)


def depth_of(field: Any) -> int:
    return 1 + depth_of(field.base_field) if hasattr(field, "base_field") else 0


def quoted_place(field: Any, connection: Any) -> tuple[str, str]:
    quote = connection.ops.quote_name
    return quote(field.model._meta.db_table), quote(field.column)


class EncryptedCol(expressions.Col):
    """Django has no hook for a whole query, but every query that uses the field compiles this."""

    may_defer = False

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        _check_once(compiler)
        return super().as_sql(compiler, connection)

    def select_format(self, compiler: Any, sql: str, params: Any) -> tuple[str, Any]:
        column, query = column_of(self.target), compiler.query
        assert column is not None
        # What the caller has not asked for by name goes into an object's attribute.
        self.may_defer = column.defer_errors and query.default_cols and not any(
            self is named for named in query.annotations.values())
        row_id = None if column.context_column is None else compiler.compile(
            self.target.model._meta.pk.get_col(self.alias))[0]
        if hasattr(self.target, "base_field"):
            sql = f"CAST({sql} AS text[])"
        elif column.converting:
            sql = selection(sql, row_id)
        elif row_id is not None:
            sql = f"(CAST({sql} AS text) || ' ' || CAST({row_id} AS text))"
        if column.tenant_column is not None:
            tenant = tenant_field(self.target, column).get_col(self.alias)
            sql = framed(sql, compiler.compile(tenant)[0])
        return sql, params

    def get_db_converters(self, connection: Any) -> list[Any]:
        converters: list[Any] = super().get_db_converters(connection)

        def convert(value: Any, *more: Any) -> Any:
            for converter in converters:
                value = converter(value, *more)
            return value

        return [functools.partial(value_or_unreadable, convert)] if self.may_defer else converters


def _output_of(node: Any) -> Column | None:
    try:
        return column_of(getattr(node, "output_field", None))
    except FieldError:
        return None


def _sealed(node: Any) -> Column | None:
    if isinstance(node, expressions.Col):
        return column_of(node.target)
    if isinstance(node, (expressions.Ref, functions.Cast, expressions.ExpressionWrapper)):
        return _sealed(node.get_source_expressions()[0])
    if isinstance(node, models.Subquery) and not isinstance(node, models.Exists):
        return _sealed(node.query)
    return _output_of(node)


def _first_sealed(nodes: Iterable[Any]) -> Column | None:
    return next(filter(None, map(_sealed, nodes)), None)


def _operands(node: Any) -> list[Any]:
    if hasattr(node, "children"):
        return list(node.children)
    if isinstance(node, lookups.Lookup) and isinstance(node.rhs, (list, tuple, set)):
        return [node.lhs, *node.rhs]
    sources: list[Any] = getattr(node, "get_source_expressions", list)()
    return [source for source in sources if source is not None]


def _is_ours(node: Any) -> bool:
    function = getattr(node, "extra", {}).get("function", getattr(node, "function", None))
    return isinstance(node, models.Func) and str(function).rpartition(".")[2].startswith("ue_")


def choices_of(node: Any) -> list[Any] | None:
    """What a CASE or a COALESCE can give."""
    if isinstance(node, models.Case):
        return [*node.cases, node.default]
    if isinstance(node, models.When):
        return [node.result]
    if isinstance(node, (functions.Coalesce, functions.Cast)):
        return _operands(node)
    return None


def _fits(node: Any, column: Column) -> bool:
    """Whether the expression is encrypted as the field's values are, or will be on its way."""
    if _is_ours(node) or isinstance(node, expressions.RawSQL):
        return True
    if isinstance(node, models.Value) and node.value is None:
        return True
    choices = choices_of(node)
    if choices is not None:
        return all(_fits(choice, column) for choice in choices)
    if not isinstance(node, (models.Value, expressions.Col, models.Subquery)):
        return False
    source = _sealed(node)
    return source is not None and column.takes_values_of(source) and (
        column.context_column is None and column.tenant_column is None and not column.converting
        or not isinstance(node, models.Subquery))


def check_assigned(value: Any, column: Column) -> None:
    if hasattr(value, "resolve_expression") and not _fits(value, column):
        raise ArgumentError(f"{column.where} is encrypted, so it takes a Python value, or a field"
                            " that is encrypted in the same way, and no other expression")


def _may_take(parent: Any, column: Column) -> bool:
    if isinstance(parent, (expressions.Ref, models.Exists, lookups.IsNull)) or _is_ours(parent):
        return True
    if getattr(parent, "is_by_tag", False):
        return not isinstance(parent.lhs, functions.Cast)
    if isinstance(parent, models.Subquery) or choices_of(parent) is not None:
        # Under another output_field, the ciphertext would pass for the value.
        given = _output_of(parent)
        return (given is not None and given.takes_values_of(column)
                and (isinstance(parent, models.Subquery) or _fits(parent, column)))
    return isinstance(parent, models.Count) and not parent.distinct


def _check_expression(node: Any) -> None:
    operands = _operands(node)
    column = _first_sealed(operands)
    if column is not None and not _may_take(node, column):
        raise refusal(column.where, "sort it, compare it or compute with it")
    for operand in operands:
        _check_expression(operand)


def _resolved(query: Any, terms: Iterable[Any]) -> Iterator[Any]:
    for term in terms:
        if hasattr(term, "resolve_expression"):
            yield term.resolve_expression(query.clone(), allow_joins=True)
        elif isinstance(term, str) and term.lstrip("-") in query.annotations:
            yield query.annotations[term.lstrip("-")]
        elif isinstance(term, str):
            try:
                field = query.names_to_path(term.lstrip("-").split("__"), query.get_meta())[1]
            except FieldError:
                continue
            yield expressions.Col("", field)


def _check_grouped(nodes: Iterable[Any], use: str) -> None:
    """Beside its row's key, a ciphertext changes nothing."""
    inner = [node.source if isinstance(node, expressions.Ref) else node for node in nodes]
    keyed = {node.alias for node in inner
             if isinstance(node, expressions.Col) and node.target.primary_key}
    loose = _first_sealed(node for node in inner if getattr(node, "alias", "") not in keyed)
    if loose is not None:
        raise refusal(loose.where, use)


def _check_query(query: Any) -> None:
    ordering = query.order_by or (query.model and query.default_ordering
                                  and query.get_meta().ordering) or ()
    ordered = list(_resolved(query, [*ordering, *query.distinct_fields]))
    column = _first_sealed(ordered)
    if column is not None:
        raise refusal(column.where, "sort by it")
    assigned = getattr(query, "values", None) or []
    for node in query.where, *query.annotations.values(), *ordered, *(v for _, _, v in assigned):
        _check_expression(node)
    for field, _, value in assigned:
        source = _sealed(value) if hasattr(value, "resolve_expression") else None
        if source is not None and column_of(field) is None:
            raise refusal(source.where, "decrypt it into another field")
    if query.default_cols:
        return
    if query.group_by is not None and query.group_by is not True:
        _check_grouped(query.group_by, "group by it")
    if query.distinct and not query.distinct_fields:
        _check_grouped([*query.select, *query.annotation_select.values()], "tell its duplicates")


def _check_once(compiler: Any) -> None:
    if not getattr(compiler, "_ue_is_checked", False):
        compiler._ue_is_checked = True
        _check_query(compiler.query)


def _compile_subquery(node: Any, compiler: Any, connection: Any, **options: Any) -> Any:
    """Its columns go to another compiler, so the outer query may have no EncryptedCol."""
    if _sealed(node) is not None:
        _check_once(compiler)
    return node.as_sql(compiler, connection, **options)


def install() -> None:
    models.Subquery.as_postgresql = Query.as_postgresql = _compile_subquery
