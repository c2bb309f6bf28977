"""Each type is sealed as PostgreSQL writes it."""
import datetime as dt
import random
import uuid
from decimal import Decimal

import psycopg
import pytest
from support import raises_quietly

import ue
from ue import _forms as forms


def samples():
    rng = random.Random(1)
    yield from [(forms.BOOLEAN, "bool", True), (forms.BOOLEAN, "bool", False),
                (forms.DATE, "date", dt.date.min), (forms.TIME, "time", dt.time(0, 0, 10))]
    for text in "-0.00", "1E+3", "1E-20", "NaN", "-Infinity", "0.005", "-0.004", "9" * 60 + ".995":
        yield forms.decimals(None), "numeric", Decimal(text)
        if "Inf" not in text:
            yield forms.decimals(2), "numeric(99, 2)", Decimal(text)
    for _ in range(100):
        moment = dt.datetime(2, 1, 1) + dt.timedelta(
            seconds=rng.randrange(3 * 10**11), microseconds=rng.choice([0, 500000, 120, 999999]))
        zone = dt.timezone(dt.timedelta(seconds=rng.choice([0, 3600, -19800, 45, -600, 36000])))
        yield forms.INTEGER, "bigint", rng.randrange(-2**63, 2**63) >> rng.randrange(64)
        yield forms.UUID, "uuid", uuid.UUID(int=rng.getrandbits(128))
        yield forms.DATE, "date", moment.date()
        yield forms.TIME, "time", moment.time()
        yield forms.TIME, "timetz", moment.time().replace(tzinfo=zone)
        yield forms.DATETIME, "timestamp", moment
        yield forms.DATETIME, "timestamptz", moment.replace(tzinfo=zone)


def test_forms_agree_with_postgresql(deployment):
    with psycopg.connect(deployment.conninfo, options="-c TimeZone=UTC") as connection:
        for form, sql_type, value in samples():
            written, kept = connection.execute(
                f"SELECT format('%%s', v), v FROM CAST(%s AS {sql_type}) v",
                [str(value)]).fetchone()
            assert form.encode(value) == written.encode()
            assert str(form.decode(written.encode())) == str(kept)


@pytest.mark.parametrize("form", [forms.INTEGER, forms.decimals(2), forms.BOOLEAN, forms.DATE,
                                  forms.TIME, forms.DATETIME, forms.UUID])
def test_no_error_repeats_a_value(form):
    raises_quietly(lambda: form.encode("hush"), TypeError)
    for plaintext in b"hush", b"hush hush", b"\xffhush", b"":
        raises_quietly(lambda: form.decode(plaintext), ue.FormatError)


def test_what_is_nearly_right_is_refused():
    for form, value in [(forms.INTEGER, True), (forms.INTEGER, 1.0), (forms.decimals(2), 0.1),
                        (forms.DATE, dt.datetime(2000, 1, 1)), (forms.BOOLEAN, 1)]:
        raises_quietly(lambda: form.encode(value), TypeError)
    raises_quietly(lambda: forms.decimals(None).encode(Decimal("1E+999999999")), ue.ArgumentError)
    for form, text in [(forms.DATE, b"infinity"), (forms.DATE, b"0044-03-15 BC"),
                       (forms.TIME, b"24:00:00")]:
        raises_quietly(lambda: form.decode(text), ue.FormatError)
