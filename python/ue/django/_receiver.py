"""Tells the code that a model's method reaches which object the method was called on."""
from __future__ import annotations

import functools
from contextvars import ContextVar
from typing import Any

from django.db import models


def record_receiver(name: str, receiver: ContextVar[Any]) -> None:
    """While the method of that name runs, on any model, the variable holds its object."""
    method = getattr(models.Model, name)

    @functools.wraps(method)
    def recording(instance: Any, *arguments: Any, **options: Any) -> Any:
        token = receiver.set(instance)
        try:
            return method(instance, *arguments, **options)
        finally:
            receiver.reset(token)

    setattr(models.Model, name, recording)
