"""Secret keys.  They stay in libue's memory, which is wiped; Python's own bytes cannot be."""
from __future__ import annotations

import ctypes
import logging
import os
from ctypes import byref, c_size_t, c_void_p
from typing import Any, NoReturn

from . import _native as native
from ._native import lib
from .errors import ArgumentError, TooLargeError
from .objects import (Ciphertext, KeyName, PublicKey, Tag, Token, as_bytes, key_name,
                      require_ciphertext)

MAX_FILE_BYTES = 32 << 20


def checked_path(path: str | os.PathLike[str]) -> str:
    """The error for a missing file would repeat the key."""
    if "UE-SECRET-KEY:" in os.fspath(path) or "UE-WRITER-KEY:" in os.fspath(path):
        raise ArgumentError("this is a key, not a file's name")
    return os.fspath(path)


def read_key_file(path: str | os.PathLike[str]) -> bytes:
    with open(checked_path(path), "rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise TooLargeError(f"a key file has at most {MAX_FILE_BYTES} bytes")
    return content


class Keyring:
    """The keys of a key file.  It never changes, and threads may share it."""

    def __init__(self, text: str | bytes) -> None:
        narrow = native.produce(lib.ue_file_text, native.view(as_bytes(text)))
        self._take(native.Handle("keyset", "parse", native.view(narrow)))

    def _take(self, keyset: native.Handle) -> None:
        self._set = keyset
        self._decryptors = native.Pool("decryptor", lambda: keyset)
        pointers = [c_void_p(lib.ue_keyset_at(self._set, c_size_t(i)))
                    for i in range(lib.ue_keyset_count(self._set))]
        self._secrets = {key_name(lib.ue_secret_key_name(p).contents): p for p in pointers}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Keyring:
        return cls(read_key_file(path))

    @classmethod
    def generate(cls, suite: str | None = None, search: bool = False,
                 authenticate: bool = False) -> Keyring:
        """Save its secret_text() before anything depends on it."""
        make = lib.ue_keygen_searchable if search else lib.ue_keygen
        return cls._from_binary(native.produce(make, native.suite_number(suite, authenticate)))

    def with_next_key(self, suite: str | None = None, search: bool = False,
                      new_tags: bool = False, authenticate: bool = False) -> Keyring:
        """These keys and one more.  Save its secret_text() before anything depends on it."""
        current = self.newest  # Two keys of the newest epoch are for the ue command to unite.
        if suite is not None and native.strength(suite) < native.strength(current.suite):
            logging.getLogger("ue").warning("%s is a lower security level than the keyring's %s",
                                            suite, current.suite)
        flags = (native.NEXT_SEARCH if search else 0) | (native.NEXT_NEW_TAGS if new_tags else 0)
        added = native.produce(lib.ue_keyset_next_key, self._set,
                               native.suite_number(suite, authenticate), flags)
        return self._from_binary(self._binary() + added)

    def secret_text(self) -> str:
        return native.produce(lib.ue_to_text, native.view(self._binary())).decode() + "\n"

    @property
    def keys(self) -> tuple[KeyName, ...]:
        """By keyring and epoch."""
        return tuple(self._secrets)

    @property
    def newest(self) -> KeyName:
        return key_name(lib.ue_secret_key_name(self._secret(None)).contents)

    def public_key(self, key: KeyName | None = None) -> PublicKey:
        """The newest by default, even if it is staged.  It takes milliseconds, so keep it."""
        return PublicKey(native.produce(lib.ue_pubkey, self._secret(key)))

    def writer_key(self, key: KeyName | None = None) -> PublicKey:
        """What encrypts under the key, by default the newest that is not staged.

        It is a secret if that key is authenticated, and otherwise the public key.
        """
        secret = self._secret(key, lib.ue_keyset_for_writing)
        return PublicKey(native.produce(lib.ue_writer_key, secret))

    def token(self, old_key: KeyName | None = None) -> Token:
        """A compact token to the newest key, by default from the one before it."""
        target = self._secret(None)
        source = self._source(old_key, lib.ue_secret_key_name(target).contents)
        return Token(native.produce(lib.ue_tokengen, source, target))

    def token_to(self, recipient: PublicKey, expect: str, old_key: KeyName | None = None) -> Token:
        """A public token.  It gives the old key to the recipient, who told you the id to expect."""
        if recipient.key.id != expect.lower():
            raise ArgumentError("the public key does not have the expected id")
        source = self._source(old_key, native.inspect(native.PUBLIC_KEY, bytes(recipient)).key)
        return Token(native.produce(lib.ue_tokengen_public, source, native.view(bytes(recipient))))

    def decrypt(self, value: Ciphertext, context: str | bytes = "") -> bytes:
        require_ciphertext(value)
        return self._decryptors.produce(lib.ue_decrypt, native.view(bytes(value)),
                                        native.view(as_bytes(context)))

    def encrypt_searchable(self, key: PublicKey, value: str | bytes, label: str,
                           context: str | bytes = "", envelope: bool = False) -> Ciphertext:
        """As key.encrypt(), with a tag.  The key is one of these."""
        return Ciphertext(key._encryptors.produce(
            lib.ue_encrypt_searchable, self._set, native.view(as_bytes(label)),
            native.view(as_bytes(value)), native.view(as_bytes(context)), int(bool(envelope))))

    def tags(self, term: str | bytes, label: str) -> list[Tag]:
        """One for each chain among the keys."""
        tags = native.produce(lib.ue_tags, self._set, native.view(as_bytes(label)),
                              native.view(as_bytes(term)))
        return [Tag(tags[at:at + native.TAG_BYTES]) for at in range(0, len(tags), native.TAG_BYTES)]

    def __repr__(self) -> str:
        last = self.keys[-1]
        return f"<ue.Keyring {last.keyring}, {len(self.keys)} keys up to epoch {last.epoch}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Keyring is not pickled, since that would copy its secrets")

    @classmethod
    def _from_binary(cls, binary: bytes) -> Keyring:
        return cls(native.produce(lib.ue_to_text, native.view(binary)))

    @classmethod
    def _from_keyset(cls, pointer: int) -> Keyring:
        keyring = cls.__new__(cls)
        keyring._take(native.Handle("keyset", None, c_void_p(pointer)))
        return keyring

    def _lookup_arguments(self, terms: list[bytes], label: str) -> list[str]:
        arguments = (native.Buffer * 3)()
        native.check(lib.ue_lookup_arguments(
            arguments, self._set, native.view(as_bytes(label)),
            (native.Bytes * len(terms))(*map(native.view, terms)), c_size_t(len(terms))))
        return [native.take(argument).decode() for argument in arguments]

    def _binary(self) -> bytes:
        forms = map(lib.ue_secret_key_bytes, self._secrets.values())
        return b"".join(ctypes.string_at(form.data, form.size) for form in forms)

    def _staged(self) -> frozenset[KeyName]:
        return frozenset(key for key, secret in self._secrets.items()
                         if lib.ue_secret_key_is_staged(secret))

    def _secret(self, key: KeyName | None, default: Any = lib.ue_keyset_newest) -> c_void_p:
        if key is None:
            newest = c_void_p()
            native.check(default(byref(newest), self._set))
            return newest
        if key not in self._secrets:
            raise ArgumentError("the keyring has no such key")
        return self._secrets[key]

    def _source(self, key: KeyName | None, target: native.Name) -> c_void_p:
        if key is not None:
            return self._secret(key)
        source = c_void_p()
        native.check(lib.ue_keyset_source(byref(source), self._set, byref(target)))
        return source
