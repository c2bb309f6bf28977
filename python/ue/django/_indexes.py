"""Indexes on tags.  A searchable field adds its own; these are for several fields together."""
from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db import models
from django.db.backends.ddl_references import Statement, Table
from django.db.models.sql import Query

from .._column import qualified, refusal
from .._migrating_indexes import drop_index, ensure_index
from ._guard import _check_expression, _operands, column_of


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


def _refuse_lookups(node: Any) -> None:
    if getattr(node, "is_by_tag", False):
        raise refusal(node.lhs.output_field._column.where, "compare it in an index's condition")
    for operand in _operands(node):
        _refuse_lookups(operand)


def resolved(condition: Any, model: Any) -> tuple[Any, Any]:
    """The query and its WHERE.  An index cannot hold a tag, since rotations may change tags."""
    query = Query(model, alias_cols=False)
    where = query.build_where(condition)
    _refuse_lookups(where)
    _check_expression(where)
    return query, where


def _predicate(condition: Any, model: Any, editor: Any) -> str:
    """Older versions of Django double a string's "%", and the index would then cover no row."""
    def quoted(value: Any) -> str:
        text = str(editor.quote_value(value))
        is_doubled = isinstance(value, str) and "%%" in editor.quote_value("%")
        return text.replace("%%", "%") if is_doubled else text

    query, where = resolved(condition, model)
    sql, values = query.get_compiler(connection=editor.connection).compile(where)
    return str(sql % tuple(map(quoted, values)))


def _create_index(kind: str, name: str, fields: Iterable[str], model: Any, editor: Any,
                  condition: Any = None) -> Any:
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
    where = _predicate(condition, model, editor) if condition else None
    if "CONCURRENTLY" not in kind and (
            may_be_plain or "%" in (where or "")
            or name.startswith("ue_tag_") and definition_of(name, model, editor)):
        # Django takes "%" for a placeholder on some paths only.  A script can spell it otherwise.
        return Script(ensure_index(editor.quote_name(model._meta.db_table), name,
                                   "UNIQUE" in kind, keys, where).replace("%", r"\045"))
    return Statement(f"CREATE {kind} %(name)s ON %(table)s (%(parts)s)%(where)s",
                     name=editor.quote_name(name),
                     table=Table(model._meta.db_table, editor.quote_name),
                     parts=parts, where=f" WHERE {where}" if where else "")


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

    def __init__(self, *, fields: Iterable[str], name: str,
                 condition: models.Q | None = None) -> None:
        super().__init__(fields=list(fields), name=name, condition=condition or None)

    def constraint_sql(self, model: Any, schema_editor: Any) -> None:
        schema_editor.deferred_sql.append(self.create_sql(model, schema_editor))

    def create_sql(self, model: Any, schema_editor: Any) -> Any:
        return _create_index("UNIQUE INDEX", self.name, self.fields, model, schema_editor,
                             self.condition)

    def remove_sql(self, model: Any, schema_editor: Any) -> Any:
        return Script(drop_index(schema_editor.quote_name(model._meta.db_table), self.name))

    def __eq__(self, other: object) -> bool:
        """Django would take a UniqueConstraint for the same, and write no migration."""
        return isinstance(other, UniqueTags) and bool(super().__eq__(other))

    def deconstruct(self) -> tuple[str, Any, dict[str, Any]]:
        condition = {"condition": self.condition} if self.condition else {}
        return "ue.django.UniqueTags", (), {"fields": self.fields, "name": self.name, **condition}
