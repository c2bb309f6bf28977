"""Binding values to their rows.  A type never sees its row, so each write is prepared here."""
from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql.dml import OnConflictClause
from sqlalchemy.sql import operators
from sqlalchemy.sql.dml import Insert, Update
from sqlalchemy.sql.elements import BinaryExpression, BindParameter, BooleanClauseList, Grouping

from .._column import OfRow
from ..errors import ArgumentError
from ._guard import assignments, key_of
from ._lookup import conflict_target
from ._schema import text_of_id
from ._types import column_of

Row = dict[str, Any]


def _conjuncts(conditions: Any) -> Iterator[Any]:
    for condition in conditions:
        if isinstance(condition, Grouping):
            yield from _conjuncts([condition.element])
        elif isinstance(condition, BooleanClauseList) and condition.operator is operators.and_:
            yield from _conjuncts(condition.clauses)
        else:
            yield condition


def _id_in_where(statement: Any, id_column: Any, row: Row) -> Any:
    for condition in _conjuncts(statement._where_criteria):
        if (isinstance(condition, BinaryExpression) and condition.operator is operators.eq
                and isinstance(condition.right, BindParameter)
                and condition.left._deannotate() is id_column._deannotate()):
            return row.get(condition.right.key, condition.right.effective_value)
    return None


def _given(key: str, row: Row, inline: dict[str, Any]) -> tuple[str, Any]:
    """The parameter that sets a column, and its value."""
    value = inline.get(key)
    if not isinstance(value, BindParameter):
        return key, row.get(key) if value is None else None
    name = key if value.unique else value.key
    return name, row.get(name, value.effective_value)


def _bind_row(statement: Any, bound: list[Any], row: Row, inline: dict[str, Any]) -> Row:
    row = dict(row)
    for column in bound:
        id_column = statement.table.c[column.type.context_column]
        if not id_column.primary_key:
            raise ArgumentError(f"context_column {id_column.name} must be in the primary key")
        sets_id = id_column.key in row or id_column.key in inline
        row_id = _given(id_column.key, row, inline)[1]
        name, value = _given(column.key, row, inline)
        if isinstance(statement, Update) and not sets_id:
            row_id = _id_in_where(statement, id_column, row)
        elif isinstance(statement, Update):
            if name not in row and not isinstance(inline.get(column.key), BindParameter):
                raise ArgumentError(f"{column.type._column.where} is bound to {id_column.name}, so"
                                    " it must be set anew whenever that is")
        elif not sets_id and getattr(id_column.default, "is_callable", False):
            row_id = row[id_column.key] = id_column.default.arg(None)
        default = column.onupdate if isinstance(statement, Update) else column.default
        if default is not None and name not in row and column.key not in inline:
            value = default.arg(None) if default.is_callable else default.arg
        if value is not None and row_id is not None and not hasattr(value, "_compiler_dispatch"):
            row[name] = OfRow(value, text_of_id(id_column)(row_id))
    return row


def _with_tags_as_target(statement: Any) -> Any:
    """ON CONFLICT must name the index's expressions."""
    clause = statement._post_values_clause
    targets = [statement.table.c.get(target, target) if isinstance(target, str) else target
               for target in clause.inferred_target_elements or ()]
    sealed = [column_of(getattr(target, "type", None)) for target in targets]
    if not any(sealed):
        return statement
    statement = statement._generate()
    statement._post_values_clause = clause._clone()
    statement._post_values_clause.inferred_target_elements = [
        target if column is None else conflict_target(target, column)
        for target, column in zip(targets, sealed)]
    return statement


def _before_execute(connection: Any, statement: Any, many: list[Row], one: Row,
                    options: Any) -> tuple[Any, list[Row], Row]:
    if not isinstance(statement, (Insert, Update)):
        return statement, many, one
    if isinstance(statement._post_values_clause, OnConflictClause):
        statement = _with_tags_as_target(statement)
    bound = [column for column in statement.table.c
             if getattr(column.type, "context_column", None) is not None]
    if not bound:
        return statement, many, one
    if statement._multi_values:
        statement = statement._generate()
        statement._multi_values = tuple(
            [_bind_row(statement, bound, {key_of(k): v for k, v in row.items()}, {})
             if isinstance(row, dict) else row for row in rows] for rows in statement._multi_values)
        return statement, many, one
    inline = {key_of(key): value for key, value in assignments(statement)}
    rows = [_bind_row(statement, bound, row, inline) for row in many or [one]]
    return (statement, rows, {}) if many else (statement, [], rows[0])


def install() -> None:
    sa.event.listen(sa.engine.Engine, "before_execute", _before_execute, retval=True)
