"""The column types.  They pass the text form, which suits every driver."""
from __future__ import annotations

import copy
import dataclasses
import functools
from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.sql import operators
from sqlalchemy.sql.base import SchemaEventTarget
from sqlalchemy.sql.elements import BindParameter, ColumnElement, Null
from sqlalchemy.sql.lambdas import PyWrapper

from .. import _forms
from .._column import Column, qualified, refusal
from .._converting import open_selected, plain_value
from .._rows import unframed
from .._unreadable import Unreadable, value_or_unreadable
from ..errors import ArgumentError
from ..objects import Ciphertext
from ..tenants import Keys, Tenants
from ._converting import Undecided, marked_type
from ._lookup import lookup, tag_of
from ._values import FOR_OBJECT, Written, selected

_EQUALITY = operators.eq, operators.ne
_MEMBERSHIP = operators.in_op, operators.not_in_op


def _reading(read: Callable[[Any], Any], column: Column) -> Callable[[Any], Any]:
    def process(stored: Any) -> Any:
        if column.defer_errors and isinstance(stored, str) and stored.startswith(FOR_OBJECT):
            return value_or_unreadable(read, stored[1:])
        return None if stored is None else read(stored)

    return process


def _is_unchanged(new: Any, old: Any) -> bool:
    """So a flush never writes what stands for an unreadable value."""
    return isinstance(new, Unreadable) or not isinstance(old, Unreadable) and new == old


# As a SchemaEventTarget, it is still known to sqlalchemy.ext.mutable once named() has copied it.
class EncryptedBytes(SchemaEventTarget, sa.types.UserDefinedType):
    """None is NULL.  `context` holds for the whole column; `context_column` is the row's id."""

    cache_ok = True
    _form = _forms.BYTES

    class comparator_factory(sa.types.UserDefinedType.Comparator):
        @property
        def tag(self) -> Any:
            """For an index over several columns, or a join."""
            self.type._column.require_label()
            return tag_of(self.expr, self.type.schema)

        def operate(self, op: Any, *others: Any, **options: Any) -> Any:
            other = others[0] if others else None
            if type(other) is PyWrapper:  # A variable in a lambda statement.
                other = sa.type_coerce(other, sa.types.NullType()).typed_expression
            elif hasattr(other, "__clause_element__"):
                other = other.__clause_element__()
            is_null = other is None or isinstance(other, Null)
            if op in (*_EQUALITY, operators.is_, operators.is_not) and is_null:
                return super().operate(op, None)
            is_term = isinstance(other, BindParameter) or not hasattr(other, "_compiler_dispatch")
            if op in (*_EQUALITY, *_MEMBERSHIP) and is_term:
                found = lookup(self.expr, self.type._column, other, op in _MEMBERSHIP)
                return found if op in (operators.eq, operators.in_op) else ~found
            # That is how SQLAlchemy finds a column in a dictionary.  In a statement it is refused.
            if op in _EQUALITY and isinstance(other, ColumnElement):
                return super().operate(op, other)
            return self.reverse_operate(op, other)

        def reverse_operate(self, op: Any, other: Any, **options: Any) -> Any:
            raise refusal(self.type._column.where, "sort it, match it or compute with it")

    def __init__(self, keys: Keys | Tenants | None = None, context: str = "",
                 envelope: bool = False, schema: str | None = None, search: str | None = None,
                 context_column: str | None = None, converting: bool = False,
                 authenticated: bool = False, tenant_column: str | None = None,
                 defer_errors: bool = False) -> None:
        self.keys = keys
        self.context = context
        self.envelope = envelope
        self.schema = schema
        self.search = search
        self.context_column = context_column
        self.converting = converting
        self.authenticated = authenticated
        self.tenant_column = tenant_column
        self.defer_errors = defer_errors
        self._column = Column(self._form, keys, context, envelope, schema, search, context_column,
                              converting=converting, authenticated=authenticated,
                              tenant_column=tenant_column, defer_errors=defer_errors)
        register_for_reflection(schema)

    def __repr__(self) -> str:
        """Alembic writes this into migrations, so it has no keys."""
        names = ("context", "envelope", "schema", "search", "context_column", "scale", "converting",
                 "authenticated", "tenant_column", "defer_errors")
        given = [f"{name}={getattr(self, name)!r}" for name in names
                 if getattr(self, name, None) or name == "scale" and hasattr(self, name)]
        public = next(c for c in type(self).__mro__
                      if c.__module__ == __name__ and c.__name__.startswith("Encrypted"))
        return f"{public.__name__}({', '.join(given)})"

    def __deepcopy__(self, memo: Any) -> EncryptedBytes:
        """Nothing in it changes, and its keys are shared."""
        return copy.copy(self)

    compare_values = staticmethod(_is_unchanged)

    @property
    def python_type(self) -> type:
        return self._form.takes[0]

    def adapt(self, cls: Any, **options: Any) -> Any:
        return copy.copy(self) if cls is type(self) else super().adapt(cls, **options)

    def named(self, where: str) -> EncryptedBytes:
        """A copy whose errors say which column they are about."""
        named = copy.copy(self)
        named._column = dataclasses.replace(self._column, where=where)
        return named

    def get_col_spec(self, **options: Any) -> str:
        is_cast = ("identifier_preparer" in options
                   and not isinstance(options.get("type_expression"), sa.Column))
        return marked_type(self._column) if self.converting and is_cast else self._column.sql_type

    def _prepare(self, value: Any, plain_type: str | None = None) -> Any:
        if getattr(value, "value", value) is sa.JSON.NULL:  # It is an int.
            raise ArgumentError(f"{self._column.where} takes None in place of JSON.NULL")
        if value is not None and plain_type is not None:
            return plain_value(self._column, value, plain_type)
        return None if value is None else self._column.seal(value)

    def bind_processor(self, dialect: Any) -> Callable[[Any], Any]:
        if not self.converting:
            return self._prepare
        return lambda value: Undecided(self._column, functools.partial(self._prepare, value))

    def bind_expression(self, parameter: Any) -> Any:
        return Written(parameter, self._column, False, column_of)

    def literal_processor(self, dialect: Any) -> Callable[[Any], str]:
        self._column.check_takes_literal()
        seal = self.bind_processor(dialect)
        return lambda value: "NULL" if value is None else f"'{seal(value)}'"

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[Any], Any]:
        return _reading(functools.partial(open_selected, self._column), self._column)

    def column_expression(self, expression: Any) -> Any:
        if (self.context_column is None and self.tenant_column is None
                and not (self.converting or self.defer_errors)):
            return expression
        return sa.type_coerce(selected(expression, self._column, column_of), self)


