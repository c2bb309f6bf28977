"""Alembic's operations for a column that changes between plain and encrypted."""
from __future__ import annotations

from typing import Any

import sqlalchemy as sa
from alembic.ddl import postgresql
from alembic.ddl.base import ColumnType
from alembic.operations import ops
from sqlalchemy.dialects.postgresql.base import PGDialect
from sqlalchemy.ext.compiler import compiles

from .._column import Column, index_name, qualified, quoted_name
from .._migrating import check_not_plain, is_awaited, to_encrypted, to_plain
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


def indexed_by(part: Any) -> Any:
    """Of a part of an index: the column, if the part is its tag."""
    return next(iter(part.clauses)) if getattr(part, "name", None) == "ue_tag" else part


def _creating(creation: Any, table: Any, plain: set[str], staying: set[str]) -> Script | None:
    place = quoted(table.schema, table.name)
    for index in table.indexes:
        keys = list(map(indexed_by, index.expressions))
        if (isinstance(creation, ops.CreateIndexOp) and index.name == creation.index_name
                and all(isinstance(key, sa.Column) for key in keys)
                and plain & {key.name for key in keys}
                and not any(index.dialect_kwargs[option] for option in index.dialect_kwargs
                            if option != "postgresql_where")):
            listed = [(quoted_name(key.name), column_of(key.type)) for key in keys]
            where = index.dialect_options["postgresql"]["where"]
            if where is not None and not isinstance(where, str):
                where = str(where.compile(dialect=PGDialect(paramstyle="named"), compile_kwargs={
                    "literal_binds": True, "include_table": False}))
            return Script(table, ensure_index(place, index.name, bool(index.unique), listed, where),
                          None if index.name in staying
                          else Script(table, drop_index(place, index.name)))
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
    # An older Alembic takes an index on a column and one on its tag for the same.
    inspector = sa.inspect(connection)
    staying = {index["name"] for index in inspector.get_indexes(table.name, table.schema)} - {
        getattr(drop, "index_name", None) or drop.constraint_name
        for drop in changes.ops if _columns_of(drop)}
    drops, others, creations = [], [], []
    for operation in changes.ops:
        if isinstance(operation, ops.AlterColumnOp) and operation.column_name in plain:
            operation.modify_type = None
        if plain.intersection(_columns_of(operation)):
            drops.append(_dropping(operation, table, heirs))
        elif creation := _creating(operation, table, plain, staying):
            creations.append(creation)
        elif not isinstance(operation, ops.AlterColumnOp) or operation.has_changes():
            others.append(operation)
    types = {column.name: column.type for column in table.c}
    changes.ops[:] = [*drops, *others, *(
        ops.AlterColumnOp(table.name, old["name"], schema=table.schema, existing_type=old["type"],
                          modify_type=types[old["name"]])
        for old in inspector.get_columns(table.name, table.schema)
        if old["name"] in plain - awaited), *creations]


def _preparing(change: Any, dialect: Any) -> str:
    """What comes before an ALTER TABLE of Alembic's own."""
    names = quoted(change.schema, change.table_name), quoted_name(change.column_name)
    if column_of(change.type_) is None:
        return to_plain(*names, change.type_.compile(dialect))
    return check_not_plain(*names)


def _is_replaced(change: Any) -> bool:
    return column_of(change.type_) is not None and not getattr(change, "using", True)


def _compile_change_of_type(change: Any, compiler: Any, **options: Any) -> str:
    new, escaped = column_of(change.type_), compiler.sql_compiler.post_process_text
    if new is not None and _is_replaced(change):
        return str(escaped(to_encrypted(
            quoted(change.schema, change.table_name), quoted_name(change.column_name), new,
            _context_column(new), hasattr(change.type_, "item_type"), new.converting)))
    sql = str(postgresql.visit_column_type(change, compiler, **options))
    # With --sql, no event has run the check.
    was_plain = change.existing_type is not None and column_of(change.existing_type) is None
    if getattr(change, "_ue_is_prepared", False) or was_plain and new is None:
        return sql
    return f"{escaped(_preparing(change, compiler.dialect))};\n{sql}"


def _before_execute(connection: Any, change: Any, *parameters: Any) -> None:
    if (isinstance(change, (ColumnType, postgresql.PostgresqlColumnType))
            and connection.dialect.name == "postgresql" and not _is_replaced(change)):
        connection.execute(sa.text(as_text(_preparing(change, connection.dialect))))
        change._ue_is_prepared = True


def install() -> None:
    compiles(postgresql.PostgresqlColumnType, "postgresql")(_compile_change_of_type)
    sa.event.listen(sa.engine.Engine, "before_execute", _before_execute)
