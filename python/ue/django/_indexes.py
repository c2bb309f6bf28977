"""Indexes on tags.  A searchable field adds its own; these are for several fields together."""
from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db import models
from django.db.backends.ddl_references import Statement, Table

from .._column import qualified
from ._guard import column_of


def _create_index(kind: str, name: str, fields: Iterable[str], model: Any, editor: Any) -> Any:
    def part(field: Any) -> str:
        column, quoted = column_of(field), str(editor.quote_name(field.column))
        if column is None:
            return quoted
        column.require_label()
        return f"{qualified(column.schema, 'ue_tag')}({quoted})"

    return Statement(f"CREATE {kind} %(name)s ON %(table)s (%(parts)s)",
                     name=editor.quote_name(name),
                     table=Table(model._meta.db_table, editor.quote_name),
                     parts=", ".join(part(model._meta.get_field(field)) for field in fields))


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
        return schema_editor._delete_index_sql(model, self.name)

    def deconstruct(self) -> tuple[str, Any, dict[str, Any]]:
        return "ue.django.UniqueTags", (), {"fields": self.fields, "name": self.name}
