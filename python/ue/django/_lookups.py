"""exact and in, as lookups by tag."""
from __future__ import annotations

from typing import Any

from django.db import models

from .._column import refusal
from .._converting import plain_lookup_sql, plain_terms
from ._converting import plain_type


class Exact(models.Lookup):
    lookup_name = "exact"
    is_by_tag = True

    def get_prep_lookup(self) -> Any:
        """Django turns None into a test for NULL afterwards."""
        return None if self.rhs is None else self._term(self.rhs)

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, tuple[Any, ...]]:
        sql, params = self.process_lhs(compiler, connection)
        column = self.lhs.output_field._column_with_keys()
        terms = self.rhs if isinstance(self, In) else [self.rhs]
        plain = plain_type(self.lhs.output_field, connection)
        if plain is not None:
            return (plain_lookup_sql(sql, "%s", plain, isinstance(self, IExact)),
                    (*params, plain_terms(column, terms, plain)))
        return column.lookup_sql(sql, "%s"), (*params, column.lookup_argument(terms))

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
