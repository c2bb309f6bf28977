"""Statements for the indexes of a column that a swap may or may not have converted yet.

`table` and a column's `name` come quoted, and an index's name does not.
"""
from __future__ import annotations

from collections.abc import Iterable

from ._column import Column, qualified, quoted_name
from ._migrating import block, is_encrypted, literal, running


def _indexes(table: str) -> str:
    """A swap turns a unique constraint into an index, so each is dropped as what it is by now."""
    return ("(SELECT x.*, relname, CASE WHEN conname IS NULL"
            " THEN 'DROP INDEX ' || CAST(indexrelid AS regclass) ELSE 'ALTER TABLE '"
            " || CAST(indrelid AS regclass) || ' DROP CONSTRAINT ' || quote_ident(conname) END"
            " AS dropping FROM pg_index x JOIN pg_class c ON c.oid = indexrelid"
            " LEFT JOIN pg_constraint"
            " ON (conrelid, conindid, contype) = (indrelid, indexrelid, 'u')"
            f" WHERE indrelid = CAST({literal(table)} AS regclass)) indexes")


def drop_index(table: str, index: str) -> str:
    return block(running(
        f"SELECT dropping FROM {_indexes(table)} WHERE relname = {literal(index)}"))


def adopt_own_index(table: str, name: str, as_index: str | None, others: Iterable[str]) -> str:
    """Of the column's own indexes one gets the new name, and so need not be built again."""
    kept = ", ".join(map(literal, [*others, as_index or ""]))
    step = "dropping" if as_index is None else (
        "CASE row_number() OVER (ORDER BY indisunique DESC, relname ~ '_like$') WHEN 1 THEN"
        f" format('ALTER INDEX %s RENAME TO %I', CAST(indexrelid AS regclass), {literal(as_index)})"
        " ELSE dropping END")
    return block(running(
        f"SELECT {step} FROM {_indexes(table)}, pg_get_indexdef(indexrelid, 1, false) key"
        " WHERE indnatts = 1 AND indpred IS NULL AND NOT indisprimary"
        f" AND relname NOT IN ({kept}) AND coalesce(substring(key, 'ue_tag[(](.*)[)]$'), key)"
        f" = quote_ident((parse_ident({literal(name)}))[1])"))


def ensure_index(table: str, index: str, unique: bool,
                 keys: Iterable[tuple[str, Column | None]]) -> str:
    """A key is a column that may be encrypted.  While it is plain, the index has it as it is."""
    parts = " || ', ' || ".join(
        literal(name) if column is None else
        f"CASE WHEN {is_encrypted(table, name)} THEN"
        f" {literal(qualified(column.schema, f'ue_tag({name})'))} ELSE {literal(name)} END"
        for name, column in keys)
    named = f"{_indexes(table)} WHERE relname = {literal(index)}"
    start = f"CREATE {'UNIQUE ' if unique else ''}INDEX {quoted_name(index)} ON {table} ("
    return block(
        running(f"SELECT dropping FROM {named} AND (indisunique <> {unique} OR NOT indisvalid)")
        + f" IF NOT EXISTS (SELECT FROM {named}) THEN EXECUTE {literal(start)} || {parts} || ')';"
        " END IF;")
