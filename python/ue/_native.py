"""ue.h, through ctypes."""
from __future__ import annotations

import ctypes
import os
import weakref
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_uint8, c_uint32, c_void_p
from typing import Any, Callable

from . import errors

SECRET_KEY, PUBLIC_KEY, TOKEN, CIPHERTEXT, WRITER_KEY = 1, 2, 3, 4, 5
AUTHENTICATED = 128
NEXT_SEARCH, NEXT_NEW_TAGS = 1, 2
TAG_BYTES = 16

_ERRORS: dict[int, type[Exception]] = {
    1: MemoryError,
    4: errors.ArgumentError,
    5: errors.FormatError,
    6: errors.VersionError,
    7: errors.DamagedError,
    8: errors.WrongKeyError,
    9: errors.WrongContextError,
    10: errors.BudgetError,
    11: errors.TooLargeError,
    12: errors.TagError,
    13: errors.NotAuthenticError,
}


class Bytes(ctypes.Structure):
    """It keeps the bytes that it points to alive."""

    _fields_ = [("data", c_char_p), ("size", c_size_t)]


class Buffer(ctypes.Structure):
    _fields_ = [("data", c_void_p), ("size", c_size_t)]


class Name(ctypes.Structure):
    _fields_ = [("suite", c_int), ("epoch", c_uint32), ("keyring", c_uint8 * 8),
                ("id", c_uint8 * 16)]


class Info(ctypes.Structure):
    _fields_ = [("kind", c_int), ("version", c_uint), ("size", c_size_t), ("key", Name),
                ("old_key", Name), ("token_type", c_int), ("mode", c_int),
                ("padded_size", c_uint32), ("updates_left", c_uint32),
                ("variance", ctypes.c_uint64)]


class TagInfo(ctypes.Structure):
    _fields_ = [("label", ctypes.c_char * 256), ("tag", c_uint8 * TAG_BYTES)]


class KeyFile(ctypes.Structure):
    _fields_ = [("keys", c_void_p), ("lone_key", Buffer), ("lone_name", Name)]


class Writer(ctypes.Structure):
    _fields_ = [("key", Name), ("min_epoch", c_uint32), ("published", POINTER(Name)),
                ("n_published", c_size_t)]


def _load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(os.environ.get("UE_LIBRARY", "libue.so.1"))
    except OSError as error:
        raise ImportError(f"{error}: install libue, or give its path in UE_LIBRARY") from None
    if not hasattr(library, "ue_choose_key"):
        raise ImportError("libue is older than this package: install libue 1.2 or later")
    for text in library.ue_error_message, library.ue_version, library.ue_suite_name:
        text.restype = c_char_p
    library.ue_keyset_count.restype = c_size_t
    library.ue_keyset_at.restype = c_void_p
    library.ue_secret_key_name.restype = POINTER(Name)
    library.ue_secret_key_is_staged.restype = ctypes.c_bool
    library.ue_secret_key_bytes.restype = Buffer
    return library


lib = _load()


def view(data: bytes) -> Bytes:
    return Bytes(data, len(data))


def check(result: int) -> None:
    if result != 0:
        raise _ERRORS.get(result, errors.Error)(lib.ue_error_message().decode())


def take(buffer: Buffer) -> bytes:
    try:
        return ctypes.string_at(buffer.data, buffer.size)
    finally:
        lib.ue_buffer_free(byref(buffer))


def produce(function: Any, *arguments: Any) -> bytes:
    """Calls a function whose first parameter is its output."""
    out = Buffer()
    check(function(byref(out), *arguments))
    return take(out)


def inspect(kind: int, data: bytes) -> Info:
    info = Info()
    check(lib.ue_inspect(byref(info), kind, view(data)))
    return info


def suite_number(name: str | None, authenticate: bool = False) -> c_int:
    number = c_int(0)
    if name is not None:
        check(lib.ue_suite_by_name(byref(number), name.encode()))
    return c_int(number.value | AUTHENTICATED) if authenticate else number


def strength(suite: str) -> int:
    return int(lib.ue_suite_strength(suite_number(suite)))


class Handle:
    """One of libue's objects."""

    def __init__(self, kind: str, maker: str | None, source: Handle | Bytes | c_void_p) -> None:
        """Without a maker, it takes over `source`, which libue has made already."""
        self._as_parameter_ = source if isinstance(source, c_void_p) else c_void_p()
        if maker:
            check(getattr(lib, f"ue_{kind}_{maker}")(byref(self._as_parameter_), source))
        # Not at exit, when a daemon thread may still be using it.
        weakref.finalize(self, getattr(lib, f"ue_{kind}_free"), self._as_parameter_).atexit = False


class Pool:
    """Encryptors, decryptors or updaters, each lent to one call at a time.

    It takes no lock, which a fork could copy while it is held.  Two threads may both load the
    source, which does no harm.
    """

    def __init__(self, kind: str, load_source: Callable[[], Handle]) -> None:
        self._kind = kind
        self._load_source = load_source
        self._source: Handle | None = None
        self._idle: list[Handle] = []

    def call(self, function: Any, output: Any, *arguments: Any) -> None:
        """Calls a function that takes its output, a handle, and then the arguments."""
        try:
            handle = self._idle.pop()
        except IndexError:
            self._source = self._source or self._load_source()
            handle = Handle(self._kind, "new", self._source)
        try:
            check(function(output, handle, *arguments))
        finally:
            self._idle.append(handle)

    def produce(self, function: Any, *arguments: Any) -> bytes:
        out = Buffer()
        self.call(function, byref(out), *arguments)
        return take(out)

    def drop_idle(self) -> None:
        self._idle.clear()
