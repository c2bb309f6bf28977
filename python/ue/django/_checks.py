"""System checks for what lies outside a field: conditions, and other packages' copies."""
from __future__ import annotations

import importlib
from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core import checks
from django.core.exceptions import FieldError
from django.db import models

from ..errors import ArgumentError
from ._guard import column_of
from ._indexes import UniqueTags, resolved


def _conditions(model: Any) -> Iterator[Any]:
    for constraint in model._meta.constraints:
        if isinstance(constraint, UniqueTags) and constraint.condition:
            try:
                resolved(constraint.condition, model)
            except (ArgumentError, FieldError) as error:
                yield checks.Error(f"The condition of {constraint.name} cannot work: {error}.",
                                   obj=model, id="ue.E001")


def _history(model: Any, field: Any) -> Iterator[Any]:
    """The id of a historical row is not that of its original, and by default is not known ahead."""
    context_column = getattr(field, "context_column", None)
    is_historical = isinstance(getattr(model, "instance_type", None), models.base.ModelBase)
    if context_column and is_historical and (
            context_column != "pk" or isinstance(model._meta.pk, models.AutoField)):
        yield checks.Error(
            "django-simple-history cannot bind this field's values to their rows.",
            hint='Write context_column="pk", and give HistoricalRecords history_id_field='
                 "models.UUIDField(default=uuid.uuid4). Or list the field in excluded_fields.",
            obj=field, id="ue.E002")


def _reversion(model: Any, field: Any) -> Iterator[Any]:
    if not apps.is_installed("reversion"):
        return
    revisions = importlib.import_module("reversion.revisions")
    if revisions.is_registered(model) and field.name in revisions._get_options(model).fields:
        yield checks.Warning(
            f"django-reversion stores this field of {model._meta.label} in plaintext.",
            hint="Register the model with exclude=. A revert then resets the field, unless you"
                 " keep its value as ue's manual shows.", obj=field, id="ue.W001")


def _allauth(model: Any, field: Any) -> Iterator[Any]:
    if (apps.is_installed("allauth.account") and _is_user(model)
            and field.name == getattr(settings, "ACCOUNT_USER_MODEL_EMAIL_FIELD", "email")):
        yield checks.Warning(
            "django-allauth stores each address in plaintext, in a table of its own.",
            hint="Leave the address plain, or do without django-allauth.", obj=field, id="ue.W002")


def _admin_log(model: Any, field: Any) -> Iterator[Any]:
    """Of all the models' __str__, only Django's own is known to show the field."""
    if not (apps.is_installed("django.contrib.admin") and apps.is_installed("django.contrib.auth")):
        return
    from django.contrib.admin.sites import all_sites
    from django.contrib.auth.base_user import AbstractBaseUser

    if (model.__str__ is AbstractBaseUser.__str__
            and field.name == getattr(model, "USERNAME_FIELD", None)
            and any(site.is_registered(model) for site in all_sites)):
        yield checks.Warning(
            "The admin stores this field in plaintext, in its log.",
            hint=f"Give {model._meta.label} a __str__ that leaves the field out.", obj=field,
            id="ue.W003")


def _is_user(model: Any) -> bool:
    return bool(model._meta.label_lower == settings.AUTH_USER_MODEL.lower())


def _check(app_configs: Any = None, **options: Any) -> list[Any]:
    found: list[Any] = []
    for model in apps.get_models():
        if app_configs is None or model._meta.app_config in app_configs:
            found += _conditions(model)
            for field in filter(column_of, model._meta.fields):
                for check in _history, _reversion, _allauth, _admin_log:
                    found += check(model, field)
    return found


def install() -> None:
    checks.register(_check, checks.Tags.models)
