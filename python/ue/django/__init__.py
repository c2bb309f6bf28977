"""Django model fields."""
from . import _arrays, _checks, _guard, _migrations
from ._fields import (EncryptedBinaryField, EncryptedBooleanField, EncryptedCharField,
                      EncryptedDateField, EncryptedDateTimeField, EncryptedDecimalField,
                      EncryptedEmailField, EncryptedIntegerField, EncryptedJSONField,
                      EncryptedTextField, EncryptedTimeField, EncryptedUUIDField)
from ._indexes import TagIndex, UniqueTags

__all__ = [
    "EncryptedBinaryField", "EncryptedBooleanField", "EncryptedCharField", "EncryptedDateField",
    "EncryptedDateTimeField", "EncryptedDecimalField", "EncryptedEmailField",
    "EncryptedIntegerField", "EncryptedJSONField", "EncryptedTextField", "EncryptedTimeField",
    "EncryptedUUIDField", "TagIndex", "UniqueTags",
]

_arrays.install()
_checks.install()
_guard.install()
_migrations.install()
