"""Alembic's operations for a column that changes between plain and encrypted."""
from __future__ import annotations

from typing import Any

import sqlalchemy as sa
from alembic.ddl import postgresql
from alembic.ddl.base import ColumnType
from alembic.operations import ops
from sqlalchemy.ext.compiler import compiles

from .._column import Column, index_name, qualified, quoted_name
from .._migrating import is_awaited, to_encrypted, to_plain
from .._migrating_indexes import drop_index, ensure_index
from ._types import column_of

_PLAIN_COLUMNS = sa.text("""
    SELECT attname FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = to_regclass(:table) AND NOT EXISTS (SELECT FROM pg_type
        WHERE oid IN (t.oid, t.typbasetype, t.typelem) AND typname = 'ue_ciphertext')""")


def quoted(schema: str | None, table: str) -> str:
    return qualified(schema, quoted_name(table))


def as_text(sql: str) -> str:
    return sql.replace(":", r"\:")


class Script(ops.ExecuteSQLOp):
    def __init__(self, table: Any, sql: str, undoing: Any = None) -> None:
        super().__init__(as_text(sql))
        self.table_name = table.name
        self._undoing = undoing or ops.ModifyTableOps(table.name, [])

    def reverse(self) -> Any:
        return self._undoing

    def to_diff_tuple(self) -> tuple[str, str]:
        return "execute", self.sqltext


def _context_column(column: Column) -> str | None:
    return column.context_column and quoted_name(column.context_column)


def _columns_of(drop: Any) -> list[str]:
    if isinstance(drop, ops.DropIndexOp):
        return [column.name for column in drop.to_index().columns]
    if isinstance(drop, ops.DropConstraintOp) and drop.constraint_type == "unique":
        return [column.name for column in drop.to_constraint().columns]
    return []


def _dropping(drop: Any, table: Any, heirs: dict[str, str]) -> Script:
    """An index on the plain column is kept or renamed if it can be, for the swap to carry over."""
    name, columns = getattr(drop, "index_name", None) or drop.constraint_name, _columns_of(drop)
    if any(index.name == name for index in table.indexes):
        sql = "SELECT 1"
    elif len(columns) == 1 and columns[0] in heirs:
        sql = (f"ALTER INDEX IF EXISTS {quoted(table.schema, name)}"
               f" RENAME TO {quoted_name(heirs.pop(columns[0]))}")
    else:
        sql = drop_index(quoted(table.schema, table.name), name)
    return Script(table, sql, drop.reverse())


def key_of(part: Any) -> Any:
    """Of a part of an index: the column, if the part is its tag."""
    return next(iter(part.clauses)) if getattr(part, "name", None) == "ue_tag" else part


def _creating(creation: Any, table: Any, plain: set[str]) -> Script | None:
    place = quoted(table.schema, table.name)
    for index in table.indexes:
        keys = list(map(key_of, index.expressions))
        if (isinstance(creation, ops.CreateIndexOp) and index.name == creation.index_name
                and all(isinstance(key, sa.Column) for key in keys)
                and plain & {key.name for key in keys}):
            listed = [(quoted_name(key.name), column_of(key.type)) for key in keys]
            return Script(table, ensure_index(place, index.name, bool(index.unique), listed),
                          Script(table, drop_index(place, index.name)))
    return None


def awaited_columns(connection: Any, table: Any) -> set[str]:
    """A migration for these has been applied, and has left them for the command."""
    place = quoted(table.schema, table.name)
    converting = {column.name: sealed for column in table.c
                  if (sealed := column_of(column.type)) and sealed.converting}
    plain = converting and connection.execute(_PLAIN_COLUMNS, {"table": place}).scalars().all()
    return {name for name, sealed in converting.items() if name in plain and connection.execute(
        sa.text(as_text(is_awaited(place, quoted_name(name), sealed, _context_column(sealed))))
    ).scalar()}


def convert_columns(connection: Any, table: Any, changes: Any) -> None:
    """Alembic itself sees a change of type only with compare_type=True."""
    sealed = {column.name: found for column in table.c if (found := column_of(column.type))}
    plain = set(sealed and connection.execute(
        _PLAIN_COLUMNS, {"table": quoted(table.schema, table.name)}).scalars()) & set(sealed)
    if not plain:
        return
    awaited = awaited_columns(connection, table)
    heirs = {name: index_name(table.name, name, label) for name in plain
             if (label := sealed[name].search)}
    drops, others, creations = [], [], []
    for operation in changes.ops:
        if isinstance(operation, ops.AlterColumnOp) and operation.column_name in plain:
            operation.modify_type = None
        if plain.intersection(_columns_of(operation)):
            drops.append(_dropping(operation, table, heirs))
        elif creation := _creating(operation, table, plain):
            creations.append(creation)
        elif not isinstance(operation, ops.AlterColumnOp) or operation.has_changes():
            others.append(operation)
    types = {column.name: column.type for column in table.c}
    changes.ops[:] = [*drops, *others, *(
        ops.AlterColumnOp(table.name, old["name"], schema=table.schema, existing_type=old["type"],
                          modify_type=types[old["name"]])
        for old in sa.inspect(connection).get_columns(table.name, table.schema)
        if old["name"] in plain - awaited), *creations]


def _encrypting(change: Any, new: Column, may_wait: bool) -> str:
    return to_encrypted(quoted(change.schema, change.table_name), quoted_name(change.column_name),
                        new, _context_column(new), hasattr(change.type_, "item_type"), may_wait)


def _compile_change_of_type(change: Any, compiler: Any, **options: Any) -> str:
    new = column_of(change.type_)
    if new is None or change.using:
        return str(postgresql.visit_column_type(change, compiler, **options))
    return str(compiler.sql_compiler.post_process_text(_encrypting(change, new, new.converting)))


def _before_execute(connection: Any, change: Any, *parameters: Any) -> None:
    """For the changes that stay an ALTER TABLE of Alembic's."""
    if (not isinstance(change, (ColumnType, postgresql.PostgresqlColumnType))
            or connection.dialect.name != "postgresql"):
        return
    new = column_of(change.type_)
    if new is None:
        connection.execute(sa.text(as_text(to_plain(
            quoted(change.schema, change.table_name), quoted_name(change.column_name),
            change.type_.compile(connection.dialect)))))
    elif getattr(change, "using", True):
        connection.execute(sa.text(as_text(_encrypting(change, new, False))))


def install() -> None:
    compiles(postgresql.PostgresqlColumnType, "postgresql")(_compile_change_of_type)
    sa.event.listen(sa.engine.Engine, "before_execute", _before_execute)
