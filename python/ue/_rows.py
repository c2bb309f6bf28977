"""What a value needs to know of its row, on the way to the database and back."""
from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

_JSON = json.JSONDecoder()


@dataclass(frozen=True)
class OfRow:
    """A value, with the texts of its row's id and tenant.  None is unknown, and NULL is ""."""

    value: Any = field(repr=False)
    row: str | None = None
    tenant: str | None = None


def of_row(value: Any, depth: int | None = 0, **known: str) -> Any:
    """Adds what is known.  An array has so many dimensions, or with None as many as it shows."""
    if isinstance(value, (list, tuple)) and depth != 0:
        is_nested = bool(value) and isinstance(value[0], (list, tuple))
        inner = depth - 1 if depth else None if is_nested else 0
        return [of_row(item, inner, **known) for item in value]
    if value is None or depth:
        return value
    return replace(value if isinstance(value, OfRow) else OfRow(value), **known)


def framed(selected: str, tenant: str | None) -> str:
    """SQL for one text: what is selected, as JSON, and then the tenant.  NULL stays NULL."""
    text = f"CAST(to_json({selected}) AS text)"
    return text if tenant is None else f"({text} || COALESCE(CAST({tenant} AS text), ''))"


def unframed(stored: Any, depth: int | None = 0) -> Any:
    """SQL that is written as text has no frame, and so no tenant."""
    if isinstance(stored, str) and stored.startswith(('"', "[")):
        with suppress(ValueError):
            selected, end = _JSON.raw_decode(stored)
            return of_row(selected, depth, tenant=stored[end:])
    return stored
