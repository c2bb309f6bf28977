"""Copies of a field, which other packages make and adjust for models of their own."""
from __future__ import annotations

import dataclasses
from typing import Any

from django.db import models

from .._column import Column, refusal


def exact_copy(field: Any) -> Any:
    """For the schema editor, which would take a unique field's copy for a unique column."""
    return models.Field.__copy__(field)


class Copyable(models.Field):
    """In a model, uniqueness is a constraint on the tags, and Django must not see it on the field.

    Until it joins a model, a copy has it in Django's own attribute, where its maker can change it.
    """

    _column: Column
    _is_unique: bool
    _unique: bool
    db_index: bool

    def __copy__(self) -> Any:
        return self._detached(super().__copy__())

    def clone(self) -> Any:
        """deconstruct() leaves the keys and the uniqueness out."""
        field = super().clone()
        field._column = dataclasses.replace(field._column, keys=self._column.keys)
        return self._detached(field)

    def deconstruct(self) -> tuple[str, str, Any, dict[str, Any]]:
        name, path, arguments, options = super().deconstruct()
        options.pop("unique", None)
        return name, path, arguments, options

    def contribute_to_class(self, cls: Any, name: str, **options: Any) -> None:
        if self.unique and self._column.search is None:
            raise refusal(f"{cls._meta.label}.{name}", "index it: give it a label, with search=")
        self._is_unique = self._is_unique or self.unique
        self._show_as_unique(False)
        self.db_index = False
        super().contribute_to_class(cls, name, **options)

    def _detached(self, field: Any) -> Any:
        field._show_as_unique(self._is_unique or self.unique)
        field._is_unique = False
        return field

    def _show_as_unique(self, unique: bool) -> None:
        self._unique = unique
        # Later versions of Django cache the property.
        self.__dict__.pop("unique", None)
