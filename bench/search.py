"""What tags cost.  Each function returns seconds, after checking its results."""
from __future__ import annotations

from server import Server, run

LABEL = "t.c:casefold"
ADDRESS = "'User' || id || '@example.com'"
# The tags of so many terms are worked out beforehand, as a client would.
TERMS = 2000

QUERIES = {"text": "SELECT id FROM plain WHERE c = term.address",
           "tag": "SELECT id FROM t WHERE ue_tag(c) = ANY (term.tags)",
           "checked": "SELECT id FROM t"
                      " WHERE ue_tag(c) = ANY (ue_lookup('search', term.tags, '[0,9]'))"}


class Keys:
    """A searchable key, and tokens from it that keep and that move the tags."""

    def __init__(self, db: Server) -> None:
        self.old = db.value("SELECT ue_next_search_key(ue_keygen())::text")
        self.new = {"kept": db.value(f"SELECT ue_next_key('{self.old}')::text"),
                    "moved": db.value(f"SELECT ue_next_search_key('{self.old}')::text")}
        db.sql(f"SELECT ue_publish('search', ue_pubkey('{self.old}'))")


def fill(db: Server, keys: Keys, rows: int) -> None:
    db.sql(f"""
        DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, c ue_searchable);
        CREATE UNIQUE INDEX ON t (ue_tag(c));
        INSERT INTO t SELECT id, ue_encrypt_searchable('{keys.old}', {ADDRESS}, '{LABEL}')
        FROM generate_series(1, {rows}) id""")


def prepare_lookups(db: Server, keys: Keys, rows: int) -> None:
    fill(db, keys, rows)
    db.sql(f"""
        DROP TABLE IF EXISTS plain, terms; CREATE TABLE plain (id int PRIMARY KEY, c text UNIQUE);
        INSERT INTO plain SELECT id, {ADDRESS} FROM generate_series(1, {rows}) id;
        CREATE TABLE terms AS
        SELECT id, c AS address, ue_tags('{keys.old}', c, '{LABEL}') AS tags
        FROM plain ORDER BY md5(c) LIMIT {TERMS}""")
    db.sql("VACUUM ANALYZE t, plain, terms")


def lookup(db: Server, query: str, plan_cache_mode: str) -> float:
    """The loop runs in the server, so that no round trip hides a difference."""
    db.sql(f"""
        SET plan_cache_mode = {plan_cache_mode};
        CREATE OR REPLACE FUNCTION lookups() RETURNS float8 LANGUAGE plpgsql AS $$
        DECLARE
            term record; row_id int; done int := 0; started timestamptz := clock_timestamp();
        BEGIN
            FOR term IN SELECT id, address, tags FROM terms, generate_series(1, 5) LOOP
                {query} INTO STRICT row_id;
                ASSERT row_id = term.id;
                done := done + 1;
            END LOOP;
            RETURN extract(epoch FROM clock_timestamp() - started) / done;
        END $$""")
    seconds: float = db.value("SELECT lookups()")
    db.sql("RESET plan_cache_mode")
    return seconds


def encrypt(db: Server, keys: Keys, rows: int, tagged: bool) -> float:
    """On the client, without the database."""
    key_file = db.folder / "search.key"
    key_file.write_text(keys.old)
    key_file.chmod(0o600)
    plain = b"c\n" + b"".join(b"User%d@example.com\n" % i for i in range(rows))
    command = ["ue", "encrypt", "-k", str(key_file), "--csv", "c"]
    command += ["--search", f"c={LABEL}"] if tagged else []
    sealed: list[bytes] = []
    seconds = db.timed(lambda: sealed.append(run(*command, stdin=plain)))
    opened = run("ue", "decrypt", "-k", str(key_file), "--csv", "c", stdin=sealed[0])
    if opened.replace(b'"', b"") != plain:
        raise RuntimeError("a value came back wrong")
    return seconds / rows


def rotate(db: Server, keys: Keys, rows: int, tags: str) -> float:
    fill(db, keys, rows)
    new = keys.new[tags]
    token = db.value(f"SELECT ue_tokengen('{keys.old}', '{new}')::bytea")
    seconds = db.timed(
        lambda: db.connection.execute("CALL ue_rotate(%b::ue_token, '{t}')", [token]))
    db.check(f"CASE WHEN ue_tag(c) = ANY (ue_tags('{new}', {ADDRESS}, '{LABEL}'))"
             f" THEN ue_decrypt('{new}', c) END", rows, ADDRESS)
    return seconds / rows
