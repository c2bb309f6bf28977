"""Which of a folder's keyrings serve a row, where tenant_column= names the row's tenant."""
from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress

from .errors import ArgumentError, Error, KeyFileError, NoCurrentKeyError, WrongKeyError
from .live import LiveKeyring, Lookup, holders_of
from .objects import KeyName
from .tenants import Search, Tenants, held_unless_erased

_REPAIR = 'run "ue reencrypt --tenants DIR --tenant-column COL" if you trust whoever wrote it'


def _is_name(name: str) -> bool:
    return bool(name) and "/" not in name and "\0" not in name


def checked_name(name: str) -> str:
    if not _is_name(name):
        raise ArgumentError("a tenant's name must not be NULL or empty, or hold a slash or a NUL")
    return name


def _own_keys(tenants: Tenants, name: str, if_erased: type[Error],
              wanted: KeyName | None = None) -> LiveKeyring:
    keys = tenants._unread(checked_name(name))
    if held_unless_erased(keys, wanted) is not None:
        return keys
    if not os.path.isdir(tenants._folder):
        raise KeyFileError(f"the folder {tenants._folder} is missing")
    raise if_erased(f"there is no key file {keys._file.name}: the tenant is erased, or its file has"
                    " not come to this machine")


def writing_keys(tenants: Tenants, name: str) -> LiveKeyring:
    return _own_keys(tenants, name, NoCurrentKeyError)


def _checked_keys(tenants: Tenants, name: str, key: KeyName) -> LiveKeyring:
    if not _is_name(name):
        raise WrongKeyError(f"the value's row names no tenant: give it one, and {_REPAIR}")
    keys = _own_keys(tenants, name, WrongKeyError, key)
    if key in keys._file.held.key_set:
        return keys
    if any(own.keyring == key.keyring for own in keys._file.held.keys):
        raise WrongKeyError(f"{keys._file.name} lacks the value's key, of epoch {key.epoch}")
    raise WrongKeyError(f"the value is under keyring {key.keyring}, and its row's tenant has"
                        f" another in {keys._file.name}: {_REPAIR}")


def reading_keys(tenants: Tenants, name: str, key: KeyName, converting: bool) -> LiveKeyring:
    """Only while converting may a value be under another key of the folder than its tenant's."""
    if not converting:
        return _checked_keys(tenants, name, key)
    search = Search(key)
    found = (search.among(keys for keys in holders_of(key.keyring)
                          if tenants._opened.get(keys._name) is keys)
             or search.among([tenants._unread(name)] if _is_name(name) else [])
             or search.among(tenants._all()))
    if found is None:
        raise search.error()
    return found


def lookups(tenants: Tenants, names: Iterable[str], terms: list[bytes], label: str,
            converting: bool) -> list[Lookup]:
    """They find whatever reading_keys() would read in these tenants' rows."""
    own = {name: _own_keys(tenants, name, WrongKeyError) for name in names}
    found = [keys.lookup(terms, label) for keys in own.values()]
    for keys in tenants._all() if converting and own else ():
        if keys._name not in own and held_unless_erased(keys) is not None:
            keys._secrets(keys._file.held, "look up")
            # The terms have passed, so this keyring is not searchable, and has tagged no value.
            with suppress(ArgumentError):
                found.append(keys.lookup(terms, label))
    return found
