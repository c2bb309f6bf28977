"""exact and in, as lookups by tag."""
from __future__ import annotations

from typing import Any

from django.core.exceptions import BadRequest, EmptyResultSet, ValidationError
from django.db import models
from django.db.models.expressions import Col

from .._column import Column, refusal
from .._converting import plain_lookup_sql, plain_terms
from ..errors import ArgumentError, Error, TooLargeError
from ._converting import plain_type
from ._tenants import name_of, pinned_here, tenant_field, validated_row


class _UnfitTerm(Error, ValidationError, BadRequest):
    """A form shows it as its own error, and any other view answers with status 400.

    To find nothing would be wrong, since a client with a later Unicode may have stored the term.
    """

    def __init__(self, reason: str, *ignored: Any) -> None:
        ValidationError.__init__(self, "The value is too long, or has an unknown character.",
                                 code="invalid")
        self.args = (reason,)

    def __str__(self) -> str:
        return str(self.args[0])


class _BadTerm(_UnfitTerm, ArgumentError):
    pass


class _LongTerm(_UnfitTerm, TooLargeError):
    pass


def check_term(column: Column, term: Any) -> None:
    try:
        column.fingerprint(term)
    except (ArgumentError, TooLargeError) as error:
        raise (_LongTerm if isinstance(error, TooLargeError) else _BadTerm)(str(error)) from None


class Exact(models.Lookup):
    lookup_name = "exact"
    is_by_tag = True

    def get_prep_lookup(self) -> Any:
        """Django turns None into a test for NULL afterwards."""
        return None if self.rhs is None else self._term(self.rhs)

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, tuple[Any, ...]]:
        column = self.lhs.output_field._column_with_keys()
        if column.tenant_column is None:
            return self._compile(compiler, connection, column, None)
        if not isinstance(self.lhs, Col):
            raise column.unpinned_lookup()
        tenant, alias = tenant_field(self.lhs.target, column), self.lhs.alias
        names, row = pinned_here(compiler, tenant, alias), validated_row(self.lhs.target)
        if names is not None:
            return self._compile(compiler, connection, column, sorted(names))
        if row is None:
            raise column.unpinned_lookup()
        # As Django does where a field of a constraint has no value yet, leave it to the index.
        value = getattr(row, tenant.attname)
        name = name_of(tenant, value)
        if not name:
            raise EmptyResultSet
        sql, params = self._compile(compiler, connection, column, [name])
        pin, more = compiler.compile(tenant.get_lookup("exact")(tenant.get_col(alias), value))
        return f"({sql} AND {pin})", (*params, *more)

    def _compile(self, compiler: Any, connection: Any, column: Column,
                 tenants: list[str] | None) -> tuple[str, tuple[Any, ...]]:
        sql, params = self.process_lhs(compiler, connection)
        terms = self.rhs if isinstance(self, In) else [self.rhs]
        plain = plain_type(self.lhs.output_field, connection)
        try:
            if plain is not None:
                return (plain_lookup_sql(sql, "%s", plain, isinstance(self, IExact)),
                        (*params, plain_terms(column, terms, plain)))
            return column.lookup_sql(sql, "%s"), (*params, column.lookup_argument(terms, tenants))
        except (ArgumentError, TooLargeError):
            for term in terms:
                check_term(column, term)
            raise

    def _term(self, term: Any) -> Any:
        field = self.lhs.output_field
        field._column.require_label()
        term = term.value if isinstance(term, models.Value) else term
        if hasattr(term, "resolve_expression"):
            raise refusal(field._column.where, "compare it with anything but a Python value")
        return field.get_prep_value(term)


class IExact(Exact):
    """By tag it is the same.  It differs only on a column that is still plain."""


class In(Exact):
    lookup_name = "in"

    def get_prep_lookup(self) -> Any:
        self._term(self.rhs if hasattr(self.rhs, "resolve_expression") else None)
        return [self._term(term) for term in self.rhs]
