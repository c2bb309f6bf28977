"""Statements that stop a migration which would leave a column's values unreadable or unfindable.

They run where the migration does, since only that database knows what the column holds.  `table`
and `name` come quoted.
"""
from __future__ import annotations

from ._column import Column, qualified


def _literal(text: str) -> str:
    return "E'" + text.replace("\\", "\\\\").replace("'", "''") + "'"


def _refuse_values(table: str, name: str, detail: str, hint: str, when: str = "true",
                   which: str = "true") -> str:
    return "DO " + _literal(
        f"BEGIN IF {when} THEN"
        f" IF EXISTS (SELECT FROM {table} WHERE {name} IS NOT NULL AND {which}) THEN"
        f" RAISE object_not_in_prerequisite_state USING"
        f" MESSAGE = {_literal(f'cannot migrate column {name} of {table}')},"
        f" DETAIL = {_literal(detail)}, HINT = {_literal(hint)}; END IF; END IF; END")


def check_kind(table: str, name: str, new: Column | None) -> str:
    """PostgreSQL would cast a ciphertext to text, which then passes for the value."""
    is_encrypted = (f"CAST(pg_typeof((SELECT {name} FROM {table} LIMIT 0)) AS text)"
                    " ~ '(^|[.])ue_(ciphertext|searchable)([[]])?$'")
    if new is None:
        return _refuse_values(table, name, "It holds ciphertexts.",
                              'Run "ue decrypt-column" first.', is_encrypted)
    return _refuse_values(table, name, "It holds plain values.", 'Run "ue encrypt-column" first.',
                          f"NOT {is_encrypted}")


def check_label(table: str, name: str, new: Column) -> str:
    label = new.require_label()
    return _refuse_values(
        table, name, "It holds values with another label, or none, which lookups would miss.",
        f'Run "ue reencrypt" first, with --search {label}.',
        which=f"{qualified(new.schema, 'ue_tag_label')}({name}) IS DISTINCT FROM {_literal(label)}")


def check_is_empty(table: str, name: str) -> str:
    return _refuse_values(table, name, "Its values were sealed with another type or context.",
                          "Add a new field, and copy the values in Python.")
