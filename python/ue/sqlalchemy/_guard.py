"""Refusing a statement that would mean nothing, or would send a plaintext, before it is sent.

An encrypted column may appear only where this file says so.  Each compiled statement is checked
once.  SQL that is written as text cannot be.
"""
from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.sql import elements, operators, selectable, visitors
from sqlalchemy.sql.dml import Insert, ValuesBase
from sqlalchemy.sql.functions import FunctionElement

from .._column import Column, refusal
from ..errors import ArgumentError
from ._converting import note_places, table_columns
from ._lookup import Lookup, Terms
from ._tenants import check_nested, check_tuple
from ._types import column_of
from ._writes import assignments, key_of

# They leave a ciphertext what it is.
_WRAPPERS = (elements.Label, elements.Grouping, elements.Cast, elements.TypeCoerce,
             elements._label_reference)
_UNION_ALL = sa.union_all().keyword


def _unwrapped(element: Any) -> Any:
    while isinstance(element, _WRAPPERS) and not isinstance(element, selectable.ScalarSelect):
        is_cast = isinstance(element, (elements.Cast, elements.TypeCoerce))
        element = element.clause if is_cast else element.element
    return element


def _sealed(element: Any) -> Column | None:
    if not isinstance(element, elements.ColumnElement):
        return None
    return column_of(element.type) or column_of(getattr(_unwrapped(element), "type", None))


def _first_sealed(candidates: Iterable[Any]) -> Column | None:
    return next(filter(None, map(_sealed, candidates)), None)


def _operands(element: Any) -> Iterator[Any]:
    for child in element.get_children():
        inner = child.element if type(child) is elements.Grouping else child
        if type(inner) is elements.ClauseList:
            yield from _operands(inner)
        else:
            yield child


def _is_ours(element: Any) -> bool:
    return isinstance(element, FunctionElement) and getattr(element, "name", "").startswith("ue_")


def _choices(element: Any) -> list[Any] | None:
    """What a CASE or a COALESCE can give."""
    if isinstance(element, elements.Case) and element.value is None:
        return [result for _, result in element.whens] + [element.else_]
    if isinstance(element, FunctionElement) and getattr(element, "name", "") == "coalesce":
        return list(element.clauses)
    return None


def _fits(value: Any, column: Column) -> bool:
    """Whether the value is encrypted as the column's are, or will be on its way."""
    inner = _unwrapped(value)
    if isinstance(value, elements.TypeCoerce) and isinstance(inner, elements.BindParameter):
        inner = value.typed_expression
    if not isinstance(inner, elements.ClauseElement) or isinstance(inner, elements.Null):
        return True
    is_raw = isinstance(inner, elements.TextClause) or getattr(inner, "is_literal", False)
    if is_raw or _is_ours(inner):
        return True
    choices = _choices(inner)
    if choices is not None:
        return all(_fits(choice, column) for choice in choices)
    source = column_of(getattr(inner, "type", None))
    return source is not None and (column.keys is None or column.takes_values_of(source))


def _may_take(parent: Any, column: Column) -> bool:
    if isinstance(parent, (*_WRAPPERS, Lookup)) or _is_ours(parent):
        return True
    if isinstance(parent, elements.BinaryExpression):
        return (parent.operator is operators.getitem
                or parent.operator in (operators.is_, operators.is_not)
                and isinstance(parent.right, elements.Null))
    if _choices(parent) is not None:
        return _fits(parent, column)
    return isinstance(parent, FunctionElement) and getattr(parent, "name", "") == "count"


def _check_expression(element: Any, operands: list[Any]) -> None:
    column = _first_sealed(operands)
    if column is not None and not _may_take(element, column):
        raise refusal(column.where, "sort it, compare it or compute with it")
    made = column_of(element.type) if isinstance(element, elements.Cast) else None
    if made is not None and not _fits(element.clause, made):
        raise refusal(made.where, "cast a plaintext to it")


def _check_grouped(columns: Iterable[Any], use: str) -> None:
    """Beside its row's key, a ciphertext changes nothing."""
    inner = [_unwrapped(column) for column in columns]
    keyed = [column.table for column in inner if getattr(column, "primary_key", False)]
    loose = _first_sealed(c for c in inner if getattr(c, "table", None) not in keyed)
    if loose is not None:
        raise refusal(loose.where, use)


