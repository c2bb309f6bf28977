"""Where an application's keys come from, by the ue command's rules, and when they have changed."""
from __future__ import annotations

import copy
import logging
import os
import subprocess
import time
from ctypes import byref
from dataclasses import dataclass, field
from functools import cached_property

from . import _native as native
from ._native import lib
from .errors import ArgumentError, Error, FormatError, KeyFileError, NoCurrentKeyError
from .keyring import Keyring, checked_path, read_key_file
from .objects import KeyName, PublicKey, key_name

RETRY_SECONDS = 1.0
# For a file that has never opened.  A folder may have a thousand, and each may cost an unwrapping.
REOPEN_SECONDS = 5.0
UNWRAP_SECONDS = 60
_KINDS = {native.SECRET_KEY: "key file", native.WRITER_KEY: "writer's key",
          native.PUBLIC_KEY: "public key"}

log = logging.getLogger("ue")


@dataclass(frozen=True)
class Held:
    """What a key file held at one moment."""

    keys: tuple[KeyName, ...]
    keyring: Keyring | None  # None if the file is a public key or a writer's key
    staged: frozenset[KeyName] = frozenset()
    version: tuple[int, ...] = ()
    kind: str = "key file"
    parsed: native.KeyFile = field(default_factory=native.KeyFile)

    @cached_property
    def key_set(self) -> frozenset[KeyName]:
        """Every read looks for its key, and a file may have hundreds."""
        return frozenset(self.keys)


_NOT_READ = Held((), None, version=(-1,))


class _Clock:
    """It stands still during a failure, or several slow ones would outlast each other's pauses."""

    def __init__(self) -> None:
        self._stops = (0.0, float("-inf"))  # Their total length, and the end of the last one.

    def now(self) -> float:
        return time.monotonic() - self._stops[0]

    def leave_out(self, started: float) -> None:
        """Threads may have failed side by side."""
        (total, last_end), end = self._stops, time.monotonic()
        self._stops = total + max(0.0, end - max(started, last_end)), end


_pauses = _Clock()


@dataclass(frozen=True)
class _Failure:
    """Why one version of a file did not load.  It is not tried again before `until`."""

    version: tuple[int, ...]
    error: Error
    until: float


class KeyFile:
    """It is first read when it is first asked."""

    def __init__(self, path: str | os.PathLike[str] | None, unwrap: str | None) -> None:
        self._is_unnamed = False
        if path is None:
            path = os.environ.get("UE_KEY_FILE") or None
            self._is_unnamed = (path is None) == (not os.environ.get("UE_KEY"))
        self._path = None if path is None else os.path.abspath(checked_path(path))
        self.name = self._path or "UE_KEY"
        self._unwrap = os.environ.get("UE_UNWRAP") if unwrap is None else unwrap
        self._readers_retry_at = 0.0
        self._logged_failure = ""
        self.held = _NOT_READ
        self._failure: _Failure | None = None

    def __repr__(self) -> str:
        return f"<key file {self.name}>"

    def current(self, wanted: KeyName | None = None, or_before: bool = True) -> Held:
        """A file that is gone or unreadable is an error, since that is how keys are withdrawn.

        If only the unwrapping fails, the keys from before will do, unless they lack `wanted`.
        """
        version, held = self._version(), self.held
        if version == held.version:
            return held
        failure, started = self._failure, time.monotonic()
        is_due = failure is None or failure.version != version or failure.until <= _pauses.now()
        if failure is None or is_due:
            try:
                held = self.held = self._load(version)
                self._failure = None
                return held
            except Error as error:
                _pauses.leave_out(started)
                # A copy has no traceback, whose frames hold the file's content.
                failure = self._failure = _Failure(version, copy.copy(error), _pauses.now() + (
                    RETRY_SECONDS if held.keys else REOPEN_SECONDS))
        if not (or_before and isinstance(failure.error, KeyFileError) and held.keys
                and (wanted is None or wanted in held.key_set)):
            raise copy.copy(failure.error)
        if is_due:
            log.warning("%s; going on with the keys from before", failure.error)
        return held

    def current_or_last(self) -> Held:
        """For a reader that has its key.  While one thread loads a file, the others go on."""
        if time.monotonic() < self._readers_retry_at:
            return self.held
        pause = RETRY_SECONDS
        try:
            if self._version() != self.held.version:
                # A time in place of a lock, which a fork could leave held for good.
                self._readers_retry_at = time.monotonic() + UNWRAP_SECONDS
                self.current()
            pause, self._logged_failure = 0, ""
        except (OSError, Error) as error:
            if str(error) != self._logged_failure:
                log.warning("%s; reads go on with the keys from before", error)
            self._logged_failure = str(error)
        finally:
            self._readers_retry_at = time.monotonic() + pause
        return self.held

    def writer_key(self, held: Held, key: KeyName) -> PublicKey:
        if held.keyring is not None:
            return held.keyring.writer_key(key)
        public = PublicKey(native.produce(lib.ue_file_text, native.view(self._read())).decode(
            errors="replace"))
        if public.key.keyring != key.keyring or public.key.epoch < key.epoch or (
                key.authenticated and not public.key.authenticated):
            raise NoCurrentKeyError(f"{self.name} was replaced while it was read")
        return public

    def _version(self) -> tuple[int, ...]:
        if self._is_unnamed:
            raise ArgumentError("give a key file, or set one of UE_KEY_FILE and UE_KEY")
        if self._path is None:
            return ()
        status = os.stat(self._path)
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _read(self) -> bytes:
        content = (os.fsencode(os.environ.get("UE_KEY", "")) if self._path is None
                   else read_key_file(self._path))
        if not content or lib.ue_file_kind(native.view(content)) in _KINDS:
            return content
        if not self._unwrap:
            raise FormatError(f"{self.name} holds no ue key: if it is wrapped, name the command"
                              " that opens it in UE_UNWRAP")
        try:
            ran = subprocess.run(self._unwrap, shell=True, input=content, stdout=subprocess.PIPE,
                                 timeout=UNWRAP_SECONDS)
            if ran.returncode == 0:
                return ran.stdout
            failure = f"exited with {ran.returncode}"
        except subprocess.TimeoutExpired:
            failure = "took too long"
        # Raised out here, since the command may spell out a password.
        raise KeyFileError(f"could not unwrap {self.name}: the command {failure}")

    def _load(self, version: tuple[int, ...]) -> Held:
        content, parsed = native.view(self._read()), native.KeyFile()
        native.check(lib.ue_key_file_parse(byref(parsed), content))
        if parsed.keys is None:
            # It takes megabytes, and a folder may have a thousand.  writer_key() reads it again.
            lib.ue_buffer_free(byref(parsed.lone_key))
            return Held((key_name(parsed.lone_name),), None, frozenset(), version,
                        _KINDS[lib.ue_file_kind(content)], parsed)
        keyring = Keyring._from_keyset(parsed.keys)
        return Held(keyring.keys, keyring, keyring._staged(), version, parsed=parsed)
