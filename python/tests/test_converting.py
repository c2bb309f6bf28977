"""converting=True in SQLAlchemy, and a model without it that meets a plain column."""
import asyncio
import datetime as dt
import os
import uuid
from decimal import Decimal

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session, declarative_base
from support import raises_quietly

import ue.sqlalchemy as encrypted
from ue.sqlalchemy import EncryptedText

KINDS = {
    "varchar(40)": (encrypted.EncryptedText, {}, 'it\'s "a", {b} \\ 5% ue-ciphertext:'),
    "bytea": (encrypted.EncryptedBytes, {}, b"\0\xff\\"),
    "smallint": (encrypted.EncryptedInteger, {}, -7),
    "numeric(5, 2)": (encrypted.EncryptedDecimal, {"scale": 2}, Decimal("1.50")),
    "bool": (encrypted.EncryptedBoolean, {}, False),
    "date": (encrypted.EncryptedDate, {}, dt.date(1815, 12, 10)),
    "time": (encrypted.EncryptedTime, {}, dt.time(1, 2, 3, 40)),
    "timestamptz": (encrypted.EncryptedDateTime, {},
                    dt.datetime(2000, 1, 1, tzinfo=dt.timezone.utc)),
    "uuid": (encrypted.EncryptedUUID, {}, uuid.UUID(int=7))}
VALUES = {f"c{n}": value for n, (_, _, value) in enumerate(KINDS.values())}
COLUMNS = [f"--column={name}" for name in (*VALUES, "extra")]


def exercise(connection, table, row_id):
    """Often enough for a driver to prepare each statement."""
    values = {**VALUES, "extra": {"longer": [1e-07], "a": 1}}
    for _ in range(7):
        connection.execute(table.delete().where(table.c.id >= row_id))
        connection.execute(table.insert(), [{"id": row_id, **values}, {"id": row_id + 1, **values}])
        connection.execute(table.update().where(table.c.id == row_id + 1),
                           dict.fromkeys(values))
        found = connection.execute(sa.select(table).filter_by(**VALUES).order_by(table.c.id)).all()
        assert list(map(tuple, found)) == [(n, *values.values()) for n in range(1, row_id + 1)]
    assert connection.execute(sa.select(table.c.c0).where(table.c.c2.in_([2**40]))).all() == []
    assert connection.execute(table.delete().where(table.c.c0.is_(None))
                              .returning(table.c.c0)).all() == [(None,)]


@pytest.mark.parametrize("driver", [None, "asyncpg"])
@pytest.mark.parametrize("isolation", ["READ COMMITTED", "AUTOCOMMIT"])
def test_every_type_on_one_connection_there_and_back(searchable, driver, isolation):
    keys, options = searchable.keys(), {"context_column": "id", "converting": True}
    searchable.sql(f"ALTER DATABASE {searchable.name} SET TimeZone = 'Asia/Tokyo';"
                   "CREATE TABLE t (id int PRIMARY KEY, "
                   + "".join(f"c{n} {name}, " for n, name in enumerate(KINDS)) + "extra jsonb)")
    table = sa.Table("t", sa.MetaData(), sa.Column("id", sa.Integer, primary_key=True), *(
        sa.Column(f"c{n}", kind(keys, search="a", **options, **more))
        for n, (kind, more, _) in enumerate(KINDS.values())),
        sa.Column("extra", encrypted.EncryptedJSON(keys, **options)))
    swaps = [("encrypt-column", "--context-column=id", *(f"--search={c}=a" for c in VALUES)),
             ("decrypt-column", "--type=extra=jsonb",
              *(f"--type=c{n}={name}" for n, name in enumerate(KINDS)))]

    def go_through(connection):
        for row_id, swap in enumerate([*swaps, None], 1):
            with connection.begin():
                exercise(connection, table, row_id)
            if swap is not None:
                searchable.command(*swap, "--table=t", *COLUMNS, "--finish")

    async def in_loop():
        engine = create_async_engine(searchable.url(driver), isolation_level=isolation)
        async with engine.connect() as connection:
            await connection.run_sync(go_through)
        await engine.dispose()

    if driver is not None:
        asyncio.run(in_loop())
    else:
        with sa.create_engine(searchable.url(), isolation_level=isolation).connect() as connection:
            go_through(connection)


