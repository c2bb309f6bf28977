"""Encrypting an existing column: its time beside loading a file, and what the table grows to."""
import subprocess

from server import VALUE, Server

ENCRYPT_COLUMN = ("ue encrypt-column bench -k bench.key --table t --column c --context-column id"
                  " --finish")


def _timed_shell(db: Server, command: str, rows: int) -> tuple[float, int]:
    """The time a row, and the most memory that ue took, in bytes."""
    (db.folder / "bench.key").write_text(db.old_key)
    (db.folder / "bench.key").chmod(0o600)

    def run() -> None:
        subprocess.run(["bash", "-o", "pipefail", "-c", f"/usr/bin/time -f %M -o peak {command}"],
                       cwd=db.folder, check=True, capture_output=True)

    seconds = db.timed(run)
    db.check(f"ue_decrypt('{db.old_key}', c, id::text)", rows)
    return seconds / rows, 1024 * int((db.folder / "peak").read_text())


def _create_plain(db: Server, rows: int) -> None:
    db.sql("DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, c text);"
           f"INSERT INTO t SELECT id, {VALUE} FROM generate_series(1, {rows}) id")


def load_file(db: Server, rows: int) -> tuple[float, int]:
    _create_plain(db, rows)
    with db.connection.cursor().copy("COPY t TO STDOUT CSV HEADER") as copy:
        (db.folder / "plain.csv").write_bytes(b"".join(copy))
    db.create(db.ue)
    return _timed_shell(db, "ue encrypt -k bench.key --csv c --context-column id <plain.csv"
                            r" | psql -Xc '\copy t FROM pstdin CSV HEADER'", rows)


def encrypt_column(db: Server, rows: int) -> tuple[float, int]:
    """Both steps: filling, checking every row and swapping."""
    _create_plain(db, rows)
    return _timed_shell(db, ENCRYPT_COLUMN, rows)


def table_sizes(db: Server, rows: int) -> tuple[int, int]:
    """The bytes of a table of customers, before and after one of its columns is encrypted."""
    def size() -> int:
        db.sql("VACUUM FULL t")
        return int(db.value("SELECT pg_total_relation_size('t')"))

    db.sql("DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, name text,"
           " email text UNIQUE, address text, joined timestamptz, c text);"
           "INSERT INTO t SELECT id, lpad(id::text, 20, 'n'), lpad(id::text, 30, 'e'),"
           f" lpad(id::text, 70, 'a'), now(), {VALUE} FROM generate_series(1, {rows}) id")
    plain = size()
    _timed_shell(db, ENCRYPT_COLUMN, rows)
    return plain, size()
