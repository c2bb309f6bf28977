"""Each type's sealed form: PostgreSQL's text form, as ue encrypt-column takes it.

No error repeats a value.
"""
from __future__ import annotations

import datetime as dt
import decimal
import re
import uuid
from dataclasses import dataclass
from typing import Any, Callable

from . import codec
from .errors import ArgumentError, FormatError
from .objects import as_bytes

_TIME = r"(\d\d):(\d\d):(\d\d)(?:\.(\d{1,6}))?(?:([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?)?"
_EXACT = decimal.Context(prec=decimal.MAX_PREC, rounding=decimal.ROUND_HALF_UP)
# As for PostgreSQL's numeric.
_MAX_DIGITS, _MAX_PLACES = 131072, 16383


@dataclass(frozen=True)
class Form:
    name: str
    takes: tuple[type, ...]
    write: Callable[[Any], str | bytes]
    read: Callable[[bytes], Any]
    # A bool is an int, and a datetime a date.
    but_not: tuple[type, ...] = ()
    # Why equal values could have different forms, and so different tags.
    why_unsearchable: str | None = None
    scale: int | None = None

    def encode(self, value: Any) -> bytes:
        if not isinstance(value, self.takes) or isinstance(value, self.but_not):
            raise TypeError(f"expected {self.name}, not {type(value).__name__}")
        try:
            return as_bytes(self.write(value))
        except ArgumentError:
            raise
        except (ArithmeticError, ValueError):
            pass
        raise ArgumentError(f"the value is out of range for {self.name}")

    def can_hold(self, value: Any) -> bool:
        """No stored value equals one that would be rounded."""
        return self.scale is None or value != value or self.decode(self.encode(value)) == value

    def decode(self, plaintext: bytes) -> Any:
        try:
            return self.read(plaintext)
        except FormatError:
            raise
        except (ArithmeticError, LookupError, ValueError):
            pass
        raise FormatError(f"the decrypted value cannot be read as {self.name}")


def _parts(pattern: str, plaintext: bytes) -> tuple[Any, ...]:
    found = re.fullmatch(pattern, plaintext.decode("ascii"))
    if found is None:
        raise ValueError
    return found.groups() or (found[0],)


def _write_time(value: dt.time) -> str:
    text = f"{value:%H:%M:%S}" + f".{value.microsecond:06}".rstrip("0").rstrip(".")
    offset = value.utcoffset()
    if offset is None:
        if value.tzinfo is not None:
            raise ArgumentError("a time needs a fixed offset from UTC, or none")
        return text
    minutes, seconds = divmod(abs(int(offset.total_seconds())), 60)
    zone = re.sub("(:00)+$", "", f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}")
    return text + ("-" if offset < dt.timedelta(0) else "+") + zone


def _read_time(plaintext: bytes) -> dt.time:
    hour, minute, second, fraction, sign, *zone = _parts(_TIME, plaintext)
    hours, minutes, seconds = (int(part or 0) for part in zone)
    offset = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return dt.time(int(hour), int(minute), int(second), int((fraction or "").ljust(6, "0")),
                   sign and dt.timezone(-offset if sign == "-" else offset))


def _read_date(plaintext: bytes) -> dt.date:
    return dt.date(*map(int, _parts(r"(\d{4})-(\d\d)-(\d\d)", plaintext)))


def _write_datetime(value: dt.datetime) -> str:
    if value.utcoffset() is not None:
        value = value.astimezone(dt.timezone.utc)
    return f"{value.date().isoformat()} {_write_time(value.timetz())}"


def _read_datetime(plaintext: bytes) -> dt.datetime:
    date, time = plaintext.split(b" ")
    return dt.datetime.combine(_read_date(date), _read_time(time))


def _read_decimal(plaintext: bytes) -> decimal.Decimal:
    return decimal.Decimal(_parts(r"-?\d+(?:\.\d+)?|NaN|-?Infinity", plaintext)[0])


def decimals(scale: int | None) -> Form:
    """With a scale, it rounds and pads as numeric(precision, scale) does."""
    def write(value: decimal.Decimal | int) -> str:
        number = decimal.Decimal(value)
        if not number.is_finite():
            return "NaN" if number.is_nan() else str(number)
        if number.adjusted() >= _MAX_DIGITS or -int(number.as_tuple().exponent) > _MAX_PLACES:
            raise OverflowError
        if scale is not None:
            number = number.quantize(decimal.Decimal(1).scaleb(-scale), context=_EXACT)
        return f"{number.copy_abs() if number.is_zero() else number:f}"

    return Form("Decimal", (decimal.Decimal, int), write, _read_decimal, (bool,),
                "1.0 and 1.00 are written differently: give a scale" if scale is None else None,
                scale)


BYTES = Form("bytes", (bytes, bytearray, memoryview), bytes, bytes)
TEXT = Form("str", (str,), as_bytes, codec.decode_text)
JSON = Form("JSON", (object,), codec.encode_json, codec.decode_json,
            why_unsearchable="JSON can be written in many ways")
INTEGER = Form("int", (int,), lambda value: str(int(value)),
               lambda plaintext: int(_parts(r"-?\d+", plaintext)[0]), (bool,))
BOOLEAN = Form("bool", (bool,), lambda value: "t" if value else "f",
               lambda plaintext: {b"t": True, b"f": False}[plaintext])
DATE = Form("date", (dt.date,), dt.date.isoformat, _read_date, (dt.datetime,))
TIME = Form("time", (dt.time,), _write_time, _read_time)
DATETIME = Form("datetime", (dt.datetime,), _write_datetime, _read_datetime)
UUID = Form("UUID", (uuid.UUID,), str, lambda plaintext: uuid.UUID(plaintext.decode("ascii")))
