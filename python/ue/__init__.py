"""Client-side encryption for PostgreSQL's ue extension, over libue.

The adapters are in ue.psycopg and ue.sqlalchemy.
"""
from ._native import lib as _lib
from .errors import (ArgumentError, BudgetError, DamagedError, Error, FormatError,
                     NoCurrentKeyError, TagError, TooLargeError, VersionError,
                     WrongContextError, WrongKeyError)
from .keyring import Keyring
from .live import LiveKeyring
from .objects import Ciphertext, KeyName, PublicKey, Token

__version__: str = _lib.ue_version().decode()

__all__ = [
    "ArgumentError", "BudgetError", "Ciphertext", "DamagedError", "Error", "FormatError",
    "KeyName", "Keyring", "LiveKeyring", "NoCurrentKeyError", "PublicKey", "TagError", "Token",
    "TooLargeError", "VersionError", "WrongContextError", "WrongKeyError",
]
