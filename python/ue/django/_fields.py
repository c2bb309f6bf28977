"""The fields.  Each is Django's own for forms and fixtures, and a ciphertext in the database."""
from __future__ import annotations

import dataclasses
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core import checks
from django.core.exceptions import FieldDoesNotExist, ValidationError
from django.db import models
from django.db.models import lookups
from django.utils import timezone

from .. import _forms
from .._column import Column, index_name, refusal
from .._converting import open_selected, plain_value
from .._rows import OfRow
from .._unreadable import usable
from ..errors import ArgumentError
from ..tenants import Keys, Tenants
from ._converting import plain_type, watch_statements
from ._copies import Copyable
from ._guard import EncryptedCol, check_assigned, column_of, quoted_place
from ._indexes import TagIndex, UniqueTags
from ._lookups import Exact, IExact, In, check_term
from ._rows import AwaitingRow, bind_cases, has_id, with_id
from ._tenant_writes import watch_writes
from ._tenants import find_tenant_field, watch_conditions
from ._unreadable import Attribute, watch_objects

_OPTIONS = {"context": "", "envelope": False, "schema": None, "search": None,
            "context_column": None, "converting": False, "authenticated": False,
            "tenant_column": None, "defer_errors": False}


def _is_in_migration(model: Any) -> bool:
    return bool(model.__module__ == "__fake__")


class EncryptedField(Copyable):
    """`keys` defaults to settings.UE_KEYS.  `context_column` names the primary key."""

    _form = _forms.TEXT
    default_error_messages = {"invalid_choice": "The value is not a valid choice."}

    def __init__(self, keys: Keys | Tenants | None = None, *, context: str = "",
                 envelope: bool = False, schema: str | None = None, search: str | None = None,
                 context_column: str | None = None, unique: bool = False, db_index: bool = False,
                 converting: bool = False, authenticated: bool = False,
                 tenant_column: str | None = None, defer_errors: bool = False,
                 **options: Any) -> None:
        self._column = Column(self._form, keys, context, envelope, schema, search, context_column,
                              "the field", converting, authenticated, tenant_column, defer_errors)
        if tenant_column is not None:
            watch_conditions()
            watch_writes()
        if defer_errors:
            watch_objects()
        if converting:
            watch_statements()
        self.context_column = context_column
        self._is_unique = unique
        if (unique or db_index) and search is None:
            raise refusal("the field", "index it: give it a label, with search=")
        if options.get("primary_key") or "db_default" in options:
            raise refusal("the field", "use it as a key, or keep a default for it")
        super().__init__(**options)

    def deconstruct(self) -> tuple[str, str, Any, dict[str, Any]]:
        """Without the keys.  Uniqueness is a constraint of the model's."""
        name, path, arguments, options = super().deconstruct()
        options.update({option: getattr(self._column, option)
                        for option, default in _OPTIONS.items()
                        if getattr(self._column, option) != default})
        return name, path.replace(f"{__name__}.", "ue.django."), arguments, options

    def contribute_to_class(self, cls: Any, name: str, **options: Any) -> None:
        super().contribute_to_class(cls, name, **options)
        self._column = dataclasses.replace(self._column, where=f"{cls._meta.label}.{name}")
        if self._column.defer_errors:
            setattr(cls, self.attname, Attribute(self))
        if self._column.search is None or cls._meta.abstract or _is_in_migration(cls):
            return
        kind, make = ("constraints", UniqueTags) if self._is_unique else ("indexes", TagIndex)
        index = make(fields=[name],
                     name=index_name(cls._meta.db_table, self.column, self._column.search))
        cls._meta.original_attrs[kind] = [*getattr(cls._meta, kind), index]
        setattr(cls._meta, kind, cls._meta.original_attrs[kind])

    def check(self, **options: Any) -> list[Any]:
        meta = self.model._meta
        groups = [*meta.unique_together, *(
            getattr(index, "fields", ()) for index in (*meta.indexes, *meta.constraints)
            if not isinstance(index, (TagIndex, UniqueTags)))]
        problems = []
        if self.unique or self.db_index or any(
                self.name == name.lstrip("-") for group in groups for name in group):
            problems.append("cannot be in an ordinary index: use ue.django.UniqueTags or TagIndex")
        if self.name in [str(name).lstrip("-") for name in meta.ordering]:
            problems.append("cannot be in Meta.ordering")
        if any(self.name == getattr(part, "name", None) for field in meta.local_fields
               if getattr(field, "generated", False)
               for part in models.Func(field.expression).flatten()):
            problems.append("cannot be the source of a GeneratedField")
        if self.context_column not in (None, "pk", meta.pk.name, meta.pk.column):
            problems.append("needs the primary key as its context_column")
        tenant = self._column.tenant_column
        if tenant is not None and find_tenant_field(self.model, tenant) is None:
            problems.append("needs an integer, a UUID or text of its table as its tenant_column")
        return [*super().check(**options), *(
            checks.Error(f"An encrypted field {problem}.", obj=self, id="ue.E001")
            for problem in problems)]

    def get_internal_type(self) -> str:
        return "EncryptedField"

    def db_type(self, connection: Any) -> str:
        return self._column.sql_type

    def cast_db_type(self, connection: Any) -> str:
        return plain_type(self, connection) or self._column.sql_type

    def get_col(self, alias: str, output_field: Any = None) -> EncryptedCol:
        return EncryptedCol(alias, self, output_field or self)

    @property
    def cached_col(self) -> EncryptedCol:
        return self.get_col(self.model._meta.db_table)

    def select_format(self, compiler: Any, sql: str, params: Any) -> tuple[str, Any]:
        return sql, params

    def get_lookup(self, name: str) -> Any:
        if name == "iexact" and str(self._column.search).endswith(":casefold"):
            return IExact
        return {"exact": Exact, "in": In, "isnull": lookups.IsNull}.get(name)

    def get_transform(self, name: str) -> Any:
        raise refusal(self._column.where, f"apply {name!r} to it")

    def to_python(self, value: Any) -> Any:
        """Django's own messages repeat the value."""
        try:
            return super().to_python(value)
        except (ValidationError, TypeError, ValueError):
            pass
        raise ValidationError(f"The value is not valid for {self._column.where}.", code="invalid")

    def validate(self, value: Any, instance: Any) -> None:
        super().validate(value, instance)
        if str(self._column.search).endswith(":casefold"):
            check_term(self._column, self.get_prep_value(value))

    def get_prep_value(self, value: Any) -> Any:
        return self.to_python(models.Field.get_prep_value(self, value))

    def pre_save(self, instance: Any, add: bool) -> Any:
        value = super().pre_save(instance, add)
        if hasattr(value, "resolve_expression") and add:
            check_assigned(value, self._column)
        elif self.context_column and value is not None and not hasattr(value, "resolve_expression"):
            return with_id(self, value, getattr(instance, self.model._meta.pk.attname))
        return value

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        if value is None or hasattr(value, "as_sql"):
            return value
        if self.context_column is not None and not has_id(value):
            return AwaitingRow(self, value)
        return self.get_db_prep_value(value, connection)

    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        if value is None or hasattr(value, "as_sql"):
            return value
        value = (dataclasses.replace(value, value=self.get_prep_value(usable(value.value)))
                 if isinstance(value, OfRow) else self.get_prep_value(usable(value)))
        plain = plain_type(self, connection)
        if plain is not None:
            return plain_value(self._column, value, plain)
        return self._column_with_keys().seal(value)

    def get_placeholder(self, value: Any, compiler: Any, connection: Any) -> str:
        check_assigned(value, self._column)
        if self in (getattr(compiler.query, "unique_fields", None) or ()):
            raise refusal(self._column.where, "take it in unique_fields: use update_or_create")
        if self.context_column is not None:
            bind_cases(self, value)
        plain = plain_type(self, connection)
        if plain is not None:
            return f"CAST(%s AS {plain})"
        return self._column.checked_value("%s", *quoted_place(self, connection))

    def from_db_value(self, stored: Any, expression: Any, connection: Any) -> Any:
        return None if stored is None else open_selected(self._column_with_keys(), stored)

    def _column_with_keys(self) -> Column:
        """A migration's field takes them from today's model, or else from the settings."""
        if self._column.keys is None:
            keys = self._todays_keys() or getattr(settings, "UE_KEYS", None)
            if keys is None:
                raise ArgumentError(f"{self._column.where} has no keys: give them, or set UE_KEYS")
            return dataclasses.replace(self._column, keys=keys)
        return self._column

    def _todays_keys(self) -> Keys | Tenants | None:
        if not hasattr(self, "model") or not _is_in_migration(self.model):
            return None
        try:
            column = column_of(apps.get_model(self.model._meta.label)._meta.get_field(self.name))
        except (LookupError, FieldDoesNotExist):
            return None
        is_alike = column and (column.tenant_column is None) == (self._column.tenant_column is None)
        return column.keys if column and is_alike else None


