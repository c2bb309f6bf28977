"""Equality, as a lookup by tag."""
from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.elements import BindParameter
from sqlalchemy.sql.functions import Function, FunctionElement

from .._column import Column, qualified
from .._converting import plain_lookup_sql, plain_terms
from ..errors import ArgumentError
from ..objects import Tag
from ._converting import Undecided, either, note_places, table_columns


class _TagType(sa.types.UserDefinedType):
    cache_ok = True

    def __init__(self, schema: str | None) -> None:
        self.schema = schema

    def get_col_spec(self, **options: Any) -> str:
        return qualified(self.schema, "ue_tag")

    def bind_processor(self, dialect: Any) -> Callable[[Any], str | None]:
        return lambda value: None if value is None else str(Tag(value))


def tag_of(column: Any, schema: str | None) -> Any:
    return Function("ue_tag", column, packagenames=() if schema is None else (schema,),
                    type_=_TagType(schema))


@dataclass(frozen=True)
class Pinned:
    """A lookup's parameter, with the tenants that its statement is confined to."""

    value: Any = field(repr=False)
    tenants: list[str]


class Terms(sa.types.UserDefinedType):
    """A parameter that turns into tags when it is sent, so that statements can be kept."""

    cache_ok = True

    def __init__(self, column: Column, several: bool, declared: Any) -> None:
        self.column = column
        self.several = several
        self.declared = declared

    def listed(self, value: Any) -> list[Any]:
        if self.several and isinstance(value, (str, bytes)):
            raise ArgumentError("in_() takes a list of values")
        return list(value) if self.several else [value]

    def decorated(self, terms: list[Any], dialect: Any) -> list[Any]:
        """A term goes through the column's decorators, as its values did."""
        type_ = self.declared
        while isinstance(type_, sa.types.TypeDecorator):
            if type(type_).process_bind_param is not sa.types.TypeDecorator.process_bind_param:
                terms = [type_.process_bind_param(term, dialect) for term in terms]
            type_ = type_.impl
        return terms

    def argument(self, value: Any, dialect: Any, plain_type: str | None = None) -> str:
        tenants = None
        if isinstance(value, Pinned):
            value, tenants = value.value, value.tenants
        terms = self.decorated(self.listed(value), dialect)
        if plain_type is not None:
            return plain_terms(self.column, terms, plain_type)
        return self.column.lookup_argument(terms, tenants)

    def bind_processor(self, dialect: Any) -> Callable[[Any], Any]:
        if not self.column.converting:
            return lambda value: self.argument(value, dialect)
        return lambda value: Undecided(
            self.column, functools.partial(self.argument, value, dialect))

    def literal_processor(self, dialect: Any) -> Callable[[Any], str]:
        self.column.check_takes_literal()
        process, quote = self.bind_processor(dialect), sa.Text().literal_processor(dialect)
        return lambda value: str(quote(process(value)))


class ConflictTarget(FunctionElement):
    """For ON CONFLICT: a converting column's tag, or the column while it is plain."""

    name = "ue_target"
    inherit_cache = True


class Lookup(FunctionElement):
    __visit_name__ = "ue_lookup"
    name = "ue_lookup"
    type = sa.Boolean()
    inherit_cache = True

    def self_group(self, against: Any = None) -> Lookup:
        """Version 1.4 would wrap it within an AND, and then could not evaluate it."""
        return self


def lookup(expression: Any, column: Column, other: Any, several: bool) -> Lookup:
    column.require_label()
    terms = Terms(column, several, expression.type)
    if isinstance(other, BindParameter):
        parameter = sa.type_coerce(other, terms).typed_expression
        parameter.expanding = False
    else:
        parameter = sa.bindparam(None, terms.listed(other) if several else other, type_=terms)
    return Lookup(expression, parameter)


def compile_lookup(element: Lookup, compiler: Any, **options: Any) -> str:
    expression, parameter = element.clauses
    percent = "%%" if compiler.dialect.paramstyle in ("format", "pyformat") else "%"
    sealed = parameter.type.column
    column, terms = compiler.process(expression, **options), compiler.process(parameter, **options)
    if not sealed.converting:
        return str(sealed.lookup_sql(column, terms, percent))

    def piece(index: int) -> str:
        return either(compiler, sealed, sealed.lookup_sql("\0", "\0", percent).split("\0")[index],
                      lambda kind: plain_lookup_sql("\0", "\0", kind).split("\0")[index])

    note_places(compiler, sealed, table_columns(expression))
    return f"{piece(0)}{column}{piece(1)}{terms}{piece(2)}"


def _compile_target(element: ConflictTarget, compiler: Any, **options: Any) -> str:
    column, = element.clauses
    note_places(compiler, element.sealed, table_columns(column))
    tag = either(compiler, element.sealed, qualified(element.sealed.schema, "ue_tag"), lambda _: "")
    return f"({tag}({compiler.process(column, **options)}))"


def conflict_target(column: Any, sealed: Column) -> Any:
    sealed.require_label()
    if not sealed.converting:
        return tag_of(column, sealed.schema)
    target = ConflictTarget(column)
    target.sealed = sealed
    return target


def _evaluate(evaluator: Any, element: Lookup) -> Callable[[Any], bool | None]:
    """Whether an object in the session is among the rows of an UPDATE or DELETE."""
    expression, parameter = element.clauses
    value_of, terms, dialect = evaluator.process(expression), parameter.type, postgresql.dialect()

    def fingerprint(term: Any) -> Any:
        return terms.column.fingerprint(*terms.decorated([term], dialect))

    wanted = set(map(fingerprint, terms.listed(parameter.effective_value)))

    def matches(instance: Any) -> bool | None:
        value = value_of(instance)
        return None if value is None else fingerprint(value) in wanted

    return matches


compiles(ConflictTarget)(_compile_target)
# Version 2 asks the database where it cannot evaluate a condition.
if sa.__version__.startswith("1."):
    from sqlalchemy.orm.evaluator import EvaluatorCompiler

    EvaluatorCompiler.visit_ue_lookup = _evaluate
