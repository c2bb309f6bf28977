"""Keys for a running application, which follow a rotation."""
from __future__ import annotations

import contextlib
import os
import threading
import time
from typing import Any, Callable

from .errors import NoCurrentKeyError
from .keyring import Keyring, checked_path
from .objects import Ciphertext, KeyName, PublicKey

# While the file has a key that is not yet published, the server is asked this often.
RECHECK_SECONDS = 0.1

_FIND_SCHEMA = """
    SELECT pg_catalog.quote_ident(nspname) FROM pg_catalog.pg_extension, pg_catalog.pg_namespace n
    WHERE n.oid OPERATOR(pg_catalog.=) extnamespace AND extname OPERATOR(pg_catalog.=) 'ue'"""


def _connector(conninfo: str) -> Callable[[], Any]:
    import psycopg

    return lambda: psycopg.connect(conninfo)


class LiveKeyring:
    """Encrypts under the newest key that is both published as `name` and in `key_file`.

    `database` is a connection string for psycopg, or a function that opens a DB-API connection.
    The server only chooses among the file's keys, and only forwards: never before `min_epoch`, or
    before an epoch that this object has written under or read.
    """

    def __init__(self, name: str, key_file: str | os.PathLike[str],
                 database: str | Callable[[], Any], min_epoch: int = 0) -> None:
        self._name = name
        self._connect = _connector(database) if isinstance(database, str) else database
        self._floor = min_epoch
        self._locks: dict[int, threading.RLock] = {}
        self._path = os.path.abspath(checked_path(key_file))
        self._version: tuple[int, ...] = ()
        self._keyring: Keyring
        self._current: PublicKey | None = None
        self._asked_at = 0.0
        self._reload_if_changed()

    def encrypt(self, value: str | bytes, context: str | bytes = "",
                envelope: bool = False) -> Ciphertext:
        return self.current_key().encrypt(value, context, envelope)

    def decrypt(self, value: Ciphertext, context: str | bytes = "") -> bytes:
        key = value.key
        with self._lock():
            if key not in self._keyring.keys:
                self._reload_if_changed()
            keyring = self._keyring
        plaintext = keyring.decrypt(value, context)
        self._see(key)
        return plaintext

    def current_key(self) -> PublicKey:
        with self._lock():
            self._reload_if_changed()
            if self._current is None or self._may_be_outdated(self._current.key):
                previous, self._current = self._current, None
                key = self._choose()
                unchanged = previous is not None and previous.key == key
                self._current = previous if unchanged else self._keyring.public_key(key)
                self._asked_at = time.monotonic()
                self._see(key)
            assert self._current is not None
            return self._current

    def __repr__(self) -> str:
        return f"<ue.LiveKeyring {self._name!r}>"

    def _lock(self) -> threading.RLock:
        """One for each process: a fork may copy a lock that is held."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def _see(self, key: KeyName) -> None:
        with self._lock():
            self._floor = max(self._floor, key.epoch)

    def _reload_if_changed(self) -> None:
        status = os.stat(self._path)
        version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if version != self._version:
            self._keyring, self._version = Keyring.load(self._path), version
            self._current = None

    def _may_be_outdated(self, key: KeyName) -> bool:
        """With no later key in the file, no answer from the server could change the choice."""
        if key.epoch < self._floor:
            return True
        return (self._keyring.keys[-1].epoch > key.epoch
                and time.monotonic() - self._asked_at > RECHECK_SECONDS)

    def _published_ids(self) -> set[str]:
        with contextlib.closing(self._connect()) as connection:
            cursor = connection.cursor()
            cursor.execute(_FIND_SCHEMA)
            schema = cursor.fetchone()
            if schema is None:
                raise NoCurrentKeyError("the database does not have the extension ue")
            cursor.execute(f"SELECT key_id FROM {schema[0].replace('%', '%%')}.ue_keys"
                           " WHERE name OPERATOR(pg_catalog.=) %s", (self._name,))
            return {row[0] for row in cursor.fetchall()}

    def _choose(self) -> KeyName:
        published = self._published_ids()
        vouched = [key for key in self._keyring.keys if key.id in published]
        if not vouched:
            raise NoCurrentKeyError(f"no key in {self._path} is published as {self._name!r}")
        if len({key.keyring for key in self._keyring.keys}) > 1:
            raise NoCurrentKeyError(f"{self._path} holds several keyrings, and the server must not"
                                    " choose among them: give each keyring its own file")
        key = vouched[-1]
        if key.epoch < self._floor:
            raise NoCurrentKeyError(
                f"the newest key that is published as {self._name!r} and in {self._path} has epoch"
                f" {key.epoch}, but writing needs epoch {self._floor} or later: publish that"
                " key, or bring the key file up to date")
        return key
