"""Finding the tenant of the rows that a statement writes, and keeping them under its key."""
from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql.dml import OnConflictClause
from sqlalchemy.orm import Mapper
from sqlalchemy.sql.dml import Update
from sqlalchemy.sql.elements import BindParameter, ColumnClause, Null

from .._column import Column
from .._converting import commits_each_statement
from ..errors import ArgumentError
from ._pins import name_of
from ._types import EncryptedArray, EncryptedBytes, column_of
from ._values import tenant_in
from ._writes import UNKNOWN, Write, assignments, key_of

_FOUND = "ue_tenant_"


def _sealed(column: Any) -> Column:
    sealed = column_of(column.type)
    assert sealed is not None
    return sealed


def by_tenant(table: Any) -> dict[Any, list[Any]]:
    """Each tenant column, with the columns whose key it chooses."""
    found: dict[Any, list[Any]] = {}
    for column in table.c:
        sealed = column_of(column.type)
        if sealed is not None and sealed.tenant_column is not None:
            found.setdefault(tenant_in(table, sealed), []).append(column)
    return found


def check_declared(tenant: Any) -> None:
    actions = [action for key in tenant.foreign_keys for action in (
        str(key.constraint.onupdate).upper().replace("CASCADE", "SET"), key.constraint.ondelete)]
    if (tenant.onupdate is not None or tenant.server_onupdate is not None
            or any(str(action).upper().startswith("SET") for action in actions)):
        raise ArgumentError(f"the tenant_column {tenant.name} must not change by itself: give it no"
                            " onupdate, and no ON UPDATE CASCADE, SET NULL or SET DEFAULT")


def _is_excluded(value: Any, column: Any) -> bool:
    return (isinstance(value, ColumnClause) and value.key == column.key
            and getattr(value.table, "name", None) == "excluded")


def check_upsert(table: Any, clause: Any) -> None:
    """The row that is in the way may be another tenant's."""
    changes = {key_of(key): value
               for key, value in dict(getattr(clause, "update_values_to_set", ())).items()}
    targets = {key_of(target) for target in clause.inferred_target_elements or ()}
    for tenant, columns in by_tenant(table).items():
        tagged = [_sealed(column) for column in columns if column.key in targets]
        if any(sealed.converting for sealed in tagged):
            raise ArgumentError(f"{tagged[0].where} is converting, so ON CONFLICT could miss a row"
                                " that is under another key: look the row up instead")
        keeps_tenant = (tenant.key in targets or tagged) and (
            tenant.key not in changes or _is_excluded(changes[tenant.key], tenant))
        replaced = [column.key in changes and _is_excluded(changes[column.key], column)
                    for column in (tenant, *columns)]
        is_touched = tenant.key in changes or any(
            column.key in changes and not (changes[column.key] is None
                                           or isinstance(changes[column.key], Null))
            for column in columns)
        if is_touched and not keeps_tenant and not all(replaced):
            raise ArgumentError(
                f"{_sealed(columns[0]).where} is under its tenant's key, so an upsert must have"
                f" {tenant.name} in index_elements, or set it and all of its encrypted columns from"
                " excluded")


def check_nested(statement: Any, parameters: Iterable[str]) -> None:
    """A write within another statement, in a lambda or compiled ahead is not prepared."""
    if isinstance(statement._post_values_clause, OnConflictClause):
        check_upsert(statement.table, statement._post_values_clause)
    assigned = {*parameters, *(key_of(key) for key, _ in assignments(statement))}
    for tenant, columns in by_tenant(statement.table).items():
        if isinstance(statement, Update) and tenant.key in assigned:
            raise _sealed(columns[0]).partial_move()


def check_tuple(table: Any, targets: Any) -> None:
    """For SET (a, b) = ..., of which the values are not taken apart."""
    for tenant, columns in by_tenant(table).items():
        if tenant.key in map(key_of, targets.clauses):
            raise _sealed(columns[0]).partial_move()


def _locked_row(connection: Any, write: Write, columns: list[Any], options: Any) -> Any:
    """UNKNOWN unless the statement names one row by its primary key."""
    keys = [(key, write.required(key)) for key in write.table.primary_key]
    if not keys or any(value is UNKNOWN for _, value in keys):
        return UNKNOWN
    select = sa.select(*columns).where(*(key == value for key, value in keys))
    return connection.execute(select.with_for_update(key_share=True).execution_options(
        schema_translate_map=options.get("schema_translate_map"))).first()


