"""Asking the database which keys are published, without ever standing in a writer's way."""
from __future__ import annotations

import importlib
import importlib.util
import logging
import os
import threading
import time
from collections.abc import Mapping
from typing import Any, Callable

from .errors import NoCurrentKeyError

# The write that finds a question due waits this long for the answer.  No other write waits.
PATIENCE_SECONDS = 0.5
# Where each question takes a connection, the pause between them doubles up to this.
LONGEST_PAUSE_SECONDS = 2.0
# A question that has hung for so long is asked again.
GIVE_UP_SECONDS = 30.0
# For so long, one answer serves the first writes of all the keyrings in a folder.
SHARE_SECONDS = 60.0

_FIND_SCHEMA = """
    SELECT pg_catalog.quote_ident(nspname) FROM pg_catalog.pg_extension, pg_catalog.pg_namespace n
    WHERE n.oid OPERATOR(pg_catalog.=) extnamespace AND extname OPERATOR(pg_catalog.=) 'ue'"""
_IDLE = 0  # libpq's PQTRANS_IDLE

log = logging.getLogger("ue")
# While a key waits to be published, one connection stays open for each process and database.
_kept: dict[tuple[int, str], Any] = {}
# A pool's proxy rolls its connection back when it is dropped, so one that is shared never is.
_shared: list[Any] = []


def _first_value(row: Any) -> Any:
    if isinstance(row, Mapping):
        return next(iter(row.values()))
    return row if isinstance(row, str) else row[0]


def _key_ids(connection: Any, name: str | None) -> dict[str, set[str]]:
    """By name.  None asks for every name."""
    cursor = connection.cursor()
    cursor.execute(_FIND_SCHEMA)
    found = cursor.fetchone()
    if found is None:
        raise NoCurrentKeyError("the database does not have the extension ue")
    cursor.execute("SELECT pg_catalog.concat(key_id, ' ', name)"
                   f" FROM {_first_value(found).replace('%', '%%')}.ue_keys"
                   + ("" if name is None else " WHERE name OPERATOR(pg_catalog.=) %s"),
                   () if name is None else (name,))
    ids: dict[str, set[str]] = {}
    for key_id, _, owner in (_first_value(row).partition(" ") for row in cursor.fetchall()):
        ids.setdefault(owner, set()).add(key_id)
    return ids


def _is_in_transaction(connection: Any) -> bool:
    driver = getattr(connection, "dbapi_connection", connection)
    return bool(getattr(getattr(driver, "info", None), "transaction_status", _IDLE) != _IDLE)


class Neighbours:
    """What a folder's keyrings share, so that each does not take a connection or a thread."""

    def __init__(self) -> None:
        self.ids: dict[str, set[str]] = {}
        self.good_until = 0.0
        self.overdue: threading.Thread | None = None
        self.overdue_until = 0.0


class Published:
    """The ids of one name's published keys, as of the last answer."""

    def __init__(self, name: str, database: str | Callable[[], Any]) -> None:
        self.ids: frozenset[str] = frozenset()
        self.neighbours: Neighbours | None = None
        self._name = name
        self._database = database
        self._proxy: Any = None
        self._asked_at = 0.0
        self._doublings = 0
        self._has_failed = False
        # By process, since a fork leaves the asking thread behind.
        self._asking: dict[int, threading.Thread] = {}

    def ask(self, awaited: str) -> None:
        """Here and now.  `awaited` is the id after which there will be nothing more to ask."""
        self._asked_at = time.monotonic()
        shared = None if self.ids else self.neighbours
        if shared is not None and self._asked_at < shared.good_until:
            # An old answer will do only if it has the file's newest key.
            if awaited in shared.ids.get(self._name, ()):
                self.ids = frozenset(shared.ids[self._name])
                return
            shared = None
        name = self._name if shared is None else None
        if isinstance(self._database, str):
            ids = self._ask_by_string(self._database, name, awaited)
        else:
            ids = self._ask_by_function(self._database, name)
            self._doublings = min(self._doublings + 1, 16)
        self.ids = frozenset(ids.get(self._name, ()))
        if shared is not None:
            shared.ids, shared.good_until = ids, time.monotonic() + SHARE_SECONDS

    def ask_again_soon(self) -> None:
        self._asked_at = float("-inf")
        self._doublings = 0

    def refresh(self, awaited: str, pause: float) -> None:
        """Asks in another thread, if the pause since the last question is over."""
        process, waited = os.getpid(), time.monotonic() - self._asked_at
        if waited <= min(pause * 2 ** self._doublings, LONGEST_PAUSE_SECONDS):
            return
        shared = self.neighbours or Neighbours()
        if shared.overdue and shared.overdue.is_alive() and time.monotonic() < shared.overdue_until:
            return
        if GIVE_UP_SECONDS < waited < float("inf"):
            self._asking.pop(process, None)
        thread = threading.Thread(target=self._ask_quietly, args=(awaited,), name="ue", daemon=True)
        if self._asking.setdefault(process, thread) is not thread:
            return
        self._asked_at = time.monotonic()
        try:
            thread.start()
        except RuntimeError:
            self._asking.pop(process, None)
            return
        if not self._has_failed:
            thread.join(PATIENCE_SECONDS)
            if thread.is_alive():
                shared.overdue, shared.overdue_until = thread, time.monotonic() + GIVE_UP_SECONDS

    def _ask_quietly(self, awaited: str) -> None:
        try:
            self.ask(awaited)
            self._has_failed = False
        except Exception as error:
            if not self._has_failed:
                log.warning("could not ask which keys are published as %r, so writes go on under"
                            " the last one: %s", self._name, type(error).__name__)
            self._has_failed = True
            self._doublings = min(self._doublings + 1, 16)
        finally:
            self._asking.pop(os.getpid(), None)

    def _ask_by_string(self, conninfo: str, name: str | None, awaited: str) -> dict[str, set[str]]:
        place = os.getpid(), conninfo
        connection = _kept.pop(place, None)
        is_new = connection is None
        if is_new:
            driver = "psycopg" if importlib.util.find_spec("psycopg") else "psycopg2"
            connection = importlib.import_module(driver).connect(conninfo)
        try:
            ids = _key_ids(connection, name)
            connection.rollback()
        except Exception:
            connection.close()
            if is_new:
                raise
            return self._ask_by_string(conninfo, name, awaited)
        is_done = awaited in ids.get(self._name, ())
        if is_done or _kept.setdefault(place, connection) is not connection:
            connection.close()
        self._doublings = 0
        return ids

    def _ask_by_function(self, connect: Callable[[], Any], name: str | None) -> dict[str, set[str]]:
        """A connection that comes in a transaction is the application's, and is left as it is."""
        connection = self._proxy or connect()
        is_shared = _is_in_transaction(connection)
        if is_shared and self._proxy is None and hasattr(connection, "dbapi_connection"):
            self._proxy = connection
            _shared.append(connection)
        try:
            return _key_ids(connection, name)
        finally:
            if connection is not self._proxy and not is_shared:
                connection.close()
            elif not is_shared:
                connection.rollback()
