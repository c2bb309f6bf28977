"""Keys for a running application, which follow a rotation."""
from __future__ import annotations

import itertools
import os
import weakref
from collections.abc import Iterable
from ctypes import byref
from typing import Any, Callable, NamedTuple

from . import _native as native
from ._keyfile import Held, KeyFile
from ._native import lib
from ._published import Published
from ._recent import Recent
from .errors import ArgumentError, NoCurrentKeyError, WrongKeyError
from .keyring import Keyring
from .objects import (Ciphertext, KeyName, PublicKey, Tag, as_bytes, key_name, native_name,
                      require_ciphertext)

# While the file has a key that is not yet published, the server is asked this often at most.
RECHECK_SECONDS = 0.1


def _shrink(reference: weakref.ref[LiveKeyring]) -> None:
    keys = reference()
    if keys is not None and keys._file.held.keyring is not None:
        keys._file.held.keyring._decryptors.drop_idle()


# At ue128-aes a public key takes 9 MB, and a decryptor up to 0.6 MB for each epoch that it has
# read.  At ue128-module a public key takes 52 KB.
_public_keys: Recent[PublicKey] = Recent(16)
_module_public_keys: Recent[PublicKey] = Recent(1024)
_readers: Recent[weakref.ref[LiveKeyring]] = Recent(128, _shrink)
_serials = itertools.count()
# For reading by the value, where a column has a function in place of one keyring.
NOT_YET_KNOWN = ""
_by_keyring: dict[str, weakref.WeakValueDictionary[int, LiveKeyring]] = {
    NOT_YET_KNOWN: weakref.WeakValueDictionary()}


def holders_of(keyring: str) -> list[LiveKeyring]:
    references = _by_keyring[keyring].valuerefs() if keyring in _by_keyring else []
    return [keys for keys in (reference() for reference in references) if keys is not None]


class Lookup(NamedTuple):
    """The arguments of ue_lookup()."""

    name: str
    tags: list[Tag]
    epochs: str
    key_ids: list[str]


