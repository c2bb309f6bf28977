"""One row at a time through SQLAlchemy or Node.js, with a plain column and an encrypted one."""
from __future__ import annotations

import json
import time
from typing import Any, Callable

import sqlalchemy as sa
from sqlalchemy.orm import Session, declarative_base

import ue
from server import Server, run
from ue.sqlalchemy import EncryptedText

WORKS = {"write": "insert and commit", "read": "read by id", "lookup": "look up by value"}


def make_key_file(db: Server, name: str, suite: str) -> str:
    keyring = ue.Keyring.generate(suite, search=True)
    (db.folder / f"{name}.key").write_text(keyring.secret_text())
    db.sql(f"SELECT ue_publish('{name}', '{keyring.public_key().to_text()}')")
    return str(db.folder / f"{name}.key")


def measure_node(name: str, key_file: str, rows: int) -> dict[str, float]:
    return dict(json.loads(run("node", "node/bench.mjs", name, key_file, str(rows))))


def measure(db: Server, keys: ue.LiveKeyring | None, rows: int) -> dict[str, float]:
    """Seconds a row.  Each has a session and a transaction of its own, as a request would."""
    base: Any = declarative_base()

    class User(base):
        __tablename__ = "t"
        id = sa.Column(sa.Integer, primary_key=True)
        email = sa.Column(sa.Text if keys is None else EncryptedText(keys, search="a:casefold"),
                          unique=True)

    def write(session: Any, n: int, email: str) -> bool:
        session.add(User(id=n, email=email))
        return True

    works: dict[str, Callable[[Any, int, str], bool]] = {
        "write": write,
        "read": lambda session, n, email: bool(session.get(User, n).email == email),
        "lookup": lambda session, n, email: bool(
            session.query(User).filter_by(email=email).one().id == n)}
    engine = sa.create_engine("postgresql://",
                              connect_args={"options": "-c synchronous_commit=off"})
    db.sql("DROP TABLE IF EXISTS t")
    base.metadata.create_all(engine)
    seconds = {}
    for name, work in works.items():
        started = time.perf_counter()
        for n in range(rows):
            with Session(engine) as session, session.begin():
                if not work(session, n, f"user{n}@example.com"):
                    raise RuntimeError("a value came back wrong")
        seconds[name] = (time.perf_counter() - started) / rows
        db.sql("ANALYZE t")
    engine.dispose()
    return seconds
