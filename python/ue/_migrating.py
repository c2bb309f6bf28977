"""Statements for a column's migrations.  They stop one that would leave values unreadable or
unfindable, and take a new database to the schema that "ue encrypt-column" gives one in use.

They decide where the migration runs, since only that database knows what the column holds.  `table`
and `name` come quoted.
"""
from __future__ import annotations

import hashlib
import json
import re

from ._column import Column, qualified, quoted_name

# The command's limit on a column's name within the names that it gives.
_MAX_NAME_KEPT = 40


def literal(text: str) -> str:
    return "E'" + text.replace("\\", "\\\\").replace("'", "''") + "'"


def block(body: str) -> str:
    return "DO " + literal("DECLARE ue_step text; ue_kinds text[]; ue_texts text[]; ue_facts jsonb;"
                           f" ue_path text; BEGIN {body} END")


def running(statements: str) -> str:
    """Runs each statement that the query gives."""
    return f"FOREACH ue_step IN ARRAY ARRAY({statements}) LOOP EXECUTE ue_step; END LOOP;"


def is_encrypted(table: str, name: str, types: str = "ue_(ciphertext|searchable)([[]])?") -> str:
    return f"CAST(pg_typeof((SELECT {name} FROM {table} LIMIT 0)) AS text) ~ '(^|[.]){types}$'"


def _raising(table: str, name: str, detail: str, hint: str) -> str:
    return ("RAISE object_not_in_prerequisite_state USING"
            f" MESSAGE = {literal(f'cannot migrate column {name} of {table}')},"
            f" DETAIL = {detail}, HINT = {literal(hint)};")


def _refusing(table: str, name: str, detail: str, hint: str, which: str = "true") -> str:
    return (f"IF EXISTS (SELECT FROM {table} WHERE num_nulls({name}) = 0 AND {which}) THEN"
            f" {_raising(table, name, literal(detail), hint)} END IF;")


def _attribute(table: str, name: str) -> str:
    return (f"pg_attribute WHERE attrelid = CAST({literal(table)} AS regclass)"
            f" AND attname = (parse_ident({literal(name)}))[1]")


def _dropping_constraints(table: str, name: str, kinds: str, which: str = "true") -> str:
    return running(
        "SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', CAST(conrelid AS regclass), conname)"
        f" FROM pg_constraint WHERE conname ~ '^ue_({kinds})_' AND coninhcount = 0 AND {which}"
        f" AND (conrelid, conkey[1]) = (SELECT attrelid, attnum FROM {_attribute(table, name)})")


def _own_name(prefix: str, name: str) -> str:
    bare = name[1:-1].replace('""', '"')
    if len(bare.encode()) > _MAX_NAME_KEPT:
        bare = hashlib.sha256(bare.encode()).hexdigest()[:16]
    return quoted_name(prefix + bare)


def _retyping(table: str, name: str, to_type: str, using: str, has_label: bool) -> str:
    """With the steps that the command takes for views and indexes, which need SQL of 1.2.

    What cannot be carried over is left to ALTER TABLE, since a later operation may drop it.
    """
    planning = literal("SELECT array_agg(step), array_agg(text) FROM ("
                       "SELECT * FROM %1$s.ue_carry_views($1, $2) UNION ALL"
                       " SELECT * FROM %1$s.ue_carry_indexes($1, $2, $3, NULL)) steps")
    steps = "SELECT t FROM unnest(ue_kinds, ue_texts) s (k, t) WHERE k = "
    return f"""
FOR ue_step IN SELECT format({planning}, CAST(extnamespace AS regnamespace)) FROM pg_extension
    WHERE extname = 'ue' AND extversion NOT IN ('1.0', '1.1')
LOOP EXECUTE ue_step INTO ue_kinds, ue_texts USING CAST({literal(table)} AS regclass),
    CAST(parse_ident({literal(name)}) AS name[]), ARRAY[{has_label}];
END LOOP;
{running(steps + "'drop'")}
ALTER TABLE {table} ALTER {name} TYPE {to_type} USING CAST({using} AS {to_type});
ue_path := current_setting('search_path'); SET LOCAL search_path = pg_catalog, pg_temp;
{running(steps + "'create'")}
PERFORM set_config('search_path', ue_path, true);"""


