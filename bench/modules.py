"""What is timed for the module suites alone.  Each function returns seconds a row."""
from __future__ import annotations

from server import VALUE, Scheme, Server

SUITES = ["ue128-module", "ue192-module"]
# An 11-byte value at ue128-module.
VALUE_BYTES = 1712


def sparse_update(db: Server, scheme: Scheme, rows: int) -> float:
    """One row in a hundred, found through the primary key, of a table that has been filled."""
    chosen = f"id = ANY (ARRAY(SELECT generate_series(100, {rows}, 100)))"
    seconds = db.timed(lambda: db.sql(f"UPDATE t SET c = {scheme.rotate} WHERE {chosen}"))
    db.check(scheme.decrypt_new, rows // 100, source=f"(SELECT * FROM t WHERE {chosen} OFFSET 0) t")
    return seconds / (rows // 100)


def other_columns(db: Server, rows: int) -> tuple[float, float]:
    """A scan and an update that leave the encrypted column alone."""
    db.create(db.ue)
    db.sql(f"ALTER TABLE t ADD n int; INSERT INTO t SELECT id, {db.ue.encrypt.format(VALUE)}, 0"
           f" FROM generate_series(1, {rows}) id")
    db.sql("VACUUM t")
    scan = db.timed(lambda: db.check("n", rows, "0"), "SET max_parallel_workers_per_gather = 0")
    update = db.timed(lambda: db.sql("UPDATE t SET n = 1"))
    db.check("n", rows, "1")
    return scan / rows, update / rows
