"""Ciphertexts, public keys and tokens.  Each is made from its binary or its text form."""
from __future__ import annotations

from collections.abc import Iterable
from ctypes import c_size_t
from dataclasses import dataclass
from functools import cached_property

from . import _native as native
from ._native import lib
from .errors import ArgumentError


def as_bytes(data: str | bytes) -> bytes:
    if isinstance(data, (bytes, bytearray, memoryview)):
        return bytes(data)
    if not isinstance(data, str):
        raise TypeError(f"expected str or bytes, not {type(data).__name__}")
    try:
        return data.encode()
    except UnicodeEncodeError:
        pass
    # Raised out here, since the original exception holds the whole text.
    raise ArgumentError("the text has a lone surrogate, which UTF-8 cannot hold")


@dataclass(frozen=True)
class KeyName:
    """What names a key.  All of it is public."""

    keyring: str
    epoch: int
    id: str
    suite: str


def key_name(name: native.Name) -> KeyName:
    return KeyName(bytes(name.keyring).hex(), name.epoch, bytes(name.id).hex(),
                   lib.ue_suite_name(name.suite).decode())


class _Object:
    _kind: int

    def __init__(self, data: str | bytes) -> None:
        self._data = as_bytes(data)
        if isinstance(data, str):
            self._data = native.produce(lib.ue_from_text, self._kind, native.view(self._data))
        else:
            native.check(lib.ue_validate(self._kind, native.view(self._data)))
        self._info = native.inspect(self._kind, self._data)

    @property
    def key(self) -> KeyName:
        """For a token, the new key."""
        return key_name(self._info.key)

    def to_text(self) -> str:
        return native.produce(lib.ue_to_text, native.view(self._data)).decode()

    def __bytes__(self) -> bytes:
        return self._data

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Object) and self._data == other._data

    def __hash__(self) -> int:
        return hash(self._data)

    def __reduce__(self) -> tuple[type[_Object], tuple[bytes]]:
        return type(self), (self._data,)

    def __repr__(self) -> str:
        return f"<ue.{type(self).__name__} keyring {self.key.keyring}, epoch {self.key.epoch}>"


class Ciphertext(_Object):
    _kind = native.CIPHERTEXT

    @property
    def updates_left(self) -> int:
        return int(self._info.updates_left)


class PublicKey(_Object):
    _kind = native.PUBLIC_KEY

    @cached_property
    def _encryptor(self) -> native.PerThread:
        loaded = native.Handle("public_key", "load", native.view(self._data))
        return native.PerThread("encryptor", loaded)

    def encrypt(self, value: str | bytes, context: str | bytes = "",
                envelope: bool = False) -> Ciphertext:
        """Text is sealed as UTF-8.  Decrypting needs the same context."""
        return Ciphertext(native.produce(
            lib.ue_encrypt, self._encryptor.handle, native.view(as_bytes(value)),
            native.view(as_bytes(context)), int(bool(envelope))))


class Token(_Object):
    _kind = native.TOKEN

    @property
    def old_key(self) -> KeyName:
        return key_name(self._info.old_key)

    @cached_property
    def _updater(self) -> native.PerThread:
        return native.PerThread("updater", native.Handle("token", "load", native.view(self._data)))

    def update(self, value: Ciphertext, seed: bytes | None = None) -> Ciphertext:
        if seed is None:
            return self.update_many([value])[0]
        return Ciphertext(native.produce(lib.ue_update_seeded, self._updater.handle,
                                         native.view(bytes(value)), native.view(as_bytes(seed))))

    def update_many(self, values: Iterable[Ciphertext]) -> list[Ciphertext]:
        """Several times faster for each value."""
        views = [native.view(bytes(value)) for value in values]
        updated = (native.Buffer * len(views))()
        native.check(lib.ue_update_many(updated, self._updater.handle,
                                        (native.Bytes * len(views))(*views),
                                        c_size_t(len(views))))
        return [Ciphertext(native.take(buffer)) for buffer in updated]
