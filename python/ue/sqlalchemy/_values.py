"""The SQL around a value that is written or read."""
from __future__ import annotations

from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import operators
from sqlalchemy.sql.dml import UpdateBase, ValuesBase
from sqlalchemy.sql.elements import BinaryExpression, Label
from sqlalchemy.sql.functions import FunctionElement

from .._column import Column, as_type_of
from .._converting import selection
from .._rows import framed
from ..errors import ArgumentError
from ._converting import note_places, table_columns

# Before a selected value, it says that the value goes into an object's attribute.
FOR_OBJECT = "*"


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


class _Framed(FunctionElement):
    """A column, what is selected for it, and its row's tenant if it needs that."""

    inherit_cache = True
    may_defer = False
    sealed_by: Any = None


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


def _stays_in_database(compiler: Any) -> bool:
    """Version 1.4 also asks for the selected form of a RETURNING in a CTE."""
    return len(compiler.stack) > 1 and isinstance(compiler.stack[-1]["selectable"], UpdateBase)


def _compile_selected(element: _Selected, compiler: Any, **options: Any) -> str:
    """Each use is compiled by itself, since positional parameters are counted."""
    options["within_columns_clause"] = False
    operands = list(element.clauses)
    if _stays_in_database(compiler):
        return str(compiler.process(operands[0], **options))
    first, *rest = selection("\0" "0", "\0" "1" if len(operands) > 1 else None).split("\0")
    return first + "".join(compiler.process(operands[int(part[0])], **options) + part[1:]
                           for part in rest)


def _loads_objects(compiler: Any, element: _Framed) -> bool:
    """Whether the ORM reads the encrypted columns for objects, and none for the caller."""
    def names_one(entity: Any) -> bool:
        if hasattr(entity, "bundle"):  # selectinload() makes one of the parents' keys.
            return any(map(names_one, entity._entities))
        return hasattr(entity, "column") and element.sealed_by(entity.column.type) is not None

    # from_statement(), which also loads a subclass's columns, has its entities in the first.
    for state in compiler.compile_state, compiler.stack[0].get("compile_state"):
        entities = getattr(getattr(state, "from_statement_ctx", None) or state, "_entities", None)
        if entities:
            return not any(map(names_one, entities))
    return False


def _compile_framed(element: _Framed, compiler: Any, **options: Any) -> str:
    options["within_columns_clause"] = False
    if _stays_in_database(compiler):
        return str(compiler.process(list(element.clauses)[0], **options))
    value, *tenant = (compiler.process(part, **options) for part in list(element.clauses)[1:])
    sql = framed(value, tenant[0] if tenant else None)
    is_for_object = element.may_defer and _loads_objects(compiler, element)
    return f"('{FOR_OBJECT}' || {sql})" if is_for_object else sql


compiles(_Framed)(_compile_framed)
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


def tenant_in(table: Any, sealed: Column) -> Any:
    tenant = table.c.get(sealed.tenant_column)
    if tenant is None:
        raise ArgumentError(f"{sealed.where}: its table has no column {sealed.tenant_column}")
    return tenant


def _sources(column: Any) -> set[Any]:
    return {getattr(proxied, "table", None) for proxied in column.proxy_set} - {None}


def tenant_beside(expression: Any, sealed: Column) -> Any:
    """A subquery that joins a table with itself may have the tenant of another row."""
    while isinstance(expression, BinaryExpression) and expression.operator is operators.getitem:
        expression = expression.left
    table, origins = getattr(expression, "table", None), table_columns(expression)
    if table is not None and origins:
        tenants = {tenant_in(origin.table, sealed) for origin in origins}
        for column in table.c:
            if set(table_columns(column)) == tenants and _sources(column) == _sources(expression):
                return column
    raise ArgumentError(f"{sealed.where} needs its row's tenant, so it can only be used as it is,"
                        f" from something that has {sealed.tenant_column} too")


def selected(expression: Any, column: Column, sealed_by: Callable[[Any], Column | None],
             as_text: Any = sa.Text) -> Any:
    """A value comes with what it needs of its own row: the id, the tenant."""
    while isinstance(expression, Label):
        expression = expression.element
    row_id = [] if column.context_column is None else [_row_id(expression, column)]
    value = _Selected(expression, *row_id) if column.converting else sa.cast(expression, as_text)
    if row_id and not column.converting:
        value = value + sa.literal_column("' '") + sa.cast(row_id[0], sa.Text)
    if column.tenant_column is None and not column.defer_errors:
        return value
    tenant = [] if column.tenant_column is None else [tenant_beside(expression, column)]
    frame = _Framed(expression, value, *tenant)
    frame.may_defer, frame.sealed_by = column.defer_errors, sealed_by
    return frame
