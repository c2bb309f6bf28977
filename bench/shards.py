"""ue rotate on several databases at once.  They share one server, and its cores."""
from __future__ import annotations

from collections.abc import Sequence

import psycopg
from server import VALUE, Server, run


def _create(db: Server, name: str, rows: int) -> None:
    db.sql(f"CREATE DATABASE {name}")
    with psycopg.connect(dbname=name) as shard:
        shard.execute(
            f"CREATE EXTENSION ue; SELECT ue_publish('bench', ue_pubkey('{db.old_key}'));"
            f"CREATE TABLE t AS SELECT id, {db.ue.encrypt.format(VALUE)} AS c"
            f" FROM generate_series(1, {rows}) id")


def _check_and_drop(db: Server, name: str, rows: int, keys: str) -> None:
    with psycopg.connect(dbname=name) as shard:
        found = shard.execute("SELECT count(*) FROM t WHERE ue_epoch(c) = 1"
                              f" AND ue_decrypt('{keys}', c) = {VALUE}").fetchall()
    if found != [(rows,)]:
        raise RuntimeError("a value came back wrong")
    db.sql(f"DROP DATABASE {name}")


def rotate(db: Server, sizes: Sequence[int]) -> float:
    """The whole command's time."""
    shards = {f"shard{number}": rows for number, rows in enumerate(sizes)}
    key_file = db.folder / "bench.key"
    key_file.write_text(db.old_key)
    for name, rows in shards.items():
        _create(db, name, rows)
    seconds = db.timed(lambda: run("ue", "rotate", "bench", "-k", str(key_file),
                                   *(f"--dbname={name}" for name in shards)))
    for name, rows in shards.items():
        _check_and_drop(db, name, rows, key_file.read_text())
    return seconds
