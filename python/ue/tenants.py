"""A keyring for each tenant."""
from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, Callable, Union

from ._keyfile import Held
from ._published import Neighbours
from .errors import (ArgumentError, Error, KeyFileError, NoCurrentKeyError, NotAuthenticError,
                     WrongKeyError)
from .live import NOT_YET_KNOWN, LiveKeyring, holders_of
from .objects import Ciphertext, KeyName

# What a column takes: one keyring, or a function that picks the one for a write or a lookup.
Keys = Union[LiveKeyring, Callable[[], LiveKeyring]]

_folders: list[weakref.ref[Tenants]] = []


def held_unless_erased(keys: LiveKeyring, wanted: KeyName | None = None) -> Held | None:
    """A tenant whose key file is gone is gone at once, though its keys may still be in memory.

    Only a read goes on with the keys from before a file that does not unwrap.  That file may be a
    new tenant's, and a value under the erased tenant's key would be lost.
    """
    try:
        return keys._held(wanted, or_before=wanted is not None)
    except KeyFileError:
        raise
    except (OSError, Error) as error:
        if isinstance(error, FileNotFoundError) and not os.path.islink(keys._file.name):
            return None
        raise KeyFileError(f"could not read {keys._file.name}: {error}") from None


class Tenants:
    """A folder of key files.  tenants[name] is the LiveKeyring `name`, from the file name.key."""

    def __init__(self, folder: str | os.PathLike[str],
                 database: str | Callable[[], Any] | None = None,
                 *, unwrap: str | None = None) -> None:
        self._folder = os.path.abspath(folder)
        self._database = database
        self._unwrap = unwrap
        self._opened: dict[str, LiveKeyring] = {}
        self._neighbours = Neighbours()
        _folders.append(weakref.ref(self))

    def __getitem__(self, name: str) -> LiveKeyring:
        keys = self._unread(name)
        if not keys._file.held.keys:
            keys._held()
        return keys

    def __repr__(self) -> str:
        return f"<ue.Tenants {self._folder}>"

    def __deepcopy__(self, memo: Any) -> Tenants:
        return self

    def _unread(self, name: str) -> LiveKeyring:
        """Only a name that has a file is kept, since names may come from anyone."""
        if not isinstance(name, str) or os.path.basename(name) != name or "\0" in name:
            raise ArgumentError("a tenant's name must be a str that can name a file")
        if name in self._opened:
            return self._opened[name]
        path = os.path.join(self._folder, f"{name}.key")
        keys = LiveKeyring(name, path, self._database, unwrap=self._unwrap, lazy=True)
        keys._is_tenant = True
        if keys._published is not None:
            keys._published.neighbours = self._neighbours
        return self._opened.setdefault(name, keys) if os.path.lexists(path) else keys

    def _all(self) -> Iterator[LiveKeyring]:
        try:
            entries = os.listdir(self._folder)
        except OSError as error:
            raise KeyFileError(f"could not list {self._folder}: {error.strerror}") from None
        for entry in entries:
            if entry.endswith(".key"):
                yield self._unread(entry.removesuffix(".key"))


class Search:
    """For the file that has a key.  One that cannot be read must not hide another."""

    def __init__(self, key: KeyName) -> None:
        self._key = key
        self.failure: KeyFileError | None = None
        self.is_erased = False

    def among(self, candidates: Iterable[LiveKeyring]) -> LiveKeyring | None:
        try:
            for keys in candidates:
                try:
                    held = held_unless_erased(keys, self._key)
                except KeyFileError as error:
                    self.failure = self.failure or error
                    continue
                if held is not None and held.keyring is not None and self._key in held.key_set:
                    return keys
                if held is None and self._key in keys._file.held.key_set:
                    self.is_erased = self.is_erased or os.path.isdir(
                        os.path.dirname(keys._file.name))
        except KeyFileError as error:
            self.failure = self.failure or error
        return None

    def error(self) -> Error:
        key = f"epoch {self._key.epoch} of keyring {self._key.keyring}"
        if self.failure is not None and not self.is_erased:
            return KeyFileError(f"{key} may be in a key file that does not open: {self.failure}")
        return WrongKeyError(f"no key file at hand has {key}: its tenant is erased, or the file is"
                             " out of date or has no secret key")


def for_writing(keys: Keys) -> LiveKeyring:
    try:
        picked = keys() if callable(keys) else keys
    except LookupError as error:
        # A note, since programs may catch the function's own error.
        if sys.version_info >= (3, 11):
            error.add_note("ue asked the column's function for a keyring. Set the current tenant,"
                           " or let each row choose its key with tenant_column=.")
        raise
    if not isinstance(picked, LiveKeyring):
        raise TypeError(f"expected a LiveKeyring, not {type(picked).__name__}")
    return picked


def to_store(value: Ciphertext, authenticated: bool) -> Ciphertext:
    """A column that demands a MAC could not read a value back without one."""
    if authenticated and not value.key.authenticated:
        raise NoCurrentKeyError(
            f"a MAC is demanded, but epoch {value.key.epoch} of keyring {value.key.keyring} is not"
            ' authenticated: run "ue rotate --authenticate"')
    return value


def check_mac(value: Ciphertext, authenticated: bool) -> None:
    if authenticated and not value.key.authenticated:
        raise NotAuthenticError("the value is not authentic: a MAC is demanded, and it has none")


def _picked(keys: Keys) -> Iterator[LiveKeyring]:
    """The function may open its keyrings on demand, or fail for want of a tenant."""
    try:
        picked = for_writing(keys)
    except KeyFileError:
        raise
    except Exception:
        return
    yield picked


def for_reading(keys: Keys, value: Ciphertext, authenticated: bool = False) -> LiveKeyring:
    """The cheap candidates come first, since opening a file may take an unwrapping."""
    check_mac(value, authenticated)
    if not callable(keys):
        return keys
    search = Search(value.key)
    found = search.among(holders_of(value.key.keyring))
    is_located = search.failure is not None
    found = found or search.among(_picked(keys))
    if found is None and not is_located:
        for folder in filter(None, [reference() for reference in _folders]):
            found = found or search.among(folder._all())
        # Another thread may have opened a lazy one meanwhile.
        found = found or search.among(holders_of(NOT_YET_KNOWN) + holders_of(value.key.keyring))
    if found is None:
        raise search.error()
    return found
