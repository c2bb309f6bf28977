"""What AlterField does when a column is, was or becomes an encrypted one."""
from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from django.db import models
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

from .._column import Column, index_name
from .._migrating import (check_is_empty, check_label, check_tenants, settle_plain_type,
                          to_encrypted, to_plain)
from .._migrating_indexes import adopt_own_index, drop_index, indexes_on
from ._copies import exact_copy
from ._guard import column_of
from ._indexes import Script, definition_of
from ._tenants import tenant_field


def _sealing(column: Column) -> tuple[Any, ...]:
    """A decimal's form, and so its tag, depends on the scale."""
    return (column.form.name, column.context, column.context_column is not None,
            column.form.scale)


def _leaving_plain(editor: Any, model: Any, field: Any, heir: str | None) -> Iterator[str]:
    """The plain field's own indexes, default and CHECK would stand in the swap's way."""
    meta = model._meta
    table = editor.quote_name(meta.db_table)
    others = {other.name for other in (*meta.indexes, *meta.constraints)}
    if field.unique or field.db_index:
        yield adopt_own_index(table, editor.quote_name(field.column), field.unique, heir,
                              sorted(others))
    if getattr(field, "db_default", models.NOT_PROVIDED) is not models.NOT_PROVIDED:
        yield f"ALTER TABLE {table} ALTER {editor.quote_name(field.column)} DROP DEFAULT"
    if field.db_check(editor.connection):
        for name in editor._constraint_names(model, [field.column], check=True, exclude=others):
            if not name.startswith("ue_"):
                yield f"ALTER TABLE {table} DROP CONSTRAINT {editor.quote_name(name)}"


def _steps(editor: Any, model: Any, old_field: Any, new_field: Any) -> Iterator[str]:
    old, new, meta = column_of(old_field), column_of(new_field), model._meta
    table, name = editor.quote_name(meta.db_table), editor.quote_name(old_field.column)
    if new is None:
        yield to_plain(table, name, new_field.db_type(editor.connection))
        yield settle_plain_type(table, name, new_field.db_type(editor.connection))
        return
    if old is not None and _sealing(old) != _sealing(new):
        yield check_is_empty(table, name)
    if old is None or old.search != new.search or old.converting and not new.converting:
        yield check_label(table, name, new)
    if new.tenant_column is not None and not (new.converting or hasattr(new_field, "base_field")):
        if old is None or old.converting or old.tenant_column != new.tenant_column:
            yield check_tenants(table, name, new,
                                editor.quote_name(tenant_field(new_field, new).column))
    if old is None:
        yield from _leaving_plain(editor, model, old_field, new.search and index_name(
            meta.db_table, new_field.column, new.search))
    if old is None or old.converting:
        # Django would fill the NULLs with a ciphertext.
        fills = old_field.null and not new_field.null and new_field.has_default()
        yield to_encrypted(table, name, new,
                           new.context_column and editor.quote_name(meta.pk.column),
                           hasattr(new_field, "base_field"), new.converting and not fills)


def _with_new_type(old_field: Any, new_field: Any) -> Any:
    """The type is settled, and what else has changed is left to Django."""
    field = exact_copy(new_field)
    for attribute in "name", "column", "null", "db_comment":
        setattr(field, attribute, getattr(old_field, attribute, None))
    return field


def install() -> None:
    """A field is not asked when it is altered, least of all one that is going away."""
    alter_field = BaseDatabaseSchemaEditor.alter_field
    delete_composed = BaseDatabaseSchemaEditor._delete_composed_index
    remove_sql = models.UniqueConstraint.remove_sql

    @functools.wraps(alter_field)
    def checked(editor: Any, model: Any, old_field: Any, new_field: Any, *more: Any,
                **options: Any) -> Any:
        old, new = column_of(old_field), column_of(new_field)
        if old is not None or new is not None:
            for step in _steps(editor, model, old_field, new_field):
                editor.execute(step, None)
        if new is not None and (old is None or old.converting):
            old_field = _with_new_type(old_field, new_field)
        elif new is None and old is not None:
            old_field = exact_copy(old_field)
            old_field.db_type = new_field.db_type
        return alter_field(editor, model, old_field, new_field, *more, **options)

    @functools.wraps(remove_sql)
    def as_it_is_now(constraint: Any, model: Any, editor: Any) -> Any:
        """A swap that came before the migration has carried the constraint over to the tags."""
        if "ue_tag(" not in definition_of(constraint.name, model, editor):
            return remove_sql(constraint, model, editor)
        return Script(drop_index(editor.quote_name(model._meta.db_table), constraint.name))

    @functools.wraps(delete_composed)
    def also_on_tags(editor: Any, model: Any, fields: Any, kind: dict[str, bool], sql: str) -> None:
        """The same for unique_together, which Django looks for by its columns."""
        try:
            delete_composed(editor, model, fields, kind, sql)
        except ValueError:
            table = editor.quote_name(model._meta.db_table)
            names = [editor.quote_name(model._meta.get_field(field).column) for field in fields]
            if editor.connection.vendor != "postgresql":
                raise
            with editor.connection.cursor() as cursor:
                cursor.execute(indexes_on(table, names, bool(kind.get("unique"))))
                found = cursor.fetchall()
            if len(found) != 1:
                raise
            editor.execute(drop_index(table, found[0][0]), None)

    BaseDatabaseSchemaEditor.alter_field = checked
    BaseDatabaseSchemaEditor._delete_composed_index = also_on_tags
    models.UniqueConstraint.remove_sql = as_it_is_now