class EncryptedText(EncryptedBytes):
    cache_ok = True
    _form = _forms.TEXT


class EncryptedJSON(EncryptedBytes):
    cache_ok = True
    hashable = False
    _form = _forms.JSON


class EncryptedInteger(EncryptedBytes):
    cache_ok = True
    _form = _forms.INTEGER


class EncryptedDecimal(EncryptedBytes):
    """With a `scale`, it rounds to so many places."""

    cache_ok = True

    def __init__(self, *arguments: Any, scale: int | None = None, **options: Any) -> None:
        self.scale = scale
        self._form = _forms.decimals(scale)
        super().__init__(*arguments, **options)

    @property
    def _static_cache_key(self) -> Any:
        """SQLAlchemy's own leaves out keyword-only arguments."""
        return type(self), self.keys, repr(self)


class EncryptedBoolean(EncryptedBytes):
    cache_ok = True
    _form = _forms.BOOLEAN


class EncryptedDate(EncryptedBytes):
    cache_ok = True
    _form = _forms.DATE


class EncryptedTime(EncryptedBytes):
    cache_ok = True
    _form = _forms.TIME


class EncryptedDateTime(EncryptedBytes):
    cache_ok = True
    _form = _forms.DATETIME


class EncryptedUUID(EncryptedBytes):
    cache_ok = True
    _form = _forms.UUID


class Reflected(EncryptedBytes):
    """A column of which only the type is known.  It takes and gives ciphertexts' text forms."""

    cache_ok = True

    def bind_processor(self, dialect: Any) -> Callable[[Any], str | None]:
        def check(value: Any) -> str | None:
            if value is None:
                return None
            return (value if isinstance(value, Ciphertext) else Ciphertext(value)).to_text()

        return check

    def bind_expression(self, parameter: Any) -> Any:
        return parameter

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[str | None], Any]:
        return lambda stored: stored


def register_for_reflection(schema: str | None) -> None:
    """Off the search path, PostgreSQL gives a type's name with its schema."""
    for name in "ue_ciphertext", "ue_searchable":
        for spelling in name, f"{schema}.{name}", qualified(schema, name):
            postgresql.base.ischema_names.setdefault(spelling, Reflected)


class EncryptedArray(sa.types.TypeDecorator):
    """What ARRAY() of an encrypted type becomes.  Drivers do not know that it is an array."""

    impl = postgresql.ARRAY
    cache_ok = True

    def __init__(self, item_type: Any, as_tuple: bool = False,
                 dimensions: int | None = None) -> None:
        super().__init__(item_type, as_tuple=as_tuple, dimensions=dimensions)
        self.item_type = item_type
        self.as_tuple = as_tuple
        self.dimensions = dimensions

    def coerce_compared_value(self, op: Any, value: Any) -> Any:
        return sa.Integer() if op is operators.getitem else self

    def bind_expression(self, parameter: Any) -> Any:
        sealed = None if isinstance(self.item_type, Reflected) else column_of(self.item_type)
        return parameter if sealed is None else Written(parameter, sealed, True, column_of)

    def column_expression(self, expression: Any) -> Any:
        texts, sealed = postgresql.ARRAY(sa.Text), column_of(self.item_type)
        assert sealed is not None
        return sa.type_coerce(selected(expression, sealed, column_of, texts), self)

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[Any], Any]:
        process, sealed = super().result_processor(dialect, coltype), column_of(self.item_type)
        assert sealed is not None
        return _reading(lambda stored: process(unframed(stored, None)), sealed)

    compare_values = staticmethod(_is_unchanged)


def column_of(type_: Any) -> Column | None:
    """What a type encrypts by, through decorators and arrays; None for any other type."""
    if isinstance(type_, EncryptedBytes):
        return type_._column
    if isinstance(type_, sa.types.TypeDecorator):
        return column_of(type_.impl)
    return column_of(type_.item_type) if isinstance(type_, sa.ARRAY) else None
