"""ue_update in statements of other shapes.  Each function returns seconds a value."""
from __future__ import annotations

from dataclasses import dataclass

from server import VALUE, Server

UPDATE = "ue_update(%(token)b::ue_token, c)"
PLAIN = "CREATE TABLE t (id int PRIMARY KEY, c ue_ciphertext)"
FILL = "INSERT INTO t SELECT id, c FROM source"


@dataclass
class Shape:
    label: str
    setup: str
    statement: str = f"UPDATE t SET c = {UPDATE}"
    # The rows that it leaves under the new key, and the share of the source's values that they are.
    results: str = "t"
    one_in: int = 1


SHAPES = {
    "plain": Shape("`UPDATE`", f"{PLAIN}; {FILL}"),
    "seeded": Shape("seeded", f"{PLAIN}; {FILL}",
                    "UPDATE t SET c = ue_update(%(token)b::ue_token, c, 'sixteen bytes...')"),
    "partitions": Shape("8 partitions", f"{PLAIN} PARTITION BY HASH (id);" + "".join(
        f"CREATE TABLE t{i} PARTITION OF t FOR VALUES WITH (MODULUS 8, REMAINDER {i});"
        for i in range(8)) + FILL),
    "columns": Shape(
        "two columns", f"{PLAIN}; ALTER TABLE t ADD d ue_ciphertext;"
        "INSERT INTO t SELECT id, c, c FROM source WHERE id % 2 = 0",
        f"UPDATE t SET c = {UPDATE}, d = ue_update(%(token)b::ue_token, d)",
        "(SELECT id, c FROM t UNION ALL SELECT id, d FROM t) t"),
    # The heap's order then has nothing to do with the primary key's, or with TOAST's.
    "shuffled": Shape(
        "rows shuffled by updates",
        f"{PLAIN}; {FILL}; CREATE INDEX ON t (md5(id::text)); SET enable_seqscan = off;"
        "SET enable_bitmapscan = off; UPDATE t SET id = id WHERE md5(id::text) > '';"
        "DROP INDEX t_md5_idx"),
    "insert": Shape("`INSERT … SELECT`", PLAIN, f"INSERT INTO t SELECT id, {UPDATE} FROM source"),
    "create": Shape("`CREATE TABLE … AS`", "ALTER TABLE source SET (parallel_workers = 0)",
                    f"CREATE TABLE t AS SELECT id, {UPDATE} AS c FROM source"),
    "parallel": Shape("the same, with a parallel worker",
                      "ALTER TABLE source SET (parallel_workers = 1)",
                      f"CREATE TABLE t AS SELECT id, {UPDATE} AS c FROM source"),
    "sparse": Shape("one row in a hundred", f"{PLAIN}; {FILL}",
                    f"UPDATE t SET c = {UPDATE} WHERE mod(id, 100) = 0", one_in=100),
}


def prepare(db: Server, rows: int) -> None:
    db.sql(f"CREATE TABLE source AS SELECT id, {db.ue.encrypt.format(VALUE)} AS c"
           f" FROM generate_series(1, {rows}) id; ANALYZE source")


def run(db: Server, shape: Shape, rows: int) -> float:
    db.sql(f"DROP TABLE IF EXISTS t; {shape.setup}")
    seconds = db.timed(lambda: db.sql(shape.statement), "SET parallel_tuple_cost = 0;"
                       "SET parallel_setup_cost = 0")
    db.check(f"CASE WHEN ue_epoch(c) = 1 THEN {db.ue.decrypt_new} END", rows // shape.one_in,
             source=shape.results)
    return seconds / (rows // shape.one_in)


def prepare_tenants(db: Server, count: int) -> None:
    db.sql(f"""
        CREATE TABLE tenants (tenant int PRIMARY KEY, old ue_secret_key, new ue_secret_key,
                              token ue_token);
        INSERT INTO tenants SELECT i, ue_keygen('{db.suite}')
        FROM generate_series(0, {count - 1}) i;
        UPDATE tenants SET new = ue_next_key(old);
        UPDATE tenants SET token = ue_tokengen(old, new)""")


def run_tenants(db: Server, count: int, rows: int) -> float:
    """The keyrings take turns from row to row."""
    db.sql(f"""
        DROP TABLE IF EXISTS t; {PLAIN};
        INSERT INTO t SELECT id, c FROM (
            SELECT id, ue_encrypt(ue_pubkey(old), {VALUE}) AS c
            FROM generate_series(1, {rows}) id JOIN tenants ON tenant = mod(id, {count})
            ORDER BY tenant) s ORDER BY id""")
    own = f"FROM tenants WHERE tenant = mod(id, {count})"
    seconds = db.timed(lambda: db.sql(f"UPDATE t SET c = ue_update((SELECT token {own}), c)"),
                       "SET jit = off")
    db.check(f"ue_decrypt((SELECT new {own}), c)", rows)
    return seconds / rows
