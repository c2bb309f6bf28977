"""ue.h, through ctypes."""
from __future__ import annotations

import ctypes
import os
import threading
import weakref
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_uint8, c_uint32, c_void_p
from typing import Any

from . import errors

SECRET_KEY, PUBLIC_KEY, TOKEN, CIPHERTEXT = 1, 2, 3, 4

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


def _load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(os.environ.get("UE_LIBRARY", "libue.so.1"))
    except OSError as error:
        raise ImportError(f"{error}: install libue, or give its path in UE_LIBRARY") from None
    for text in library.ue_error_message, library.ue_version, library.ue_suite_name:
        text.restype = c_char_p
    library.ue_keyset_count.restype = c_size_t
    library.ue_keyset_at.restype = c_void_p
    library.ue_secret_key_name.restype = POINTER(Name)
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


def suite_number(name: str | None) -> c_int:
    number = c_int(0)
    if name is not None:
        check(lib.ue_suite_by_name(byref(number), name.encode()))
    return number


def _free(kind: str, pointer: c_void_p, borrowed: object) -> None:
    getattr(lib, f"ue_{kind}_free")(pointer)


class Handle:
    """One of libue's objects.  What it was made from lives at least as long as it does."""

    def __init__(self, kind: str, maker: str, source: Handle | Bytes) -> None:
        self._as_parameter_ = c_void_p()
        check(getattr(lib, f"ue_{kind}_{maker}")(byref(self._as_parameter_), source))
        borrowed = source if isinstance(source, Handle) else None
        # Not at exit, when a daemon thread may still be using it.
        weakref.finalize(self, _free, kind, self._as_parameter_, borrowed).atexit = False


class PerThread(threading.local):
    """An encryptor, decryptor or updater serves one thread, so each thread gets its own."""

    def __init__(self, kind: str, source: Handle) -> None:
        self.handle = Handle(kind, "new", source)
