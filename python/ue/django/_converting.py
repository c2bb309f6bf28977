"""Giving each statement a transaction in which a converting field can ask for its column's type."""
from __future__ import annotations

import functools
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any

from django.db.models.sql.compiler import SQLCompiler, SQLInsertCompiler

from .._converting import Transaction
from ._guard import quoted_place


class _Statement:
    """It needs the transaction only once a field asks."""

    def __init__(self) -> None:
        self.ending = ExitStack()
        self.transaction: Transaction | None = None


_running: ContextVar[_Statement | None] = ContextVar("ue_statement", default=None)


def plain_type(field: Any, connection: Any) -> str | None:
    """None if the column is encrypted; also where SQL is only being printed."""
    statement = _running.get()
    if not field._column.converting or statement is None or not hasattr(field, "model"):
        return None
    if statement.transaction is None:
        connection.validate_no_broken_transaction()
        # That also replaces a connection which fails its health check.
        connection.cursor().close()
        statement.ending.enter_context(connection.wrap_database_errors)
        # Not atomic(): in that, iterator() would get a cursor that ends with the transaction.
        statement.transaction = statement.ending.enter_context(
            Transaction(connection.connection, connection.connection))
    return statement.transaction.plain_type(*quoted_place(field, connection))


def _watched(execute_sql: Any) -> Any:
    @functools.wraps(execute_sql)
    def watched(*arguments: Any, **options: Any) -> Any:
        statement = _Statement()
        token = _running.set(statement)
        try:
            with statement.ending:
                return execute_sql(*arguments, **options)
        finally:
            _running.reset(token)

    return watched


@functools.cache
def watch_statements() -> None:
    """Django prepares values and lookups within these."""
    for compiler in SQLCompiler, SQLInsertCompiler:
        compiler.execute_sql = _watched(compiler.execute_sql)