def _with_names_resolved(select: Any, clauses: Iterable[Any]) -> Iterator[Any]:
    for clause in clauses:
        yield clause
        for part in visitors.iterate(clause):
            if isinstance(part, elements._textual_label_reference):
                sources = [select.selected_columns, *(
                    source.c for source in getattr(select, "get_final_froms", list)())]
                yield next((c for columns in sources for c in columns
                            if getattr(c, "name", None) == part.element), None)


def _check_select(select: Any) -> None:
    ordered = _first_sealed(_with_names_resolved(
        select, [*select._order_by_clauses, *getattr(select, "_distinct_on", ())]))
    if ordered is not None:
        raise refusal(ordered.where, "sort by it")
    _check_grouped(_with_names_resolved(select, select._group_by_clauses), "group by it")
    if isinstance(select, selectable.CompoundSelect):
        for stacked in zip(*(part.selected_columns for part in select.selects)):
            column = _first_sealed(stacked)
            if column is not None and not all(_fits(other, column) for other in stacked):
                raise refusal(column.where, "combine it with a column of another kind")
        for part in () if select.keyword is _UNION_ALL else select.selects:
            _check_grouped(part.selected_columns, "tell its duplicates")
    elif select._distinct and not select._distinct_on:
        _check_grouped(select.selected_columns, "tell its duplicates")


def _reads_a_namesake(value: Any, table: Any) -> bool:
    """A table of the same name, in another schema, has other rows."""
    return isinstance(value, elements.ClauseElement) and any(
        isinstance(part, elements.ColumnClause) and _sealed(part)
        and part.table.name == table.name and part.table.schema != table.schema
        for part in visitors.iterate(value))


def _check_assignment(table: Any, key: Any, value: Any, is_same_row: bool) -> None:
    if isinstance(key, elements.Tuple):
        check_tuple(table, key)
    target = key if isinstance(key, elements.BinaryExpression) else table.c.get(key_of(key))
    column = None if target is None else column_of(target.type)
    if column is None:
        source = _sealed(value)
        if source is not None and target is not None:
            raise refusal(source.where, "decrypt it into another column")
        return
    if isinstance(value, elements.BindParameter) and isinstance(value.type, sa.types.NullType):
        return
    if not _fits(value, column):
        raise ArgumentError(f"{column.where} is encrypted, so it takes a Python value, or a column"
                            " that is encrypted in the same way, and no other SQL expression")
    copied = isinstance(value, elements.ClauseElement) and any(
        isinstance(part, selectable.ScalarSelect) and _sealed(part)
        or isinstance(part, elements.ColumnClause) and _sealed(part)
        and not (is_same_row and part.table.name in (table.name, "excluded"))
        for part in visitors.iterate(value))
    copied = copied or isinstance(value, selectable.ScalarSelect)
    if column.tenant_column is not None and (copied or _reads_a_namesake(value, table)):
        raise ArgumentError(f"{column.where} is under its tenant's key, so it cannot come from"
                            " another row: copy the values in Python")
    if column.context_column is not None and copied:
        raise ArgumentError(f"{column.where} is bound to its row, so it cannot come from another:"
                            f" an upsert must have {column.context_column} in index_elements")


def _note_computed(table: Any, key: Any, value: Any, compiled: Any) -> None:
    """A parameter brings its own check that the column is encrypted, and an expression does not."""
    target = None if isinstance(key, elements.BinaryExpression) else table.c.get(key_of(key))
    column = None if target is None else column_of(target.type)
    if (column is not None and column.keys is not None and isinstance(value, elements.ClauseElement)
            and not isinstance(value, (elements.BindParameter, elements.Null))):
        if column.converting and not _sealed(value):
            raise ArgumentError(f"{column.where} is converting, so it takes no SQL expression")
        note_places(compiled, column, table_columns(target))


