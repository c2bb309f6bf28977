"""Checking what a column holds before AlterField changes its meaning."""
from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from django.db.backends.base.schema import BaseDatabaseSchemaEditor

from .._column import Column
from .._migrating import check_is_empty, check_kind, check_label
from ._guard import column_of


def _sealing(column: Column) -> tuple[Any, ...]:
    """A decimal's form, and so its tag, depends on the scale."""
    return (column.form.name, column.context, column.context_column is not None,
            column.form.scale)


def _checks(table: str, name: str, old: Column | None, new: Column | None) -> Iterator[str]:
    if (old is None) != (new is None):
        yield check_kind(table, name, new)
    elif old is not None and new is not None and _sealing(old) != _sealing(new):
        yield check_is_empty(table, name)
    if new is not None and new.search is not None and (old is None or old.search != new.search):
        yield check_label(table, name, new)


def install() -> None:
    """A field is not asked when it is altered, least of all one that is going away."""
    alter_field = BaseDatabaseSchemaEditor.alter_field

    @functools.wraps(alter_field)
    def checked(editor: Any, model: Any, old_field: Any, new_field: Any, *more: Any,
                **options: Any) -> Any:
        old, new = column_of(old_field), column_of(new_field)
        if old is not None or new is not None:
            for check in _checks(editor.quote_name(model._meta.db_table),
                                 editor.quote_name(old_field.column), old, new):
                editor.execute(check, None)
        return alter_field(editor, model, old_field, new_field, *more, **options)

    BaseDatabaseSchemaEditor.alter_field = checked
