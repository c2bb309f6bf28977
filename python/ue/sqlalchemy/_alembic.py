"""Alembic's autogenerate: no keys in migrations, tag indexes, and hands off the extension's own."""
from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, Callable

import sqlalchemy as sa
from alembic.autogenerate import comparators
from alembic.operations import ops

from .._column import index_name, quoted_name
from .._migrating import check_label
from . import _alembic_conversion
from ._alembic_conversion import (Script, as_text, awaited_columns, convert_columns, indexed_by,
                                  quoted)
from ._types import Reflected, column_of

_OWN_TABLES = sa.text("""
    SELECT relname FROM pg_class c JOIN pg_depend ON (classid, objid) = (c.tableoid, c.oid)
    JOIN pg_extension e ON (refclassid, refobjid) = (e.tableoid, e.oid) AND extname = 'ue'""")
_TAG_INDEXES = sa.text("""
    SELECT i.relname, indisunique, pg_get_indexdef(indexrelid), pg_get_expr(indpred, indrelid)
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_class t ON t.oid = indrelid
    JOIN pg_namespace n ON n.oid = t.relnamespace
    WHERE t.relname = :name AND nspname = coalesce(:schema, current_schema())
        AND (strpos(pg_get_indexdef(indexrelid), 'ue_tag(') > 0
            OR i.relname = ANY (CAST(:awaited AS name[])))""")
# Of fences, pinned labels, records, and a running ue encrypt-column.
_OWN_NAMES = re.compile("ue_(fence|label|record|job|model|not_null|pending|index|new|old|context)_")


def _renderer(users_own: Callable[[str, Any, Any], Any] | None) -> Callable[[str, Any, Any], Any]:
    def render(kind: str, item: Any, context: Any) -> Any:
        rendered = users_own(kind, item, context) if users_own is not None else False
        if rendered is not False or kind != "type":
            return rendered
        if column_of(item) is None:
            return False
        if isinstance(item, sa.ARRAY):
            return f"sa.ARRAY({render(kind, item.item_type, context)})"
        if isinstance(item, sa.types.TypeDecorator):
            return render(kind, item.impl, context)
        context.imports.add("import ue.sqlalchemy")
        return f"ue.sqlalchemy.{item!r}"

    return render


def _is_on_tags(index: Any) -> bool:
    return any(getattr(part, "name", None) == "ue_tag" for part in index.expressions)


def _is_needless_change_of_type(operation: Any) -> bool:
    """ue_ciphertext takes tagged values too, and a change to the domain would rewrite the table."""
    old, new = operation.existing_type, column_of(operation.modify_type)
    return (new is not None and column_of(old) is not None
            and (new.search is not None or not isinstance(old, Reflected) or old.search is None))


def _is_wanted(operation: Any, tag_indexes: dict[str, bool], awaited: list[str]) -> bool:
    """With each index on tags comes whether the database has it."""
    if isinstance(operation, (ops.CreateIndexOp, ops.DropIndexOp)):
        name = operation.index_name
        # An index of that name on the plain column does go, and comes back in a downgrade.
        is_ours = name in tag_indexes and (tag_indexes[name]
                                           or isinstance(operation, ops.CreateIndexOp))
        return not is_ours and not _OWN_NAMES.match(str(name))
    if isinstance(operation, ops.DropColumnOp):
        return not _OWN_NAMES.match(operation.column_name)
    if isinstance(operation, ops.DropConstraintOp):
        name = operation.constraint_name
        return name not in awaited and not _OWN_NAMES.match(str(name))
    if isinstance(operation, ops.AlterColumnOp) and _is_needless_change_of_type(operation):
        operation.modify_type = None
        return bool(operation.has_changes())
    return True


class _DropTagIndex(ops.DropIndexOp):
    def __init__(self, name: str, table: Any, unique: bool, definition: str,
                 where: str | None) -> None:
        super().__init__(name, table.name, schema=table.schema)
        parts = definition.removesuffix(f" WHERE {where}").partition(" USING btree (")[2]
        options = {"postgresql_where": sa.text(as_text(where))} if where else {}
        self._creation = ops.CreateIndexOp(
            name, table.name, [sa.text(as_text(parts.removesuffix(")")))], schema=table.schema,
            unique=unique, **options)

    def reverse(self) -> Any:
        return self._creation


