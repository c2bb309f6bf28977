"""Which tenants a lookup is confined to.  The statement says where, and each execution which."""
from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import elements, operators, selectable
from sqlalchemy.sql.lambdas import LambdaElement

from .._column import Column
from ..errors import ArgumentError
from ._lookup import Lookup, Pinned, compile_lookup
from ._schema import text_of_id
from ._values import tenant_beside


def name_of(tenant: Any, value: Any) -> str:
    """As the database prints it.  NULL is empty."""
    try:
        return "" if value is None else text_of_id(tenant)(value)
    except (TypeError, ValueError):
        pass
    raise ArgumentError(f"the tenant_column {tenant.name} must be an integer, a UUID or text, and"
                        " have a value of that type")


def _resolved(element: Any) -> Any:
    return element._resolved if isinstance(element, LambdaElement) else element


def _is_and(element: Any) -> bool:
    return isinstance(element, elements.BooleanClauseList) and element.operator is operators.and_


def conjuncts(conditions: Iterable[Any]) -> Iterator[Any]:
    for condition in map(_resolved, conditions):
        if isinstance(condition, elements.Grouping):
            yield from conjuncts([condition.element])
        elif _is_and(condition):
            yield from conjuncts(condition.clauses)
        else:
            yield condition


def compared(conditions: Iterable[Any], operator: Any) -> Iterator[tuple[Any, Any]]:
    """The columns that every row must match with a parameter, and those parameters."""
    for condition in conjuncts(conditions):
        if isinstance(condition, elements.BinaryExpression) and condition.operator is operator:
            sides = condition.left, condition.right
            for column, parameter in sides, sides[::-1]:
                if (isinstance(column, elements.ColumnClause)
                        and isinstance(parameter, elements.BindParameter)
                        and (not isinstance(parameter.type, sa.types.TypeDecorator)
                             or isinstance(column.type, type(parameter.type)))):
                    yield column, parameter


def _surroundings(element: Any, sought: Any, conditions: list[Any]) -> Iterator[list[Any]]:
    """For each place of `sought`, the conditions without which its result changes nothing."""
    if element is sought:
        yield conditions
    for child in map(_resolved, element.get_children()):
        if not isinstance(child, (selectable.SelectBase, selectable.TableClause)):
            yield from _surroundings(child, sought, conditions + [child] * _is_and(child))


def _pins(lookup: Any, tenant: Any, compiler: Any) -> list[Any]:
    """One for each place of the lookup, or None.  Aliases get copied, so their names decide."""
    statement = compiler.stack[-1]["selectable"] if compiler.stack else lookup
    where, name = list(getattr(statement, "_where_criteria", ())), compiler.process(tenant)
    return [next((parameter for operator in (operators.eq, operators.in_op)
                  for column, parameter in compared(conditions, operator)
                  if compiler.process(column) == name), None)
            for conditions in list(_surroundings(statement, lookup, where)) or [where]]


def _pinning(compiled: Any, construct: Callable[..., dict[str, Any]]) -> Any:
    """A type sees one parameter at a time.  Here all of one execution's are together."""
    def construct_params(*arguments: Any, **options: Any) -> dict[str, Any]:
        values = construct(*arguments, **options)
        names = {parameter.key: name if name in values else compiled.escaped_bind_names[name]
                 for parameter, name in compiled.bind_names.items()}
        for key, pins in compiled._ue_pins.items():
            tenants: list[str] = []
            for pin, tenant in pins:
                given = values[names[pin.key]]
                listed = (given or ()) if pin.expanding else [given]
                tenants += [name_of(tenant, one) for one in listed if one is not None]
            values[names[key]] = Pinned(values[names[key]], tenants)
        return values

    return construct_params


def _note_pins(lookup: Any, sealed: Column, compiler: Any) -> None:
    expression, terms = lookup.clauses
    tenant = tenant_beside(expression, sealed)
    pins = _pins(lookup, tenant, compiler)
    if any(pin is None for pin in pins):
        raise sealed.unpinned_lookup()
    if not hasattr(compiler, "_ue_pins"):
        compiler._ue_pins = {}
        compiler.construct_params = _pinning(compiler, compiler.construct_params)
    compiler._ue_pins.setdefault(terms.key, []).extend((pin, tenant) for pin in pins)


def _compile(lookup: Any, compiler: Any, **options: Any) -> str:
    """str() of a statement compiles for no dialect, and runs nothing."""
    sealed = list(lookup.clauses)[1].type.column
    if sealed.tenant_column is not None and compiler.dialect.name == "postgresql":
        _note_pins(lookup, sealed, compiler)
    return compile_lookup(lookup, compiler, **options)


def install() -> None:
    compiles(Lookup)(_compile)
