"""psycopg and SQLAlchemy, against a server that logs every statement."""
import asyncio
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session, declarative_base

import ue
from ue.psycopg import Encrypted, Stored, register, register_async
from ue.sqlalchemy import EncryptedBytes, EncryptedJSON, EncryptedText

TEXT, BYTES, JSON = "hush-hush Zoë", b"hush-hush\0\xff", {"hush-hush": [1, None, "é"]}


@pytest.mark.parametrize("binary", [True, False])
def test_psycopg(deployment, binary):
    with psycopg.connect(deployment.conninfo) as connection:
        register(connection, deployment.keys())
        connection.execute("CREATE TABLE t (a ue_ciphertext, b ue_ciphertext, c ue_ciphertext[])")
        cursor = connection.execute("INSERT INTO t VALUES (%s, %s, %s)", [
            Encrypted(TEXT, "7"), Encrypted(BYTES), [Encrypted.json(JSON), None]])
        assert cursor._query.formats[0] == psycopg.pq.Format.BINARY
        a, b, c = connection.execute("TABLE t", binary=binary).fetchone()
        assert (a.as_text("7"), b.as_bytes(), c[0].as_json(), c[1]) == (TEXT, BYTES, JSON, None)
        with pytest.raises(ue.WrongContextError):
            a.as_text()
        with pytest.raises(ue.FormatError):
            b.as_text()
        assert "hush-hush" not in repr([a, Encrypted(TEXT)])
        with connection.cursor().copy("COPY t (b) FROM STDIN") as copy:
            copy.write_row([Encrypted(TEXT)])
        register(connection, deployment.keys(), load=Stored.as_text)
        assert connection.execute("SELECT b FROM t WHERE a IS NULL").fetchall() == [(TEXT,)]
    assert deployment.log_holds("INSERT INTO t") and not deployment.log_holds("hush-hush")


@pytest.mark.parametrize("binary", [True, False])
def test_psycopg_searches_asynchronously(searchable, binary):
    keys, label = searchable.keys(), "t.c:casefold"
    searchable.sql("CREATE TABLE t (c ue_searchable, many ue_searchable[])")

    async def main():
        async with await psycopg.AsyncConnection.connect(searchable.conninfo) as connection:
            with pytest.raises(TypeError, match="register_async"):
                register(connection, keys)
            await register_async(connection, keys, load=Stored.as_text)
            value = Encrypted(TEXT, search=label)
            await connection.execute("INSERT INTO t VALUES (%s, %s)", [value, [value]])
            found = keys.lookup(TEXT.upper(), label)
            for condition, parameters in [("ue_lookup(%s, %s, %s, %s)", found),
                                          ("%s", [found.tags]), ("ARRAY[%s]", found.tags)]:
                cursor = await connection.execute(
                    f"SELECT c, many, ue_tag(c) FROM t WHERE ue_tag(c) = ANY ({condition})",
                    parameters, binary=binary)
                assert await cursor.fetchall() == [(TEXT, [TEXT], found.tags[0])]

    asyncio.run(main())


def mapped(deployment):
    engine = sa.create_engine(deployment.url())
    keys = ue.LiveKeyring("pii", deployment.key_file, engine.raw_connection)

    class Person(declarative_base()):
        __tablename__ = "people"
        id = sa.Column(sa.Integer, primary_key=True)
        name = sa.Column(EncryptedText(keys, context="people.name"))
        photo = sa.Column(EncryptedBytes(keys, envelope=True))
        notes = sa.Column(EncryptedJSON(keys))

    Person.metadata.create_all(engine)
    return engine, Person


def test_sqlalchemy(deployment):
    engine, Person = mapped(deployment)
    with Session(engine) as session:
        session.add_all([Person(name=TEXT, photo=BYTES, notes=JSON), Person(name=""), Person()])
        session.commit()
        session.get(Person, 2).notes = "hush-hush"
        session.commit()
        assert [(p.name, p.photo, p.notes) for p in session.query(Person).order_by(Person.id)] == [
            (TEXT, BYTES, JSON), ("", None, "hush-hush"), (None, None, None)]
        assert session.query(Person).filter(Person.name.is_(None)).count() == 1
    for search in (lambda: Person.name == TEXT, lambda: Person.name.like("hush-hush%"),
                   lambda: Person.name.in_([TEXT]), lambda: "hush-hush" + Person.name):
        with pytest.raises(ue.ArgumentError):
            search()
    assert deployment.log_holds("INSERT INTO people") and not deployment.log_holds("hush-hush")


def test_applications_live_through_rotating_and_retiring(deployment):
    engine, Person = mapped(deployment)
    stop, rounds = threading.Event(), [threading.Semaphore(0), threading.Semaphore(0)]

    def with_psycopg():
        with psycopg.connect(deployment.conninfo, autocommit=True) as connection:
            register(connection, deployment.keys(), load=lambda s: s.as_text("people.name"))
            for n in itertools.count(1):
                connection.execute("INSERT INTO people (id, name) VALUES (%s, %s)",
                                   [-n, Encrypted(f"hush-hush {-n}", "people.name")])
                query = connection.execute("SELECT name FROM people WHERE id = %s", [-n // 2])
                assert query.fetchone() == (f"hush-hush {-n // 2}",)
                rounds[0].release()
                if stop.wait(0.01):
                    return n

    def with_sqlalchemy():
        for n in itertools.count(1):
            with Session(engine) as session, session.begin():
                session.add(Person(id=n, name=f"hush-hush {n}"))
                assert session.get(Person, (n + 1) // 2).name == f"hush-hush {(n + 1) // 2}"
            rounds[1].release()
            if stop.wait(0.01):
                return n

    def let_both_work():
        for semaphore in rounds:
            while semaphore.acquire(blocking=False):
                pass
            assert all(semaphore.acquire(timeout=60) for _ in range(20))

    with ThreadPoolExecutor() as pool:
        applications = [pool.submit(with_psycopg), pool.submit(with_sqlalchemy)]
        try:
            for _ in range(3):
                let_both_work()
                deployment.command("rotate")
                let_both_work()
                # For a write that took longer to arrive than the rotation did.
                deployment.command("rotate", "--resume")
                deployment.command("retire", "--archive", deployment.key_file.with_name("old"))
            let_both_work()
        finally:
            stop.set()
            written = sum(application.result() for application in applications)
    with Session(engine) as session:
        assert sum(p.name == f"hush-hush {p.id}" for p in session.query(Person)) == written
    assert deployment.sql("SELECT DISTINCT ue_epoch(name) FROM people") == [(3,)]
    assert not deployment.log_holds("hush-hush")
