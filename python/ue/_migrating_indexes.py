"""Statements for the indexes of a column that a swap may or may not have converted yet.

`table` and a column's `name` come quoted, and an index's name does not.
"""
from __future__ import annotations

from collections.abc import Iterable, Sequence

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


def _keys() -> str:
    """For a row of _indexes(): each key as a column's name, with "tag " before it if it is one."""
    tag = literal('^(?:.*[.])?ue_tag[(]+("(?:[^"]|"")*"|[^):]*).*$')
    return (f"ARRAY(SELECT regexp_replace(pg_get_indexdef(indexrelid, n, false), {tag},"
            " 'tag ' || chr(92) || '1') FROM generate_series(1, indnkeyatts) n ORDER BY n)")


def _as_key(name: str) -> str:
    return f"quote_ident((parse_ident({literal(name)}))[1])"


def _has_columns(names: Iterable[str]) -> str:
    return (f"ARRAY(SELECT regexp_replace(key, '^tag ', '') FROM unnest({_keys()}) key)"
            f" = ARRAY[{', '.join(map(_as_key, names))}]")


def indexes_on(table: str, names: Iterable[str], unique: bool) -> str:
    """A query for the names of the indexes on these columns, some of which are there as tags."""
    return (f"SELECT relname FROM {_indexes(table)} WHERE indisunique = {unique}"
            f" AND indpred IS NULL AND indexprs IS NOT NULL AND {_has_columns(names)}")


def adopt_own_index(table: str, name: str, unique: bool, as_index: str | None,
                    others: Iterable[str]) -> str:
    """Of a field's own indexes one gets the new name, and so need not be built again."""
    kept = ", ".join(map(literal, [*others, as_index or ""]))
    step = "dropping" if as_index is None else (
        "CASE row_number() OVER (ORDER BY relname ~ '_like$') WHEN 1 THEN"
        f" format('ALTER INDEX %s RENAME TO %I', CAST(indexrelid AS regclass), {literal(as_index)})"
        " ELSE dropping END")
    return block(running(
        f"SELECT {step} FROM {_indexes(table)} WHERE indpred IS NULL AND NOT indisprimary"
        f" AND (indisunique = {unique} OR relname ~ '_like$') AND relname NOT IN ({kept})"
        f" AND {_has_columns([name])}"))


def ensure_index(table: str, index: str, unique: bool, keys: Sequence[tuple[str, Column | None]],
                 where: str | None = None) -> str:
    """A key is a column that may be encrypted.  While it is plain, the index has it as it is."""
    def either(name: str, tag: str, plain: str) -> str:
        return f"CASE WHEN {is_encrypted(table, name)} THEN {tag} ELSE {plain} END"

    parts = " || ', ' || ".join(
        literal(name) if column is None else
        either(name, literal(qualified(column.schema, f"ue_tag({name})")), literal(name))
        for name, column in keys)
    wanted = ", ".join(_as_key(name) if column is None else
                       either(name, f"'tag ' || {_as_key(name)}", _as_key(name))
                       for name, column in keys)
    named = f"{_indexes(table)} WHERE relname = {literal(index)}"
    fits = (f"indisunique = {unique} AND indisvalid AND indpred IS NULL AND {where is None}"
            f" AND {_keys()} = ARRAY[{wanted}]")
    start = f"CREATE {'UNIQUE ' if unique else ''}INDEX {quoted_name(index)} ON {table} ("
    end = ")" if where is None else f") WHERE {where}"
    return block(running(f"SELECT dropping FROM {named} AND NOT ({fits})")
                 + f" IF NOT EXISTS (SELECT FROM {named}) THEN"
                 f" EXECUTE {literal(start)} || {parts} || {literal(end)}; END IF;")
