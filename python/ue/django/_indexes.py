"""Indexes on tags.  A searchable field adds its own; these are for several fields together."""
from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db import models
from django.db.backends.ddl_references import Statement, Table

from .._column import qualified
from .._migrating_indexes import drop_index, ensure_index
from ._guard import column_of


class Script(Statement):
    """Django runs it as it is."""

    def __init__(self, sql: str) -> None:
        super().__init__("%(sql)s", sql=sql)


def definition_of(index: str, model: Any, editor: Any) -> str:
    """Empty if there is no such index."""
    if editor.connection.vendor != "postgresql":
        return ""
    with editor.connection.cursor() as cursor:
        cursor.execute("SELECT max(pg_get_indexdef(oid)) FROM pg_class JOIN pg_index"
                       " ON oid = indexrelid WHERE indrelid = to_regclass(%s) AND relname = %s",
                       [editor.quote_name(model._meta.db_table), index])
        return cursor.fetchone()[0] or ""


def _create_index(kind: str, name: str, fields: Iterable[str], model: Any, editor: Any) -> Any:
    """AlterField may have given the name to the plain column's index, or left the column plain."""
    def part(field: Any) -> str:
        column, quoted = column_of(field), str(editor.quote_name(field.column))
        if column is None:
            return quoted
        column.require_label()
        return f"{qualified(column.schema, 'ue_tag')}({quoted})"

    listed = [model._meta.get_field(field) for field in fields]
    parts = ", ".join(map(part, listed))
    keys = [(editor.quote_name(field.column), column_of(field)) for field in listed]
    may_be_plain = any(column and column.converting for _, column in keys)
    if "CONCURRENTLY" not in kind and (
            may_be_plain or name.startswith("ue_tag_") and definition_of(name, model, editor)):
        return Script(ensure_index(editor.quote_name(model._meta.db_table), name,
                                   "UNIQUE" in kind, keys))
    return Statement(f"CREATE {kind} %(name)s ON %(table)s (%(parts)s)",
                     name=editor.quote_name(name),
                     table=Table(model._meta.db_table, editor.quote_name),
                     parts=parts)


class TagIndex(models.Index):
    def __init__(self, *, fields: Iterable[str], name: str) -> None:
        super().__init__(fields=list(fields), name=name)

    def create_sql(self, model: Any, schema_editor: Any, using: str = "", **options: Any) -> Any:
        kind = "INDEX CONCURRENTLY" if options.get("concurrently") else "INDEX"
        return _create_index(kind, self.name, self.fields, model, schema_editor)

    def deconstruct(self) -> tuple[str, Any, dict[str, Any]]:
        return "ue.django.TagIndex", (), {"fields": self.fields, "name": self.name}


class UniqueTags(models.UniqueConstraint):
    """Django validates it as any other, by a lookup."""

    def __init__(self, *, fields: Iterable[str], name: str) -> None:
        super().__init__(fields=list(fields), name=name)

    def constraint_sql(self, model: Any, schema_editor: Any) -> None:
        schema_editor.deferred_sql.append(self.create_sql(model, schema_editor))

    def create_sql(self, model: Any, schema_editor: Any) -> Any:
        return _create_index("UNIQUE INDEX", self.name, self.fields, model, schema_editor)

    def remove_sql(self, model: Any, schema_editor: Any) -> Any:
        return Script(drop_index(schema_editor.quote_name(model._meta.db_table), self.name))

    def __eq__(self, other: object) -> bool:
        """Django would take a UniqueConstraint for the same, and write no migration."""
        return isinstance(other, UniqueTags) and bool(super().__eq__(other))

    def deconstruct(self) -> tuple[str, Any, dict[str, Any]]:
        return "ue.django.UniqueTags", (), {"fields": self.fields, "name": self.name}
