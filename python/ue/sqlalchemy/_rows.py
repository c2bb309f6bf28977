"""Binding values to their rows.  A type never sees its row, so each write is prepared here."""
from __future__ import annotations

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql.dml import OnConflictClause
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.dml import Insert, Update

from .._rows import of_row
from ..errors import ArgumentError
from ._lookup import conflict_target
from ._pins import name_of
from ._schema import text_of_id
from ._tenants import by_tenant, check_declared, check_nested, check_upsert, settle_updates
from ._types import EncryptedArray, column_of
from ._writes import UNKNOWN, Write, assignments, key_of

Row = dict[str, Any]


def _is_value(value: Any) -> bool:
    return value is not None and value is not UNKNOWN


def _bind(write: Write, column: Any, **known: str) -> None:
    """A value that stays unbound is refused when it is to be encrypted."""
    value = write.value_of(column)
    if _is_value(value):
        depth = column.type.dimensions if isinstance(column.type, EncryptedArray) else 0
        write.row[write.parameter_of(column)] = (None if write.is_void
                                                 else of_row(value, depth, **known))


def _bind_id(write: Write, column: Any) -> None:
    id_column = write.table.c[column.type.context_column]
    if not id_column.primary_key:
        raise ArgumentError(f"context_column {id_column.name} must be in the primary key")
    if write.is_update and not write.sets(id_column):
        row_id = write.required(id_column)
    elif write.is_update and not (write.sets(column) and write.replaces(column)):
        raise ArgumentError(f"{column.type._column.where} is bound to {id_column.name}, so it must"
                            " be set anew whenever that is")
    else:
        row_id = write.value_of(id_column)
    if _is_value(row_id) and _is_value(write.value_of(column)):
        _bind(write, column, row=text_of_id(id_column)(row_id))


def _bound(write: Write, bound: list[Any], tenants: dict[Any, list[Any]]) -> Row:
    for column in bound:
        _bind_id(write, column)
    for tenant, columns in tenants.items():
        value = write.tenants.get(tenant, UNKNOWN) if write.is_update else write.value_of(tenant)
        for column in columns if value is not UNKNOWN else ():
            _bind(write, column, tenant=name_of(tenant, value))
    return write.row


def _all_bound(writes: list[Write], bound: list[Any], tenants: dict[Any, list[Any]]) -> list[Row]:
    """SQLAlchemy drops a column that the first row lacks, though a value may depend on it."""
    rows = [_bound(write, bound, tenants) for write in writes]
    for write in writes[1:]:
        ids = [write.table.c[column.type.context_column] for column in bound
               if _is_value(write.value_of(column))]
        for column in *ids, *tenants:
            if write.sets(column) and not writes[0].sets(column):
                raise ArgumentError(f"encrypted values depend on {column}, which only some of the"
                                    " statement's rows have: give it to every row")
    return rows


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
    if isinstance(statement, SQLCompiler) and isinstance(statement.statement, (Insert, Update)):
        check_nested(statement.statement, statement.column_keys or ())
    if not isinstance(statement, (Insert, Update)):
        return statement, many, one
    tenants = by_tenant(statement.table)
    if isinstance(statement._post_values_clause, OnConflictClause):
        check_upsert(statement.table, statement._post_values_clause)
        statement = _with_tags_as_target(statement)
    bound = [column for column in statement.table.c
             if getattr(column.type, "context_column", None) is not None]
    if not bound and not tenants:
        return statement, many, one
    for tenant in tenants:
        check_declared(tenant)
    if statement._multi_values:
        statement = statement._generate()
        given = [row for rows in statement._multi_values for row in rows]
        prepared = iter(_all_bound([Write(statement, {key_of(k): v for k, v in row.items()}, {})
                                    for row in given if isinstance(row, dict)], bound, tenants))
        statement._multi_values = (
            [next(prepared) if isinstance(row, dict) else row for row in given],)
        return statement, many, one
    inline = {key_of(key): value for key, value in assignments(statement)}
    writes = [Write(statement, row, inline) for row in many or [one]]
    for tenant, columns in tenants.items() if isinstance(statement, Update) else ():
        statement = settle_updates(connection, statement, writes, tenant, columns, options)
    rows = _all_bound(writes, bound, tenants)
    return (statement, rows, {}) if many else (statement, [], rows[0])


def install() -> None:
    sa.event.listen(sa.engine.Engine, "before_execute", _before_execute, retval=True)
