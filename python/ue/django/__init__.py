"""Django model fields."""
from ._arrays import install as _install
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

_install()