class EncryptedTextField(EncryptedField, models.TextField):
    pass


class EncryptedCharField(EncryptedField, models.CharField):
    pass


class EncryptedEmailField(EncryptedField, models.EmailField):
    pass


class EncryptedBinaryField(EncryptedField, models.BinaryField):
    _form = _forms.BYTES


class EncryptedJSONField(EncryptedField, models.JSONField):
    _form = _forms.JSON

    def __init__(self, keys: Keys | Tenants | None = None, **options: Any) -> None:
        if options.get("encoder") or options.get("decoder"):
            raise ArgumentError("an EncryptedJSONField takes no encoder or decoder")
        super().__init__(keys, **options)


class EncryptedIntegerField(EncryptedField, models.IntegerField):
    _form = _forms.INTEGER

    @property
    def validators(self) -> list[Any]:
        """It has no range."""
        return [*self.default_validators, *self._validators]


class EncryptedDecimalField(EncryptedField, models.DecimalField):
    def __init__(self, keys: Keys | Tenants | None = None, **options: Any) -> None:
        self._form = _forms.decimals(options.get("decimal_places"))
        super().__init__(keys, **options)


class EncryptedBooleanField(EncryptedField, models.BooleanField):
    _form = _forms.BOOLEAN


class EncryptedDateField(EncryptedField, models.DateField):
    _form = _forms.DATE


class EncryptedTimeField(EncryptedField, models.TimeField):
    _form = _forms.TIME


class EncryptedDateTimeField(EncryptedField, models.DateTimeField):
    _form = _forms.DATETIME

    def get_prep_value(self, value: Any) -> Any:
        value = super().get_prep_value(value)
        if value is not None and settings.USE_TZ and timezone.is_naive(value):
            return timezone.make_aware(value, timezone.get_default_timezone())
        return value


class EncryptedUUIDField(EncryptedField, models.UUIDField):
    _form = _forms.UUID