def _check_write(statement: Any, compiled: Any) -> list[Any]:
    """Returns the expressions that get_children() may leave out."""
    table, pairs = statement.table, assignments(statement)
    for rows in statement._multi_values:
        for row in rows:
            pairs += row.items() if isinstance(row, dict) else zip(table.c, row)
    if isinstance(statement, Insert) and statement.select is not None:
        pairs += zip(statement._select_names, statement.select.selected_columns)
    for key, value in pairs:
        _check_assignment(table, key, value, not isinstance(statement, Insert))
        _note_computed(table, key, value, compiled)
    found = [value for _, value in pairs] + _check_upsert(table, statement._post_values_clause)
    return [value for value in found if isinstance(value, elements.ClauseElement)]


def _check_upsert(table: Any, clause: Any) -> list[Any]:
    changes = {key_of(key): value
               for key, value in dict(getattr(clause, "update_values_to_set", ())).items()}
    targets = {key_of(target) for target in getattr(clause, "inferred_target_elements", None) or ()}
    for column in table.c:
        id_key = getattr(column.type, "context_column", None)
        if id_key in changes and not (id_key in targets
                                      and getattr(changes[id_key], "key", None) == id_key):
            raise ArgumentError(f"{table.name}.{column.name} is bound to {id_key}, which an upsert"
                                " must not change")
        if column.key in changes:
            _check_assignment(table, column.key, changes[column.key],
                              id_key is None or id_key in targets)
    return [*changes.values(), getattr(clause, "update_whereclause", None)]


def _check_declared(columns: Iterable[Any], dialect: Any) -> None:
    for column in columns:
        if column_of(column.type) is None and column_of(column.type.dialect_impl(dialect)):
            raise ArgumentError(f"{column} is encrypted only as a variant for this dialect, where"
                                " it cannot be checked or searched: declare the encrypted type")


def _check_parameters(compiled: Any) -> None:
    """SQLAlchemy prepares a named parameter once, for one of the places where it stands."""
    uses: dict[str, list[Any]] = {}
    for parameter, name in compiled.bind_names.items():
        uses.setdefault(name, []).append(parameter.type)
    for name, (first, *others) in uses.items():
        for other in others:
            one, another = (type_.column if isinstance(type_, Terms) else column_of(type_)
                            for type_ in (first, other))
            if (one or another) and not (one and another and one.takes_values_of(another)
                                         and type(first) is type(other)):
                raise ArgumentError(f"the parameter {name} is encrypted, or turned into tags, for"
                                    " one of its uses: give each its own bindparam()")


def _check(statement: Any, compiled: Any) -> None:
    dialect = compiled.dialect
    # What has been seen is kept, so that its id is not used again.
    waiting, seen = [statement], {}
    while waiting:
        element = waiting.pop()
        if id(element) in seen or isinstance(element, selectable.TableClause):
            continue
        seen[id(element)] = element
        operands = list(_operands(element))
        if isinstance(element, (selectable.Select, selectable.CompoundSelect)):
            _check_select(element)
        elif isinstance(element, ValuesBase):
            _check_declared(element.table.c, dialect)
            if not (element is statement and isinstance(compiled.statement, ValuesBase)):
                check_nested(element, compiled.column_keys or ())
            operands += _check_write(element, compiled)
        elif isinstance(element, elements.ColumnClause):
            _check_declared([element], dialect)
        elif isinstance(element, elements.ColumnElement):
            _check_expression(element, operands)
        waiting += operands


def _before_cursor_execute(connection: Any, cursor: Any, sql: str, parameters: Any, context: Any,
                           is_many: bool) -> None:
    compiled = getattr(context, "compiled", None)
    if (compiled is None or context.isddl or connection.dialect.name != "postgresql"
            or getattr(compiled, "_ue_is_checked", False)):
        return
    _check_parameters(compiled)
    _check(compiled.statement, compiled)
    # What the ORM has made of it, with the orderings of relationships.
    made = getattr(compiled.compile_state, "statement", None)
    if made is not None and made is not compiled.statement:
        _check(made, compiled)
    compiled._ue_is_checked = True


def _hide_plaintexts(context: Any) -> None:
    """Before a statement is under way, its parameters have not been encrypted yet."""
    error = context.sqlalchemy_exception
    if error is not None and context.execution_context is None:
        error.hide_parameters = True
        error.params = None


def install() -> None:
    sa.event.listen(sa.engine.Engine, "before_cursor_execute", _before_cursor_execute)
    sa.event.listen(sa.engine.Engine, "handle_error", _hide_plaintexts)