def _recording(table: str, name: str, kind: str, context_column: str | None,
               more: str = "{}") -> str:
    """src/cli/db/column_record.h describes a record."""
    columns = name if context_column is None else f"{name}, {context_column}"
    start = (f"ALTER TABLE {table} ADD CONSTRAINT {_own_name(f'ue_{kind}_', name)}"
             f" CHECK (true OR ROW({columns}, ")
    end = "::jsonb) IS NULL)" + (" NOT VALID" if kind == "model" else "")
    return f"EXECUTE {literal(start)} || quote_literal(ue_facts || {literal(more)}) || '{end}';"


def _pinning(table: str, name: str, new: Column) -> str:
    return "" if new.search is None else (
        f"ALTER TABLE {table} ADD CONSTRAINT {_own_name('ue_label_', name)} CHECK ({name} IS NULL"
        f" OR {qualified(new.schema, 'ue_tag_label')}({name})"
        f" IS NOT DISTINCT FROM {literal(new.search)});")


def _facts(table: str, name: str, new: Column) -> str:
    return f"""(SELECT jsonb_strip_nulls(jsonb_build_object(
    'context', nullif(encode(decode('{new.context.encode().hex()}', 'hex'), 'escape'), ''),
    'type', format_type(atttypid, atttypmod), 'collation', CAST(CAST(nullif(attcollation,
    (SELECT typcollation FROM pg_type WHERE oid = atttypid)) AS regcollation) AS text)))
    FROM {_attribute(table, name)})"""


def _records(table: str, name: str, kind: str) -> str:
    """A FROM item, with the columns "facts" and "context_column"."""
    facts = literal("'([{].*[}])'::")
    return f"""(SELECT CAST(replace(substring(pg_get_constraintdef(oid), {facts}),
    {literal("''")}, {literal("'")}) AS jsonb), (SELECT attname FROM pg_attribute
    WHERE (attrelid, attnum) = (conrelid, conkey[2])) FROM pg_constraint
    WHERE starts_with(conname, 'ue_{kind}_') AND (conrelid, conkey[1]) = (
    SELECT attrelid, attnum FROM {_attribute(table, name)})) records (facts, context_column)"""


def _has_context_of(table: str, name: str, new: Column, context_column: str | None) -> str:
    column = "NULL" if context_column is None else f"(parse_ident({literal(context_column)}))[1]"
    return (f"(facts -> 'context', CAST(context_column AS text)) IS NOT DISTINCT FROM"
            f" ({_facts(table, name, new)} -> 'context', CAST({column} AS text))")


def is_awaited(table: str, name: str, new: Column, context_column: str | None) -> str:
    """A query: whether to_encrypted() has left the column for the command, with these options."""
    return (f"SELECT EXISTS (SELECT FROM {_records(table, name, 'model')}"
            f" WHERE {_has_context_of(table, name, new, context_column)}"
            f" AND coalesce(facts ->> 'label', '') = {literal(new.search or '')})")


def _refusing_plain(table: str, name: str) -> str:
    return _refusing(table, name, "It holds plain values.",
                     'Run "ue encrypt-column" first, or give converting=True.')


def check_not_plain(table: str, name: str) -> str:
    return block(f"IF NOT {is_encrypted(table, name)} THEN {_refusing_plain(table, name)} END IF;")


def _checking_scale(table: str, name: str, scale: int | None) -> str:
    """The command seals the column's spelling, and a lookup asks for the field's."""
    types = f"numeric[(][0-9]+,{scale}[)]" + ("|smallint|integer|bigint" if scale == 0 else "")
    refusal = _raising(table, name, literal("It has another scale than the field."),
                       "Change the scale in a migration of its own, before this one.")
    check = f"IF ue_facts ->> 'type' !~ '^({types})$' THEN {refusal} END IF;"
    return "" if scale is None else check


