"""Ciphertexts, public keys, tokens and tags.  Each is made from its binary or its text form."""
from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from ctypes import byref, c_size_t
from dataclasses import dataclass

from . import _native as native
from ._native import lib
from .errors import ArgumentError, FormatError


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
    authenticated: bool = False


def key_name(name: native.Name) -> KeyName:
    return KeyName(bytes(name.keyring).hex(), name.epoch, bytes(name.id).hex(),
                   lib.ue_suite_name(name.suite).decode(), bool(name.suite & native.AUTHENTICATED))


@functools.lru_cache(4096)
def native_name(key: KeyName) -> native.Name:
    return native.Name(native.suite_number(key.suite, key.authenticated), key.epoch,
                       tuple(bytes.fromhex(key.keyring)), tuple(bytes.fromhex(key.id)))


class Tag(str):
    """A search tag.  It is its own text form, so that any driver can pass it."""

    def __new__(cls, data: str | bytes) -> Tag:
        text = data if isinstance(data, str) else f"ue-tag:{data.hex()}"
        if re.fullmatch("ue-tag:[0-9a-f]{32}", text) is None:
            raise FormatError("this is not a ue tag")
        return super().__new__(cls, text)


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

    @property
    def label(self) -> str | None:
        return str(self._tag_info().label.decode()) or None

    @property
    def tag(self) -> Tag | None:
        info = self._tag_info()
        return Tag(bytes(info.tag)) if info.label else None

    def _tag_info(self) -> native.TagInfo:
        info = native.TagInfo()
        native.check(lib.ue_inspect_tag(byref(info), native.view(self._data)))
        return info


def require_ciphertext(value: object) -> None:
    if not isinstance(value, Ciphertext):
        raise TypeError(f"expected a Ciphertext, not {type(value).__name__}")


def _pool(kind: str, source_kind: str, binary: bytes) -> native.Pool:
    return native.Pool(kind, lambda: native.Handle(source_kind, "load", native.view(binary)))


class PublicKey(_Object):
    """It may be a writer's key, which is a secret."""

    _kind = native.PUBLIC_KEY

    def __init__(self, data: str | bytes) -> None:
        super().__init__(data)
        self._encryptors = _pool("encryptor", "public_key", self._data)

    def encrypt(self, value: str | bytes, context: str | bytes = "",
                envelope: bool = False) -> Ciphertext:
        """Text is sealed as UTF-8.  Decrypting needs the same context."""
        return Ciphertext(self._encryptors.produce(
            lib.ue_encrypt, native.view(as_bytes(value)), native.view(as_bytes(context)),
            int(bool(envelope))))

    def __reduce__(self) -> tuple[type[_Object], tuple[bytes]]:
        if self._info.kind == native.WRITER_KEY:
            raise TypeError("a writer's key is not pickled, since that would copy its secret")
        return super().__reduce__()

    def __repr__(self) -> str:
        is_secret = self._info.kind == native.WRITER_KEY
        return super().__repr__().replace(">", ", a writer's key>" if is_secret else ">")


class Token(_Object):
    _kind = native.TOKEN

    def __init__(self, data: str | bytes) -> None:
        super().__init__(data)
        self._updaters = _pool("updater", "token", self._data)

    @property
    def old_key(self) -> KeyName:
        return key_name(self._info.old_key)

    def update(self, value: Ciphertext, seed: bytes | None = None) -> Ciphertext:
        if seed is None:
            return self.update_many([value])[0]
        return Ciphertext(self._updaters.produce(lib.ue_update_seeded, native.view(bytes(value)),
                                                 native.view(as_bytes(seed))))

    def update_many(self, values: Iterable[Ciphertext]) -> list[Ciphertext]:
        """Several times faster for each value, except in the module suites."""
        views = [native.view(bytes(value)) for value in values]
        updated = (native.Buffer * len(views))()
        self._updaters.call(lib.ue_update_many, updated, (native.Bytes * len(views))(*views),
                            c_size_t(len(views)))
        return [Ciphertext(native.take(buffer)) for buffer in updated]
