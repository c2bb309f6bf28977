"""Statements on a column that may be plain.  They are compiled once, and completed as they run."""
from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.sql.selectable import TableClause

from .._column import Column, qualified, quoted_name
from .._converting import Transaction
from ..errors import ArgumentError


class Undecided:
    """A parameter that becomes a plain or an encrypted one, given the plain type or None."""

    def __init__(self, sealed: Column, decide: Callable[[str | None], Any]) -> None:
        self.sealed = sealed
        self.decide = decide

    def __repr__(self) -> str:
        return f"<a value of {self.sealed.where}>"


class _Needs:
    def __init__(self) -> None:
        self.places: dict[Column, set[Any]] = {}
        self.variants: list[tuple[Column, str, Callable[[str], str]]] = []


def table_columns(expression: Any) -> list[Any]:
    return [column for column in expression.base_columns
            if isinstance(getattr(column, "table", None), TableClause)]


def note_places(compiled: Any, sealed: Column, columns: Iterable[Any]) -> None:
    """The statement depends on these columns' types.  Only a converting one may be plain."""
    if not hasattr(compiled, "_ue_needs"):
        compiled._ue_needs = _Needs()
    compiled._ue_needs.places.setdefault(sealed, set()).update(
        (column.table.schema, column.table.name, column.name) for column in columns)


def either(compiler: Any, sealed: Column, encrypted: str, plain: Callable[[str], str]) -> str:
    """A piece of SQL, which is replaced if the column is plain.  It follows note_places()."""
    marked = f"/*ue {len(compiler._ue_needs.variants)}*/{encrypted}"
    compiler._ue_needs.variants.append((sealed, marked, plain))
    return marked


def marked_type(sealed: Column) -> str:
    """For a cast, such as SQLAlchemy 2 puts into an INSERT of several rows."""
    return f"/*ue {hash(sealed):x}*/{sealed.sql_type}"


def _plain_type(transaction: Transaction, sealed: Column, places: set[Any],
                schemas: dict[str | None, str | None]) -> str | None:
    found = {transaction.plain_type(qualified(schemas.get(schema, schema), quoted_name(table)),
                                    quoted_name(name)) for schema, table, name in places}
    if not found:
        raise ArgumentError(f"{sealed.where} is converting, and ue cannot tell which column this"
                            " statement means: use the table's own columns")
    if len(found) > 1:
        raise ArgumentError(f"{sealed.where} stands for columns of different types: give each"
                            " converting column a type object of its own")
    if found != {None} and not sealed.converting:
        raise ArgumentError(f'{sealed.where} has a plain column: run "ue encrypt-column" first')
    return found.pop()


def _decided(parameters: Any, types: dict[Column, str | None]) -> Any:
    def decide(value: Any) -> Any:
        return value.decide(types.get(value.sealed)) if isinstance(value, Undecided) else value

    if isinstance(parameters, dict):
        return {name: decide(value) for name, value in parameters.items()}
    return type(parameters)(map(decide, parameters))


def _completed(sql: str, needs: _Needs, types: dict[Column, str | None]) -> str:
    """A driver's prepared statement keeps its parameters' types, so the text must differ too."""
    for sealed, marked, plain in needs.variants:
        plain_type = types[sealed]
        sql = sql if plain_type is None else sql.replace(marked, plain(plain_type))
    for sealed, plain_type in types.items():
        sql = sql if plain_type is None else sql.replace(marked_type(sealed), plain_type)
    return f"{sql} /*ue {''.join('e' if kind is None else 'p' for kind in types.values())}*/"


def _executor(method: str) -> Callable[[Any, str, Any, Any], bool]:
    def execute(cursor: Any, sql: str, parameters: Any, context: Any) -> bool:
        needs = getattr(getattr(context, "compiled", None), "_ue_needs", None)
        if needs is None:
            return False
        pooled = context.root_connection.connection
        schemas = context.execution_options.get("schema_translate_map") or {}
        with Transaction(pooled, pooled.driver_connection) as transaction:
            types = {sealed: _plain_type(transaction, sealed, places, schemas)
                     for sealed, places in needs.places.items()}
            decided = ([_decided(row, types) for row in parameters] if method == "do_executemany"
                       else _decided(parameters, types))
            getattr(context.dialect, method)(cursor, _completed(sql, needs, types), decided,
                                             context)
        return True

    return execute


def install() -> None:
    for method in "do_execute", "do_executemany":
        sa.event.listen(sa.engine.Engine, method, _executor(method))
