"""What happens when an encrypted column joins a table: its name, its index, and refusals."""
from __future__ import annotations

import uuid
from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.sql import visitors

from .._column import index_name, refusal
from ..errors import ArgumentError
from ._lookup import Lookup, tag_of
from ._types import EncryptedArray, EncryptedBytes, Reflected, column_of, register_for_reflection

_UUID_TYPES = postgresql.UUID, getattr(sa, "Uuid", postgresql.UUID)


def text_of_id(column: Any) -> Callable[[Any], str]:
    """Gives what the database will: an id that is spelt otherwise would lose the value."""
    if isinstance(column.type, sa.Integer):
        return lambda value: str(int(str(value)))
    if isinstance(column.type, _UUID_TYPES) and getattr(column.type, "native_uuid", True):
        return lambda value: str(uuid.UUID(str(value)))
    if type(column.type) in (sa.String, sa.Text, sa.Unicode, sa.UnicodeText, sa.VARCHAR, sa.TEXT):
        return lambda value: "".join([value])  # Nothing but a str passes.
    raise ArgumentError(f"context_column {column.name} must be an integer, a UUID or text")


def _before_column(column: Any, table: Any) -> None:
    if column_of(column.type) is None or not isinstance(table, sa.Table):
        return
    where = f"{table.name}.{column.name}"
    if isinstance(column.type, EncryptedBytes):
        column.type = column.type.named(where)
    elif isinstance(column.type, sa.ARRAY):
        array, item = column.type, column.type.item_type
        if item.search or item.context_column or item.converting:
            raise ArgumentError(f"{where}: an array takes neither search nor context_column, nor"
                                " converting")
        named = item.named(where) if isinstance(item, EncryptedBytes) else item
        column.type = EncryptedArray(named, array.as_tuple, array.dimensions)
    elif getattr(column_of(column.type), "context_column", None):
        raise ArgumentError(f"{where}: context_column does not work under a TypeDecorator")
    sealed = column_of(column.type)
    if sealed is None or sealed.keys is None:
        return
    if column.primary_key or column.foreign_keys:
        raise refusal(where, "use it as a key")
    if isinstance(getattr(column.server_default, "arg", None), str):
        raise refusal(where, "keep a default for it: give default= in place of server_default=")
    if any(getattr(made, "is_clause_element", False) for made in (column.default, column.onupdate)):
        raise refusal(where, "compute a default for it: give a Python value or function")
    if (column.unique or column.index) and sealed.search is None:
        raise refusal(where, "index it: give it a label, with search=")
    column.info["ue_unique"] = bool(column.unique or column.info.get("ue_unique"))
    column.unique = column.index = None


def _after_column(column: Any, table: Any) -> None:
    """A migration has no keys, and spells its indexes out."""
    sealed = column_of(column.type)
    if sealed is None or sealed.keys is None or not isinstance(table, sa.Table):
        return
    name = index_name(table.name, column.name, str(sealed.search))
    if sealed.search is not None and all(index.name != name for index in table.indexes):
        sa.Index(name, tag_of(column, sealed.schema), unique=column.info["ue_unique"],
                 _column_flag=True)


def _after_index(index: Any, table: Any) -> None:
    for part in getattr(index, "expressions", index.columns):
        sealed = column_of(getattr(part, "type", None))
        if sealed is not None and sealed.keys is not None:
            raise refusal(sealed.where, "index it: put its .tag into an Index()")
    where = index.dialect_options["postgresql"].get("where")
    for node in visitors.iterate(where) if isinstance(where, sa.sql.ClauseElement) else ():
        if isinstance(node, Lookup):
            _, terms = node.clauses
            raise refusal(terms.type.column.where, "compare it in an index's condition")


def _on_reflect(inspector: Any, table: Any, column: dict[str, Any]) -> None:
    if getattr(column["type"], "name", None) == "ue_searchable":
        column["type"] = Reflected(search="unknown")


def install() -> None:
    register_for_reflection(None)
    sa.event.listen(sa.Column, "before_parent_attach", _before_column)
    sa.event.listen(sa.Column, "after_parent_attach", _after_column)
    sa.event.listen(sa.Index, "after_parent_attach", _after_index)
    sa.event.listen(sa.UniqueConstraint, "after_parent_attach", _after_index)
    sa.event.listen(sa.Table, "column_reflect", _on_reflect)