def test_an_upsert_and_a_failure_in_autocommit(searchable):
    searchable.sql("CREATE TABLE t (c text UNIQUE, n int)")
    table = sa.Table("t", sa.MetaData(), sa.Column("n", sa.Integer), sa.Column(
        "c", EncryptedText(searchable.keys(), search="c", converting=True), unique=True))
    upsert = postgresql.insert(table).on_conflict_do_update(
        index_elements=[table.c.c], set_={"n": table.c.n + 1})
    with sa.create_engine(searchable.url(), isolation_level="AUTOCOMMIT").connect() as connection:
        for word in "before", "hush":
            for _ in range(2):
                connection.execute(upsert, {"c": word, "n": 1})
            with pytest.raises(sa.exc.IntegrityError):
                connection.execute(table.insert(), {"c": word})
            assert connection.execute(sa.select(table.c.n).filter_by(c=word)).scalar() == 2
            searchable.command("encrypt-column", "--table=t", "--column=c", "--search=c",
                               "--finish")


def test_the_orm_inserts_several_rows(searchable):
    class Person(declarative_base()):
        __tablename__ = "people"
        id = sa.Column(sa.Integer, primary_key=True)
        born = sa.Column(encrypted.EncryptedDate(searchable.keys(), converting=True))
        name = sa.Column(EncryptedText(searchable.keys(), search="name", converting=True))

    searchable.sql("CREATE TABLE people (id serial PRIMARY KEY, born date, name text)")
    with Session(sa.create_engine(searchable.url())) as session:
        for name, column in ("a", "born"), ("b", "name"), ("hush", "name"):
            session.add_all(Person(born=dt.date(2000, 1, n), name=name) for n in (1, 2))
            session.commit()
            assert sorted(p.born.day for p in session.query(Person).filter_by(name=name)) == [1, 2]
            session.commit()
            searchable.command("encrypt-column", "--table=people", f"--column={column}",
                               "--finish", *["--search=name"] * (column == "name"))


def test_values_within_expressions(searchable):
    searchable.sql("CREATE TABLE t (id int, c text, card varchar(40))")
    kind = EncryptedText(searchable.keys(), converting=True)
    table = sa.Table("t", sa.MetaData(), sa.Column("id", sa.Integer), sa.Column("c", kind),
                     sa.Column("card", encrypted.EncryptedUUID(searchable.keys(), converting=True)))
    gone = table.delete().returning(table.c.id, table.c.c, table.c.card).cte()
    with sa.create_engine(searchable.url(), isolation_level="AUTOCOMMIT").connect() as connection:
        connection.execute(table.insert(), {"id": 1, "card": uuid.UUID(int=7)})
        for word in "before", "hush":
            connection.execute(table.update().values(
                c=sa.case((table.c.id > 0, sa.literal(word, table.c.c.type)))))
            connection.execute(table.insert().from_select(["id", "c", "card"], sa.select(gone)))
            assert connection.execute(sa.select(table)).all() == [(1, word, uuid.UUID(int=7))]
            assert "cannot tell" in raises_quietly(lambda: connection.execute(sa.text(
                "UPDATE t SET c = :c").bindparams(sa.bindparam("c", "hush", type_=kind))))
            searchable.command("encrypt-column", "--table=t", "--column=c", "--column=card",
                               "--finish")


@pytest.mark.parametrize("name", ["t", "record"])
def test_no_ciphertext_is_stored_as_text(searchable, name):
    keys = searchable.keys()

    class Word(sa.types.TypeDecorator):
        impl, cache_ok = EncryptedText(keys), True

    searchable.sql(f"CREATE TABLE {name} (c text, word text, list text[], sealed ue_ciphertext);"
                   f"INSERT INTO {name} VALUES ('plain')")
    table = sa.Table(name, sa.MetaData(), sa.Column("c", EncryptedText(keys)),
                     sa.Column("word", Word), sa.Column("list", sa.ARRAY(EncryptedText(keys))),
                     sa.Column("sealed", EncryptedText(keys)))
    searchable.log_start = os.path.getsize(f"{searchable.server}/log")
    with sa.create_engine(searchable.url(), isolation_level="AUTOCOMMIT").connect() as connection:
        connection.execute(table.update().values(sealed="hush"))
        for values in {"c": "hush"}, {"word": "hush"}, {"list": ["hush"]}:
            for write in table.insert(), table.update():
                with pytest.raises(sa.exc.ProgrammingError, match="cannot be matched|not convert"):
                    connection.execute(write.values(values))
        for refused in (table.update().values(c=table.c.sealed), sa.select(table.c.c),
                        table.insert().from_select(["c"], sa.select(table.c.sealed))):
            assert "ue encrypt-column" in raises_quietly(lambda: connection.execute(refused).all())
    assert searchable.sql(f"SELECT c, word, list FROM {name}") == [("plain", None, None)]