def to_encrypted(table: str, name: str, new: Column, context_column: str | None, is_array: bool,
                 may_wait: bool) -> str:
    """If it may wait, a table with rows is left for the command, with a record of the options."""
    ciphertext = qualified(new.schema, "ue_ciphertext") + ("[]" if is_array else "")
    options = json.dumps({"label": new.search, "envelope": new.envelope})
    check = _refusing_plain(table, name)
    mismatch = _raising(table, name, literal("It was encrypted with another context."),
                        "Give the field the context that the column's ue_record_ constraint has.")
    return block(f"""
IF {new.search is None} AND {is_encrypted(table, name, "ue_searchable")} THEN
    ALTER TABLE {table} ALTER {name} TYPE {ciphertext};
END IF;
IF {is_encrypted(table, name)} THEN
    IF EXISTS (SELECT FROM {_records(table, name, "record")}
        WHERE NOT {_has_context_of(table, name, new, context_column)}) THEN {mismatch} END IF;
    RETURN;
END IF;
{"" if may_wait else check} LOCK {table}; {_dropping_constraints(table, name, "model")}
ue_facts := {_facts(table, name, new)};
IF {may_wait} AND EXISTS (SELECT FROM {table}) THEN
    {_checking_scale(table, name, new.form.scale)}
    {_recording(table, name, "model", context_column, options)} RETURN;
END IF;
{check}
{_retyping(table, name, ciphertext, f"CAST({name} AS text)", new.search is not None)}
{"" if is_array else _pinning(table, name, new) + _recording(table, name, "record", context_column)}
""")


def to_plain(table: str, name: str, plain_type: str) -> str:
    """PostgreSQL would cast a ciphertext to text, which then passes for the value.

    The cast through integer fails for any value that the check has missed.
    """
    only_null = f"CAST(CAST(CAST({name} AS text) AS integer) AS text)"
    return block(f"""
{_dropping_constraints(table, name, "model")}
IF NOT {is_encrypted(table, name)} THEN RETURN; END IF;
{_refusing(table, name, "It holds ciphertexts.", 'Run "ue decrypt-column" first.')}
LOCK {table}; {_dropping_constraints(table, name, "label|record|fence")}
{_retyping(table, name, plain_type, only_null, False)}""")


def settle_plain_type(table: str, name: str, plain_type: str) -> str:
    """A cast cuts and rounds without a word.  And under a view, even the same type is refused."""
    modifier = "".join(re.findall(r"\(.*?\)", plain_type)).replace(" ", "")
    unlimited = re.sub(r"\(.*?\)", "", plain_type)
    check = _refusing(table, name, f"Type {plain_type} would cut or round some of its values.",
                      "Mend those, or give the field a wider type.",
                      f"CAST({name} AS {plain_type}) <> CAST({name} AS {unlimited})")
    return block(f"""
IF (SELECT atttypid = CAST({literal(plain_type)} AS regtype) AND {literal(modifier)} =
    coalesce(substring(format_type(atttypid, atttypmod), '[(].*[)]'), '')
    FROM {_attribute(table, name)}) THEN RETURN; END IF;
LOCK {table}; {check if modifier else ""}
ALTER TABLE {table} ALTER {name} TYPE {plain_type} USING CAST({name} AS {plain_type});""")


def check_label(table: str, name: str, new: Column) -> str:
    """A constraint that holds writers to another label goes."""
    check, is_another = "", "true"
    if new.search is not None:
        label = literal(new.search)
        check = _refusing(
            table, name, "It holds values with another label, or none, which lookups would miss.",
            f'Run "ue reencrypt" first, with --search {new.search}.',
            f"{qualified(new.schema, 'ue_tag_label')}({name}) IS DISTINCT FROM {label}")
        printed = "'" + new.search.replace("'", "''") + "'"
        is_another = f"strpos(pg_get_constraintdef(oid), {literal(printed)}) = 0"
    return block(f"IF {is_encrypted(table, name)} THEN {check}"
                 f" {_dropping_constraints(table, name, 'label', is_another)} END IF;")


def check_tenants(table: str, name: str, new: Column, tenant: str) -> str:
    """Of a keyring that was never published, the database cannot tell whose it is."""
    ue = qualified(new.schema, "")
    # A subquery would take a column that is called "name" or "keyring" for its own.
    owner = f"(SELECT jsonb_object_agg(keyring, name) FROM {ue}ue_keys) ->> {ue}ue_keyring({name})"
    check = _refusing(
        table, name, "It holds values under another key than their tenant's.",
        'Give converting=True, until "ue reencrypt --tenants DIR --tenant-column COL" has run.',
        f"({owner}) <> coalesce(CAST({tenant} AS text), '') COLLATE \"C\"")
    return block(f"IF {is_encrypted(table, name)} THEN {check} END IF;")


def check_is_empty(table: str, name: str) -> str:
    """The record of the earlier context goes."""
    check = _refusing(table, name, "Its values were sealed with another type or context.",
                      "Add a new field, and copy the values in Python.")
    return block(f"IF {is_encrypted(table, name)} THEN {check}"
                 f" {_dropping_constraints(table, name, 'record')} END IF;")
