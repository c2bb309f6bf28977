"""psycopg 3: values are encrypted before they are sent, and travel in binary."""
from __future__ import annotations

from typing import Any, Callable

from psycopg import Connection
from psycopg.abc import Buffer
from psycopg.adapt import Dumper, Loader
from psycopg.pq import Format
from psycopg.rows import tuple_row
from psycopg.types import TypeInfo

from . import codec
from .errors import Error
from .live import LiveKeyring
from .objects import Ciphertext, as_bytes


class Encrypted:
    """A query parameter to encrypt: str or bytes, or JSON through Encrypted.json()."""

    def __init__(self, value: str | bytes, context: str = "", envelope: bool = False) -> None:
        self._arguments = (as_bytes(value), context, envelope)

    @classmethod
    def json(cls, value: Any, context: str = "", envelope: bool = False) -> Encrypted:
        return cls(codec.encode_json(value), context, envelope)

    def __repr__(self) -> str:
        return "<ue.psycopg.Encrypted>"


class Stored:
    """A value from a query.  It records no type, so the reader says which it expects."""

    def __init__(self, ciphertext: Ciphertext, keys: LiveKeyring) -> None:
        self.ciphertext = ciphertext
        self._keys = keys

    def as_bytes(self, context: str = "") -> bytes:
        return self._keys.decrypt(self.ciphertext, context)

    def as_text(self, context: str = "") -> str:
        return codec.decode_text(self.as_bytes(context))

    def as_json(self, context: str = "") -> Any:
        return codec.decode_json(self.as_bytes(context))

    def __repr__(self) -> str:
        return f"<ue.psycopg.Stored epoch {self.ciphertext.key.epoch}>"


def _type_info(connection: Connection[Any]) -> TypeInfo:
    with connection.transaction(), connection.cursor(row_factory=tuple_row) as cursor:
        row = cursor.execute("""
            SELECT t.oid, typarray FROM pg_catalog.pg_type t, pg_catalog.pg_extension
            WHERE typnamespace OPERATOR(pg_catalog.=) extnamespace
                AND extname OPERATOR(pg_catalog.=) 'ue'
                AND typname OPERATOR(pg_catalog.=) 'ue_ciphertext'""").fetchone()
    if row is None:
        raise Error("the database does not have the extension ue")
    return TypeInfo("ue_ciphertext", *row)


def register(connection: Connection[Any], keys: LiveKeyring,
             load: Callable[[Stored], Any] = lambda stored: stored) -> None:
    """Lets the connection take Encrypted and Ciphertext parameters, and give Stored results.

    With load=Stored.as_text, say, results come as str at once.
    """
    info = _type_info(connection)

    def ciphertext_of(value: Encrypted | Ciphertext) -> Ciphertext:
        return value if isinstance(value, Ciphertext) else keys.encrypt(*value._arguments)

    class TextDumper(Dumper):
        oid = info.oid

        def dump(self, obj: Encrypted | Ciphertext) -> bytes:
            return ciphertext_of(obj).to_text().encode()

    class BinaryDumper(TextDumper):
        format = Format.BINARY

        def dump(self, obj: Encrypted | Ciphertext) -> bytes:
            return bytes(ciphertext_of(obj))

    class TextLoader(Loader):
        def load(self, data: Buffer) -> Any:
            return load(Stored(Ciphertext(bytes(data).decode()), keys))

    class BinaryLoader(Loader):
        format = Format.BINARY

        def load(self, data: Buffer) -> Any:
            return load(Stored(Ciphertext(bytes(data)), keys))

    info.register(connection)
    # The last one registered serves %s.
    for dumper in TextDumper, BinaryDumper:
        connection.adapters.register_dumper(Encrypted, dumper)
        connection.adapters.register_dumper(Ciphertext, dumper)
    connection.adapters.register_loader(info.oid, TextLoader)
    connection.adapters.register_loader(info.oid, BinaryLoader)
