"""What a fence costs a write, when many keyrings have been retired."""
from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import psycopg

from server import Server

NEXT_ROW = "\\set id :id + 1\n"
# The cast makes each value arrive as an application's does: in memory, and validated.
INSERT = "INSERT INTO {t} SELECT id, n, (c::bytea || '')::ue_ciphertext FROM source"
DURABLY = "set_config('synchronous_commit', 'on', true) = 'on'"


@dataclass
class Write:
    statement: str
    is_one_row: bool = False
    # It writes one in so many of the rows.
    one_in: int = 1


WRITES = {
    "one-row `INSERT`, committed durably": Write(
        f"{NEXT_ROW}{INSERT.replace('id, n', '-id, n')} WHERE id = :id AND {DURABLY}", True, 10),
    "one-row `INSERT`": Write(f"{NEXT_ROW}{INSERT} WHERE id = :id", True),
    "one-row `UPDATE` of another column": Write(
        NEXT_ROW + "UPDATE {t} SET n = 1 WHERE id = :id", True),
    "bulk `INSERT`": Write("TRUNCATE {t};" + INSERT),
    "bulk `UPDATE` of another column": Write("UPDATE {t} SET n = 2"),
}
# One has no constraint, one has the cheapest CHECK there is, and one has a fence.
TABLES = ["open", "checked", "fenced"]
SUITES = ["ue128-module", "ue128-aes"]


def retire_keyrings(db: Server, count: int) -> None:
    db.sql("DROP TABLE IF EXISTS t, source;"
           "CREATE TABLE retired AS SELECT i, ue_keygen('ue128-module') AS old"
           f" FROM generate_series(1, {count}) i;"
           "ALTER TABLE retired ADD next ue_secret_key, ADD new ue_public_key;"
           "UPDATE retired SET next = ue_next_key(old); UPDATE retired SET new = ue_pubkey(next);"
           "SELECT ue_publish('tenant ' || i, new) FROM retired")
    for tenant in range(1, count + 1):
        db.sql(f"CALL ue_retire('tenant {tenant}')")


def prepare(db: Server, suite: str, rows: int) -> None:
    """The rows take turns among the keyrings.  In a standard suite, they have one more keyring."""
    db.use(suite)
    key = "new" if suite == "ue128-module" else "ue_current_key('bench')"
    db.sql(f"""
        DROP TABLE IF EXISTS source, fenced, checked, open;
        CREATE TABLE source AS SELECT id, 0 AS n, c FROM (
            SELECT id, ue_encrypt({key}, 'x') AS c FROM generate_series(1, {rows}) id
            JOIN retired ON i = 1 + mod(id, (SELECT count(*) FROM retired)) ORDER BY i
        ) s ORDER BY id;
        ALTER TABLE source ADD PRIMARY KEY (id); ANALYZE source;
        CREATE TABLE fenced (LIKE source INCLUDING ALL)""")
    db.sql("CALL ue_retire('tenant 1')")
    db.sql("CREATE TABLE open (LIKE source INCLUDING INDEXES);"
           "CREATE TABLE checked (LIKE source INCLUDING INDEXES, CHECK (n >= 0))")
    stale = "SELECT 0, 0, ue_encrypt(ue_pubkey(old), 'x') FROM retired WHERE i = 1"
    db.sql(f"INSERT INTO open {stale}")
    try:
        db.sql(f"INSERT INTO fenced {stale}")
    except psycopg.errors.CheckViolation:
        return
    raise RuntimeError("the fence let a retired key pass")


def write(db: Server, table: str, rows: int) -> dict[str, float]:
    """Seconds a row, for each of WRITES."""
    def in_bulk(statement: str, rows: int) -> float:
        started = time.perf_counter()
        db.sql(statement)
        return (time.perf_counter() - started) / rows

    db.sql(f"TRUNCATE {table}; SET synchronous_commit = off")
    seconds = {}
    for label, w in WRITES.items():
        measure: Callable[[str, int], float] = db.pgbench if w.is_one_row else in_bulk
        seconds[label] = measure(w.statement.format(t=table), rows // w.one_in)
    if db.value(f"SELECT count(*) FROM {table} WHERE n = 2") != rows:
        raise RuntimeError("a row is missing")
    return seconds


def clean_up(db: Server) -> None:
    db.sql("DROP TABLE source, fenced, checked, open, retired; RESET synchronous_commit;"
           "DELETE FROM ue_keys WHERE name <> 'bench'; TRUNCATE ue_oldest_keys")
    db.use("ue128-aes")