def _check_moves(connection: Any, writes: list[Write], what: str) -> None:
    """Nothing may change a row between the reading of its values and their writing."""
    pooled = connection.connection
    if commits_each_statement(pooled, pooled.driver_connection):
        raise ArgumentError(f"{what}, which in autocommit could undo another session's write: move"
                            " the row in a transaction")
    rows = {repr([write.required(key) for key in write.table.primary_key]) for write in writes}
    if len(rows) < len(writes):
        raise ArgumentError(f"{what}, so the statement must name each row by its primary key, and"
                            " none twice")


def settle_updates(connection: Any, statement: Any, writes: list[Write], tenant: Any,
                   columns: list[Any], options: Any) -> Any:
    """Gives each write its tenant, and the values that must move to it.

    A flush names a row by its primary key alone, and the object may be stale, so the row is asked.
    """
    first, sealed = writes[0], _sealed(columns[0])
    sets_tenant, kept = first.sets(tenant), [c for c in columns if not first.replaces(c)]
    if sets_tenant and not kept:
        for write in writes:
            write.tenants[tenant] = write.value_of(tenant)
        return statement
    if not sets_tenant and all(write.value_of(column) is None or write.value_of(column) is UNKNOWN
                               for write in writes for column in columns):
        return statement
    moves = False
    parameter = f"{_FOUND}{list(statement.table.c.keys()).index(tenant.key)}"
    for write in writes:
        old = write.required(tenant)
        if old is UNKNOWN:
            found = _locked_row(connection, write, [tenant], options)
            if found is UNKNOWN:
                raise sealed.partial_move() if sets_tenant else sealed.unknown_tenant(named=True)
            write.is_void = found is None
            old = None if found is None else found[0]
        new = write.tenants[tenant] = write.value_of(tenant) if sets_tenant else old
        if new is UNKNOWN:
            raise sealed.partial_move()
        moves = moves or not write.is_void and name_of(tenant, new) != name_of(tenant, old)
        write.row[parameter] = old
    if moves:
        _check_moves(connection, writes, f"{sealed.where} is encrypted anew for a new tenant")
    for write in writes if moves else ():
        found = _locked_row(connection, write, kept, options)
        if found is UNKNOWN or any(write.sets(column) for column in kept):
            raise sealed.partial_move()
        write.is_void = found is None
        write.row.update(zip((column.key for column in kept), found or [None] * len(kept)))
    # In autocommit the lock is gone by now.  And a row that was not there may have come.
    is_there = f"{parameter}_row"
    for write in writes:
        write.row[is_there] = not write.is_void
    return statement.where(tenant.is_not_distinct_from(BindParameter(parameter, type_=tenant.type)),
                           BindParameter(is_there, type_=sa.Boolean))


def _with_defaults(mapper: Any, kind: str) -> list[tuple[str, Any]]:
    defaults = [(prop.key, getattr(column, kind)) for table in mapper.tables
                for tenant, columns in by_tenant(table).items() for column in (tenant, *columns)
                for prop in [mapper._columntoproperty.get(column)] if prop is not None]
    return [(key, default) for key, default in defaults
            if getattr(default, "is_scalar", False) or getattr(default, "is_callable", False)]


def _before_insert(mapper: Any, connection: Any, state: Any) -> None:
    """A default that is applied to the statement does not reach the object."""
    for key, default in _with_defaults(mapper, "default"):
        if state.dict.get(key) is None:
            state.dict[key] = default.arg(None) if default.is_callable else default.arg


def _after_update(mapper: Any, connection: Any, state: Any) -> None:
    keys = [key for key, _ in _with_defaults(mapper, "onupdate")]
    if keys:
        state._expire_attributes(state.dict, keys)


def _on_mapper(mapper: Any, cls: Any) -> None:
    if any(getattr(column_of(column.type), "tenant_column", None) for column in mapper.columns):
        sa.event.listen(mapper, "before_insert", _before_insert, raw=True)
        sa.event.listen(mapper, "after_update", _after_update, raw=True)


def _on_column(column: Any, table: Any) -> None:
    """A decorator would be handed what stands for the value."""
    sealed = column_of(column.type)
    inner = column.type.item_type if isinstance(column.type, EncryptedArray) else column.type
    if (sealed is not None and (sealed.tenant_column is not None or sealed.defer_errors)
            and isinstance(table, sa.Table) and not isinstance(inner, EncryptedBytes)):
        raise ArgumentError(f"{table.name}.{column.name}: tenant_column and defer_errors do not"
                            " work under a TypeDecorator")


def install() -> None:
    sa.event.listen(sa.Column, "after_parent_attach", _on_column)
    sa.event.listen(Mapper, "mapper_configured", _on_mapper)
