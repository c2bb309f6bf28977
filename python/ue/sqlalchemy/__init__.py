"""SQLAlchemy column types.  Importing them also sets up the checks, and Alembic if it is there."""
import importlib
import importlib.util

from . import _converting, _guard, _pins, _rows, _schema, _tenants, _unreadable
from ._types import (EncryptedBoolean, EncryptedBytes, EncryptedDate, EncryptedDateTime,
                     EncryptedDecimal, EncryptedInteger, EncryptedJSON, EncryptedText,
                     EncryptedTime, EncryptedUUID)

__all__ = [
    "EncryptedBoolean", "EncryptedBytes", "EncryptedDate", "EncryptedDateTime", "EncryptedDecimal",
    "EncryptedInteger", "EncryptedJSON", "EncryptedText", "EncryptedTime", "EncryptedUUID",
]

_schema.install()
_rows.install()
_pins.install()
_tenants.install()
_unreadable.install()
_guard.install()
_converting.install()
if importlib.util.find_spec("alembic") is not None:
    importlib.import_module("._alembic", __name__).install()