class LiveKeyring:
    """Encrypts under the newest key in `key_file` that writers may use, and follows the file.

    `key_file` may be wrapped, or be a public key or a writer's key; None takes it from the
    environment.  `database` is a connection string, or a function that opens a DB-API connection.
    With one, a key must be published as `name`; without, it must not be staged.  The server only
    chooses among the file's keys, and only forwards: never before `min_epoch`, or an epoch written
    under or read.  With `lazy`, the file is first read when a key is first needed.
    """

    def __init__(self, name: str, key_file: str | os.PathLike[str] | None = None,
                 database: str | Callable[[], Any] | None = None, min_epoch: int = 0,
                 *, unwrap: str | None = None, lazy: bool = False) -> None:
        self._name = name
        self._file = KeyFile(key_file, unwrap)
        self._published = None if database is None else Published(name, database)
        self._is_tenant = False
        self._min_epoch = min_epoch
        # Sets, so that no thread's addition is lost to another's.
        self._floors: set[tuple[str, int]] = set()
        self._in_use: set[KeyName] = set()
        self._serial = next(_serials)
        self._last_held: Held | None = None
        self._last_key: KeyName | None = None
        if lazy:
            _by_keyring[NOT_YET_KNOWN][self._serial] = self
        else:
            self._held()

    def encrypt(self, value: str | bytes, context: str | bytes = "", envelope: bool = False,
                search: str | None = None) -> Ciphertext:
        """`search` is the label for a tag."""
        held = self._held()
        key = self._public_key(held)
        if search is None:
            return key.encrypt(value, context, envelope)
        return self._secrets(held, "tag").encrypt_searchable(key, value, search, context, envelope)

    def decrypt(self, value: Ciphertext, context: str | bytes = "") -> bytes:
        require_ciphertext(value)
        key = value.key
        held = self._held_for_reading(key)
        plaintext = self._secrets(held, "decrypt").decrypt(value, context)
        _readers.get(self._serial, lambda: weakref.ref(self))
        if key not in self._in_use:
            self._note_in_use(key, held)
        return plaintext

    def lookup(self, terms: str | bytes | Iterable[str | bytes], label: str) -> Lookup:
        """What finds a term, or any of several."""
        keyring = self._secrets(self._held(), "look up")
        listed = [terms] if isinstance(terms, (str, bytes)) else terms
        tags, epochs, ids = keyring._lookup_arguments(list(map(as_bytes, listed)), label)
        return Lookup(self._name, [Tag(tag) for tag in tags[1:-1].split(",") if tag], epochs,
                      ids[1:-1].split(","))

    def current_key(self) -> PublicKey:
        """What a write would encrypt with.  For an authenticated key, that is a secret."""
        return self._public_key(self._held())

    def __repr__(self) -> str:
        return f"<ue.LiveKeyring {self._name!r}>"

    def __deepcopy__(self, memo: Any) -> LiveKeyring:
        """It stands for its file, and a copy would copy secrets."""
        return self

    def _held(self, wanted: KeyName | None = None, or_before: bool = True) -> Held:
        return self._adopt(self._file.current(wanted, or_before))

    def _adopt(self, held: Held) -> Held:
        if held is not self._last_held:
            for keyring in {key.keyring for key in held.keys}:
                _by_keyring.setdefault(keyring, weakref.WeakValueDictionary())[self._serial] = self
            _by_keyring[NOT_YET_KNOWN].pop(self._serial, None)
            if self._published is not None:
                self._published.ask_again_soon()
            self._last_held = held
        return held

    def _held_for_reading(self, key: KeyName) -> Held:
        """A key that has left the file may be a forger's.  A file that is gone stops no read."""
        if key not in self._file.held.key_set:
            return self._held(key)
        return self._adopt(self._file.current_or_last())

    def _secrets(self, held: Held, action: str) -> Keyring:
        if held.keyring is None:
            error = WrongKeyError if action == "decrypt" else ArgumentError
            raise error(f"{self._file.name} is a {held.kind}, which cannot {action}")
        return held.keyring

    def _note_in_use(self, key: KeyName, held: Held) -> None:
        """A value under a key that is not staged shows that writers have moved on to it."""
        is_published = self._published is not None and key.id in self._published.ids
        if key not in held.staged or is_published:
            self._in_use.add(key)
            self._floors.add((key.keyring, key.epoch))
        elif self._published is not None:
            self._published.ask_again_soon()

    def _public_key(self, held: Held) -> PublicKey:
        key = self._last_key = self._choose(held)
        self._floors.add((key.keyring, key.epoch))
        kept = _module_public_keys if key.suite.endswith("-module") else _public_keys
        # A file with the public key alone must neither find the writer's key, nor displace it.
        return kept.get(key.id + held.kind, lambda: self._file.writer_key(held, key))

    def _floor(self, keyring: str) -> int:
        """An erased tenant's name may go to a new tenant, whose epochs start again."""
        return max([self._min_epoch, *(epoch for used, epoch in self._floors.copy()
                                       if used == keyring or not self._is_tenant)])

    def _choose(self, held: Held) -> KeyName:
        # Before the choice, or another thread could raise it past a choice that was right.
        floor, last = self._floor(held.keys[-1].keyring), held.keys[-1]
        if self._published is None:
            return self._newest_allowed(held, floor)
        try:
            key = self._newest_allowed(held, floor)
        except NoCurrentKeyError:
            key = None
        if key is None:
            self._published.ask(last.id)
        elif key.epoch < last.epoch:
            self._published.refresh(last.id, RECHECK_SECONDS)
        else:
            return key
        return self._newest_allowed(held, floor)

    def _newest_allowed(self, held: Held, floor: int) -> KeyName:
        writer, last_key = native.Writer(min_epoch=min(max(floor, 0), 2**32 - 1)), self._last_key
        if last_key is not None:
            writer.key = native_name(last_key)
        if self._published is not None:
            ids = self._published.ids
            # A key in use counts as published, unless another key of its epoch really is.
            epochs = {key.epoch for key in held.keys if key.id in ids}
            names = [native_name(key) for key in held.keys
                     if key.id in ids or (key in self._in_use and key.epoch not in epochs)]
            writer.published, writer.n_published = (native.Name * len(names))(*names), len(names)
        if lib.ue_choose_key(byref(writer), byref(held.parsed)) != 0:
            raise NoCurrentKeyError(f"{self._file.name} has no key to write under as"
                                    f" {self._name!r}: {lib.ue_error_message().decode()}")
        return key_name(writer.key)
