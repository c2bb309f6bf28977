"""Client-side encryption for PostgreSQL's ue extension, over libue.

The adapters are in ue.psycopg, ue.sqlalchemy and ue.django.
"""
from ._native import lib as _lib
from .errors import (ArgumentError, BudgetError, DamagedError, Error, FormatError, KeyFileError,
                     NoCurrentKeyError, NotAuthenticError, TagError, TooLargeError, VersionError,
                     WrongContextError, WrongKeyError)
from .keyring import Keyring
from .live import LiveKeyring
from .objects import Ciphertext, KeyName, PublicKey, Tag, Token
from .tenants import Tenants

__version__: str = _lib.ue_version().decode()

__all__ = [
    "ArgumentError", "BudgetError", "Ciphertext", "DamagedError", "Error", "FormatError",
    "KeyFileError", "KeyName", "Keyring", "LiveKeyring", "NoCurrentKeyError", "NotAuthenticError",
    "PublicKey", "Tag", "TagError", "Tenants", "Token", "TooLargeError", "VersionError",
    "WrongContextError", "WrongKeyError",
]
