"""The SQL around a value that is written or read."""
from __future__ import annotations

from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.dml import UpdateBase, ValuesBase
from sqlalchemy.sql.elements import Label
from sqlalchemy.sql.functions import FunctionElement

from .._column import Column, as_type_of
from .._converting import selection
from ..errors import ArgumentError
from ._converting import note_places, table_columns


class Written(FunctionElement):
    """A parameter.  It is made while compiling, so no cache key has it."""

    inherit_cache = True

    def __init__(self, parameter: Any, sealed: Column, is_array: bool,
                 sealed_by: Callable[[Any], Column | None]) -> None:
        super().__init__(parameter)
        self.sealed = sealed
        self.is_array = is_array
        self.sealed_by = sealed_by


class _Selected(FunctionElement):
    """A converting column, and its row's id if it is bound to that."""

    inherit_cache = True


def _targets(element: Written, compiler: Any) -> list[Any]:
    """A type does not know its column, but the statement that is being compiled does."""
    candidates = [(column, element.sealed_by(column.type)) for entry in compiler.stack
                  if isinstance(entry["selectable"], ValuesBase)
                  for column in entry["selectable"].table.c]
    found = [column for column, sealed in candidates if sealed == element.sealed] or [
        column for column, other in candidates if other and other.takes_values_of(element.sealed)]
    return [base for column in found for base in table_columns(column)
            if hasattr(base.type, "item_type") == element.is_array]


def _compile_written(element: Written, compiler: Any, **options: Any) -> str:
    parameter, = element.clauses
    sql, preparer = str(compiler.process(parameter, **options)), compiler.preparer
    sealed, targets = element.sealed, _targets(element, compiler)
    if sealed.converting:
        note_places(compiler, sealed, targets)
    for target in targets:
        schema = preparer.schema_for_object(target.table)
        table = preparer.quote_identifier(target.table.name)
        place = (f"{preparer.quote_schema(schema)}.{table}" if schema else table,
                 preparer.quote(target.name))
        sql = (as_type_of(sql, *place) if sealed.converting
               else sealed.checked_value(sql, *place, element.is_array))
    return sql


def _compile_selected(element: _Selected, compiler: Any, **options: Any) -> str:
    """Each use is compiled by itself, since positional parameters are counted."""
    options["within_columns_clause"] = False
    operands = list(element.clauses)
    # Version 1.4 also asks this of a RETURNING in a CTE, whose values stay in the database.
    if len(compiler.stack) > 1 and isinstance(compiler.stack[-1]["selectable"], UpdateBase):
        return str(compiler.process(operands[0], **options))
    first, *rest = selection("\0" "0", "\0" "1" if len(operands) > 1 else None).split("\0")
    return first + "".join(compiler.process(operands[int(part[0])], **options) + part[1:]
                           for part in rest)


compiles(Written)(_compile_written)
compiles(_Selected)(_compile_selected)


def _row_id(expression: Any, column: Column) -> Any:
    origins = [c.table.c[column.context_column] for c in expression.base_columns
               if isinstance(c, sa.Column)]
    table = getattr(expression, "table", None)
    row_id = table.corresponding_column(origins[0]) if origins and table is not None else None
    if row_id is None:
        raise ArgumentError(f"{column.where} is bound to its row, so it can only be selected as it"
                            f" is, from something that has {column.context_column} too")
    return row_id


def selected(expression: Any, column: Column) -> Any:
    """A value that is bound to its row comes with the id from the same row."""
    while isinstance(expression, Label):
        expression = expression.element
    row_id = [] if column.context_column is None else [_row_id(expression, column)]
    if column.converting:
        return _Selected(expression, *row_id)
    return sa.cast(expression, sa.Text) + sa.literal_column("' '") + sa.cast(row_id[0], sa.Text)
