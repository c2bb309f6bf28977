"""A column that is plain until "ue encrypt-column" swaps it, as converting=True allows.

A read brings the column's type along with each value.  A write or a lookup asks for the type first,
in its own transaction.  That takes a lock which the swap has to wait for, so the answer holds until
the statement has run.  No answer is remembered, so the swap back needs no restart either.
"""
from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from . import _forms
from ._column import Column, array_literal
from ._rows import OfRow, unframed
from .codec import decode_text
from .errors import ArgumentError, Error, FormatError
from .objects import Ciphertext


def _plain_or_none(type_name: str) -> str | None:
    return None if re.search(r"(^|\.)ue_ciphertext$", type_name) else type_name


def _is_idle(driver: Any) -> bool:
    if hasattr(driver, "is_in_transaction"):  # It is asyncpg's, and not a psycopg's.
        return not driver.is_in_transaction()
    return bool(driver.info.transaction_status == 0)


def commits_each_statement(connection: Any, driver: Any) -> bool:
    return bool(getattr(connection, "autocommit", False)) and _is_idle(driver)


class Transaction:
    """The open one of a DB-API connection, or in autocommit one for a single statement."""

    def __init__(self, connection: Any, driver: Any) -> None:
        self._connection = connection
        self._is_own = commits_each_statement(connection, driver)
        self._types: dict[tuple[str, str], str | None] = {}
        if self._is_own:
            self._run("BEGIN")

    def plain_type(self, table: str, name: str) -> str | None:
        """None if the column is encrypted.  The names come quoted.

        Parsing takes the lock.  The planner then drops the subquery, which so needs no privilege.
        """
        if (table, name) not in self._types:
            self._types[table, name] = _plain_or_none(self._run(
                f"SELECT format_type(pg_typeof(CASE WHEN false THEN (SELECT {name} FROM {table})"
                " END), -1)")[0])
        return self._types[table, name]

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if self._is_own and error is None:
            self._run("COMMIT")
        elif self._is_own:
            # If the connection is lost, the first error says why.
            with suppress(Exception):
                self._run("ROLLBACK")

    def _run(self, sql: str) -> Any:
        cursor = self._connection.cursor()
        try:
            cursor.execute(sql)
            return cursor.fetchone() if cursor.description else None
        finally:
            cursor.close()


def selection(value: str, row_id: str | None) -> str:
    """Its type is the same before and after the swap, as a prepared statement needs."""
    base_type = f"pg_typeof(COALESCE({value}, NULL))"
    text = (f"CASE {base_type} WHEN CAST('bytea' AS regtype)"
            f" THEN encode(CAST(CAST({value} AS text) AS bytea), 'hex')"
            f" ELSE CAST({value} AS text) END")
    return f"ARRAY[format_type({base_type}, -1), {text}, CAST({row_id or 'NULL'} AS text)]"


def _is_ciphertext(text: str) -> bool:
    try:
        return text.startswith("ue-ciphertext:") and Ciphertext(text) is not None
    except Error:
        return False


def open_selected(column: Column, selected: Any) -> Any:
    """Takes what selection() gives, or else a ciphertext, in a frame or not."""
    tenant = None
    if column.tenant_column is not None or column.defer_errors:
        selected = unframed(selected)
    if isinstance(selected, OfRow):
        selected, tenant = selected.value, selected.tenant
    if not (column.converting and isinstance(selected, list)):
        return column.open(selected, tenant)
    type_name, text, row_id = selected
    if text is None:
        return None
    if _plain_or_none(type_name) is None:
        return column.open(text if row_id is None else f"{text} {row_id}", tenant)
    with column.naming_errors():
        if _is_ciphertext(text):
            raise FormatError("its column is plain, and holds a ciphertext as text")
        if type_name == "bytea":
            return column.form.decode(bytes.fromhex(text))
        # A cast spells a boolean out, and the sealed form does not.
        value = column.form.decode((text[0] if type_name == "boolean" else text).encode())
    is_aware = isinstance(value, dt.datetime) and value.tzinfo is not None
    return value.astimezone(dt.timezone.utc) if is_aware else value


def plain_value(column: Column, value: Any, plain_type: str) -> Any:
    """For the driver.  It passes the checks, and the rounding, that it would when sealed."""
    with column.naming_errors():
        encoded = column.form.encode(column.placed(value).value)
        if column.form is _forms.JSON or plain_type in ("text", "character varying", "bpchar"):
            return decode_text(encoded)
        return column.form.decode(encoded)


def plain_terms(column: Column, terms: Iterable[Any], plain_type: str) -> str:
    with column.naming_errors():
        encoded = column.encoded_terms(terms)
        with suppress(UnicodeDecodeError):
            return array_literal("\\x" + term.hex() if plain_type == "bytea" else term.decode()
                                 for term in encoded)
        raise ArgumentError(f"its column is of type {plain_type}, and the term is not text")


def plain_lookup_sql(column: str, terms: str, plain_type: str, ignores_case: bool = False) -> str:
    """It compares as the plain column does, and so uses that column's index."""
    text = f"CAST({terms} AS text)"
    if ignores_case:
        return f"(upper(CAST({column} AS text)) = upper((CAST({text} AS text[]))[1]))"
    # A term that is out of the column's range finds nothing, and is no error.
    wide = "bigint" if plain_type in ("smallint", "integer") else plain_type
    return f"({column} = ANY (CAST({text} AS {wide}[])))"
