"""A keyring for each tenant."""
from __future__ import annotations

import contextlib
import os
import weakref
from typing import Any, Callable, Union

from .errors import ArgumentError, Error, NoCurrentKeyError, NotAuthenticError, WrongKeyError
from .live import LiveKeyring, holders_of
from .objects import Ciphertext

# What a column takes: one keyring, or a function that picks the one for a write or a lookup.
Keys = Union[LiveKeyring, Callable[[], LiveKeyring]]

_folders: list[weakref.ref[Tenants]] = []


class Tenants:
    """A folder of key files.  tenants[name] is the LiveKeyring `name`, from the file name.key."""

    def __init__(self, folder: str | os.PathLike[str],
                 database: str | Callable[[], Any] | None = None,
                 *, unwrap: str | None = None) -> None:
        self._folder = os.path.abspath(folder)
        self._database = database
        self._unwrap = unwrap
        self._opened: dict[str, LiveKeyring] = {}
        _folders.append(weakref.ref(self))

    def __getitem__(self, name: str) -> LiveKeyring:
        if not isinstance(name, str) or os.path.basename(name) != name or "\0" in name:
            raise ArgumentError("a tenant's name must be a str that can name a file")
        if name not in self._opened:
            path = os.path.join(self._folder, f"{name}.key")
            self._opened.setdefault(name, LiveKeyring(name, path, self._database,
                                                      unwrap=self._unwrap))
        return self._opened[name]

    def __repr__(self) -> str:
        return f"<ue.Tenants {self._folder}>"

    def _find(self, value: Ciphertext) -> LiveKeyring | None:
        """One tenant's unreadable file must not keep another's from being found."""
        for entry in os.listdir(self._folder):
            if entry.endswith(".key"):
                with contextlib.suppress(OSError, Error):
                    keys = self[entry.removesuffix(".key")]
                    if value.key in keys._held().keys:
                        return keys
        return None


def for_writing(keys: Keys) -> LiveKeyring:
    picked = keys() if callable(keys) else keys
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


def for_reading(keys: Keys, value: Ciphertext, authenticated: bool = False) -> LiveKeyring:
    """A tenant whose key file is gone is gone at once, though its keys may still be in memory."""
    if authenticated and not value.key.authenticated:
        raise NotAuthenticError("the value is not authentic: a MAC is demanded, and it has none")
    if not callable(keys):
        return keys
    key = value.key
    for holder in holders_of(key.keyring):
        with contextlib.suppress(OSError, Error):
            if key in holder._held().keys and holder._file.held.keyring is not None:
                return holder
    for reference in _folders:
        folder = reference()
        found = None if folder is None else folder._find(value)
        if found is not None:
            return found
    # The function may open its keyrings on demand, or fail for want of a tenant.
    with contextlib.suppress(Exception):
        picked = for_writing(keys)
        if key in picked._held().keys:
            return picked
    raise WrongKeyError(f"no key file at hand has epoch {key.epoch} of keyring {key.keyring}: its"
                        " tenant is erased, or the file is out of date or unreadable")
