"""psycopg 3: values are encrypted before they are sent, and travel in binary."""
from __future__ import annotations

from typing import Any, Callable

from psycopg import AsyncConnection, Connection
from psycopg.abc import Buffer
from psycopg.adapt import AdaptersMap, Dumper, Loader
from psycopg.pq import Format
from psycopg.rows import tuple_row
from psycopg.types import TypeInfo

from . import codec
from .errors import Error
from .objects import Ciphertext, Tag, as_bytes
from .tenants import Keys, for_reading, for_writing, to_store

_FIND_TYPES = """
    SELECT typname, t.oid, typarray FROM pg_catalog.pg_type t, pg_catalog.pg_extension
    WHERE typnamespace OPERATOR(pg_catalog.=) extnamespace AND extname OPERATOR(pg_catalog.=) 'ue'
        AND typname OPERATOR(pg_catalog.=) ANY ('{ue_ciphertext,ue_searchable,ue_tag}')"""


class Encrypted:
    """A query parameter to encrypt: str or bytes, or JSON through Encrypted.json()."""

    def __init__(self, value: str | bytes, context: str = "", envelope: bool = False,
                 search: str | None = None) -> None:
        self._arguments = (as_bytes(value), context, envelope, search)

    @classmethod
    def json(cls, value: Any, context: str = "", envelope: bool = False) -> Encrypted:
        return cls(codec.encode_json(value), context, envelope)

    def __repr__(self) -> str:
        return "<ue.psycopg.Encrypted>"


class Stored:
    """A value from a query.  It records no type, so the reader says which it expects."""

    def __init__(self, ciphertext: Ciphertext, keys: Keys, authenticated: bool = False) -> None:
        self.ciphertext = ciphertext
        self._keys = keys
        self._authenticated = authenticated

    def as_bytes(self, context: str = "") -> bytes:
        keys = for_reading(self._keys, self.ciphertext, self._authenticated)
        return keys.decrypt(self.ciphertext, context)

    def as_text(self, context: str = "") -> str:
        return codec.decode_text(self.as_bytes(context))

    def as_json(self, context: str = "") -> Any:
        return codec.decode_json(self.as_bytes(context))

    def __repr__(self) -> str:
        return f"<ue.psycopg.Stored epoch {self.ciphertext.key.epoch}>"


def register(connection: Connection[Any], keys: Keys,
             load: Callable[[Stored], Any] = lambda stored: stored,
             *, authenticated: bool = False) -> None:
    """Lets the connection take Encrypted, Ciphertext and Tag parameters, and give Stored results.

    With load=Stored.as_text, say, results come as str at once.  `authenticated` demands a MAC.
    """
    if isinstance(connection, AsyncConnection):
        raise TypeError("for an AsyncConnection, await register_async()")
    with connection.transaction(), connection.cursor(row_factory=tuple_row) as cursor:
        _adapt(connection, cursor.execute(_FIND_TYPES).fetchall(), keys, load, authenticated)


async def register_async(connection: AsyncConnection[Any], keys: Keys,
                         load: Callable[[Stored], Any] = lambda stored: stored,
                         *, authenticated: bool = False) -> None:
    async with connection.transaction(), connection.cursor(row_factory=tuple_row) as cursor:
        await cursor.execute(_FIND_TYPES)
        _adapt(connection, await cursor.fetchall(), keys, load, authenticated)


def _adapt(connection: Connection[Any] | AsyncConnection[Any], rows: list[tuple[Any, ...]],
           keys: Keys, load: Callable[[Stored], Any], authenticated: bool) -> None:
    types = {row[0]: TypeInfo(*row) for row in rows}
    if "ue_ciphertext" not in types:
        raise Error("the database does not have the extension ue")
    for info in types.values():
        info.register(connection)
    # Version 1.0 of the extension has neither.
    if "ue_tag" in types:
        _adapt_tags(connection.adapters, types.pop("ue_tag"))
    _adapt_values(connection.adapters, types, keys, load, authenticated)


def _adapt_tags(adapters: AdaptersMap, info: TypeInfo) -> None:
    class TextDumper(Dumper):
        oid = info.oid

        def dump(self, obj: Tag) -> bytes:
            return obj.encode()

    class BinaryDumper(TextDumper):
        format = Format.BINARY

        def dump(self, obj: Tag) -> bytes:
            return bytes.fromhex(obj.removeprefix("ue-tag:"))

    class TextLoader(Loader):
        def load(self, data: Buffer) -> Tag:
            return Tag(bytes(data).decode())

    class BinaryLoader(Loader):
        format = Format.BINARY

        def load(self, data: Buffer) -> Tag:
            return Tag(bytes(data))

    for dumper in TextDumper, BinaryDumper:
        adapters.register_dumper(Tag, dumper)
    adapters.register_loader(info.oid, TextLoader)
    adapters.register_loader(info.oid, BinaryLoader)


def _adapt_values(adapters: AdaptersMap, types: dict[str, TypeInfo], keys: Keys,
                  load: Callable[[Stored], Any], authenticated: bool) -> None:
    def ciphertext_of(value: Encrypted | Ciphertext) -> Ciphertext:
        if isinstance(value, Ciphertext):
            return value
        return to_store(for_writing(keys).encrypt(*value._arguments), authenticated)

    class TextDumper(Dumper):
        oid = types["ue_ciphertext"].oid

        def dump(self, obj: Encrypted | Ciphertext) -> bytes:
            return ciphertext_of(obj).to_text().encode()

    class BinaryDumper(TextDumper):
        format = Format.BINARY

        def dump(self, obj: Encrypted | Ciphertext) -> bytes:
            return bytes(ciphertext_of(obj))

    class TextLoader(Loader):
        def load(self, data: Buffer) -> Any:
            return load(Stored(Ciphertext(bytes(data).decode()), keys, authenticated))

    class BinaryLoader(Loader):
        format = Format.BINARY

        def load(self, data: Buffer) -> Any:
            return load(Stored(Ciphertext(bytes(data)), keys, authenticated))

    # The last one registered serves %s.
    for dumper in TextDumper, BinaryDumper:
        adapters.register_dumper(Encrypted, dumper)
        adapters.register_dumper(Ciphertext, dumper)
    for info in types.values():
        adapters.register_loader(info.oid, TextLoader)
        adapters.register_loader(info.oid, BinaryLoader)
