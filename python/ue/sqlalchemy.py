"""SQLAlchemy column types.  They pass the text form, which suits psycopg 2 and 3 alike."""
from __future__ import annotations

from typing import Any, Callable

from sqlalchemy.sql import operators
from sqlalchemy.types import UserDefinedType

from . import codec
from .errors import ArgumentError
from .live import LiveKeyring
from .objects import Ciphertext


class EncryptedBytes(UserDefinedType):
    """None is NULL.  The context is the same for the whole column, such as "people.ssn"."""

    cache_ok = True

    class comparator_factory(UserDefinedType.Comparator):
        def operate(self, op: Any, *other: Any, **options: Any) -> Any:
            null_tests = (operators.is_, operators.is_not, operators.eq, operators.ne)
            if op in null_tests and other[0] is None:
                return super().operate(op, *other, **options)
            return self.reverse_operate(op, other)

        def reverse_operate(self, op: Any, other: Any, **options: Any) -> Any:
            """A search would find nothing, and could send its term to the server as plaintext."""
            raise ArgumentError("an encrypted column cannot be searched or sorted")

    def __init__(self, keys: LiveKeyring, context: str = "", envelope: bool = False,
                 schema: str | None = None) -> None:
        self.keys = keys
        self.context = context
        self.envelope = envelope
        self.schema = schema

    def get_col_spec(self, **options: Any) -> str:
        if self.schema is None:
            return "ue_ciphertext"
        return '"' + self.schema.replace('"', '""') + '".ue_ciphertext'

    def bind_processor(self, dialect: Any) -> Callable[[Any], str | None]:
        def encrypt(value: Any) -> str | None:
            if value is None:
                return None
            return self.keys.encrypt(self._encode(value), self.context, self.envelope).to_text()

        return encrypt

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[str | None], Any]:
        def decrypt(text: str | None) -> Any:
            if text is None:
                return None
            return self._decode(self.keys.decrypt(Ciphertext(text), self.context))

        return decrypt

    def _encode(self, value: Any) -> str | bytes:
        if not isinstance(value, (bytes, bytearray, memoryview)):
            raise TypeError(f"expected bytes, not {type(value).__name__}")
        return bytes(value)

    def _decode(self, plaintext: bytes) -> Any:
        return plaintext


class EncryptedText(EncryptedBytes):
    cache_ok = True

    def _encode(self, value: Any) -> str | bytes:
        if not isinstance(value, str):
            raise TypeError(f"expected str, not {type(value).__name__}")
        return value

    def _decode(self, plaintext: bytes) -> Any:
        return codec.decode_text(plaintext)


class EncryptedJSON(EncryptedBytes):
    cache_ok = True

    def _encode(self, value: Any) -> str | bytes:
        return codec.encode_json(value)

    def _decode(self, plaintext: bytes) -> Any:
        return codec.decode_json(plaintext)
