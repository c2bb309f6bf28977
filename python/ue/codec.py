"""Between an application's values and the bytes that get sealed.  No error repeats a value."""
from __future__ import annotations

import json
from typing import Any

from .errors import ArgumentError, FormatError


def encode_json(value: Any) -> bytes:
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False).encode()
    except (TypeError, ValueError):
        pass
    raise ArgumentError("the value cannot be written as JSON")


def decode_text(plaintext: bytes) -> str:
    try:
        return plaintext.decode()
    except UnicodeDecodeError:
        pass
    raise FormatError("the decrypted value is not text: read it as bytes")


def decode_json(plaintext: bytes) -> Any:
    try:
        return json.loads(plaintext.decode())
    except ValueError:
        pass
    raise FormatError("the decrypted value is not JSON: read it as text or bytes")
