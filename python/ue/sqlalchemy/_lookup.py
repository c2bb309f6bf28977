"""Equality, as a lookup by tag."""
from __future__ import annotations

from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.elements import BindParameter
from sqlalchemy.sql.functions import Function, FunctionElement

from .._column import Column, qualified
from ..errors import ArgumentError
from ..objects import Tag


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


class Terms(sa.types.UserDefinedType):
    """A parameter that turns into tags when it is sent, so that statements can be kept."""

    cache_ok = True

    def __init__(self, column: Column, several: bool) -> None:
        self.column = column
        self.several = several

    def listed(self, value: Any) -> list[Any]:
        if self.several and isinstance(value, (str, bytes)):
            raise ArgumentError("in_() takes a list of values")
        return list(value) if self.several else [value]

    def bind_processor(self, dialect: Any) -> Callable[[Any], str]:
        return lambda value: self.column.lookup_argument(self.listed(value))

    def literal_processor(self, dialect: Any) -> Callable[[Any], str]:
        process, quote = self.bind_processor(dialect), sa.Text().literal_processor(dialect)
        return lambda value: str(quote(process(value)))


class Lookup(FunctionElement):
    __visit_name__ = "ue_lookup"
    name = "ue_lookup"
    type = sa.Boolean()
    inherit_cache = True


def lookup(expression: Any, column: Column, other: Any, several: bool) -> Lookup:
    column.require_label()
    terms = Terms(column, several)
    if isinstance(other, BindParameter):
        parameter = sa.type_coerce(other, terms).typed_expression
        parameter.expanding = False
    else:
        parameter = sa.bindparam(None, terms.listed(other) if several else other, type_=terms)
    return Lookup(expression, parameter)


def _compile(element: Lookup, compiler: Any, **options: Any) -> str:
    expression, parameter = element.clauses
    percent = "%%" if compiler.dialect.paramstyle in ("format", "pyformat") else "%"
    return str(parameter.type.column.lookup_sql(compiler.process(expression, **options),
                                                compiler.process(parameter, **options), percent))


def _evaluate(evaluator: Any, element: Lookup) -> Callable[[Any], bool | None]:
    """Whether an object in the session is among the rows of an UPDATE or DELETE."""
    expression, parameter = element.clauses
    value_of, column = evaluator.process(expression), parameter.type.column
    wanted = {column.lookup_argument([term])
              for term in parameter.type.listed(parameter.effective_value)}

    def matches(instance: Any) -> bool | None:
        value = value_of(instance)
        return None if value is None else column.lookup_argument([value]) in wanted

    return matches


compiles(Lookup)(_compile)
# Version 2 asks the database where it cannot evaluate a condition.
if sa.__version__.startswith("1."):
    from sqlalchemy.orm.evaluator import EvaluatorCompiler

    EvaluatorCompiler.visit_ue_lookup = _evaluate