def _label_checks(table: Any, creations: list[Any], changes: list[Any]) -> Iterator[Any]:
    """A column's own index is new when its label is."""
    new_indexes = {creation.index_name for creation in creations}
    new_columns = {change.column.name for change in changes if isinstance(change, ops.AddColumnOp)}
    for column in table.c:
        sealed = column_of(column.type)
        if (sealed is not None and column.name not in new_columns
                and index_name(table.name, column.name, str(sealed.search)) in new_indexes):
            yield Script(table, check_label(quoted(table.schema, table.name),
                                            quoted_name(column.name), sealed))


def _awaited_indexes(connection: Any, table: Any) -> list[str]:
    """These stand on a column that is still plain, and the swap will carry them over."""
    awaited = awaited_columns(connection, table)
    return [str(index.name) for index in table.indexes
            if _is_on_tags(index) and awaited & {getattr(indexed_by(part), "name", None)
                                                 for part in index.expressions}]


def _kind_of(index: Any) -> tuple[bool, bool]:
    """Whether it is unique, and whether it is partial."""
    return bool(index.unique), index.dialect_options["postgresql"]["where"] is not None


def _compare_tag_indexes(connection: Any, table: Any,
                         awaited: list[str]) -> tuple[dict[str, bool], list[Any], list[Any]]:
    """By name and kind.  Alembic skips an index on an expression, or compares its text."""
    wanted = {index.name: index for index in table.indexes if _is_on_tags(index)}
    found = connection.execute(_TAG_INDEXES, {"name": table.name, "schema": table.schema,
                                              "awaited": awaited}).all()
    present = {name: (unique, where is not None) for name, unique, _, where in found}
    drops = []
    for name, unique, definition, where in found:
        if (_kind_of(wanted[name]) != present[name] if name in wanted
                else name.startswith("ue_tag_")):
            drops.append(_DropTagIndex(name, table, unique, definition, where))
    creations = [ops.CreateIndexOp.from_index(index) for name, index in sorted(wanted.items())
                 if _kind_of(index) != present.get(name)]
    return dict.fromkeys(wanted, False) | dict.fromkeys(present, True), drops, creations


def _revise(context: Any, upgrade: Any, schemas: Any) -> None:
    if context.dialect.name != "postgresql":
        return
    context.opts["render_item"] = _renderer(context.opts.get("render_item"))
    own_tables = set(context.connection.execute(_OWN_TABLES).scalars())
    upgrade.ops[:] = [operation for operation in upgrade.ops
                      if getattr(operation, "table_name", None) not in own_tables]
    new_tables = {(operation.table_name, operation.schema) for operation in upgrade.ops
                  if isinstance(operation, ops.CreateTableOp)}
    for table in context.sorted_tables:
        if not context.run_object_filters(table, table.name, "table", False, None):
            continue
        changes = next((operation for operation in upgrade.ops
                        if isinstance(operation, ops.ModifyTableOps)
                        and (operation.table_name, operation.schema) == (table.name, table.schema)),
                       None)
        if changes is None:
            changes = ops.ModifyTableOps(table.name, [], schema=table.schema)
            upgrade.ops.append(changes)
        awaited = _awaited_indexes(context.connection, table)
        names, drops, creations = _compare_tag_indexes(context.connection, table, awaited)
        wanted = [operation for operation in changes.ops if _is_wanted(operation, names, awaited)]
        changes.ops[:] = drops + wanted + creations
        if (table.name, table.schema) not in new_tables:
            upgrade.ops.extend(_label_checks(table, creations, changes.ops))
            convert_columns(context.connection, table, changes)
        if changes.is_empty():
            upgrade.ops.remove(changes)


def install() -> None:
    """It must come after Alembic's own comparison.  Older versions go by the order alone."""
    _alembic_conversion.install()
    try:
        from alembic.util import DispatchPriority
    except ImportError:
        comparators.dispatch_for("schema")(_revise)
    else:
        comparators.dispatch_for("schema", priority=DispatchPriority.LAST)(_revise)
