"""Work in PostgreSQL.  Each function returns seconds a row, after checking every result."""
from __future__ import annotations

import re
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable

import psycopg

import ue

VALUE = "lpad(id::text, 11, '0')"


def run(*command: str, stdin: bytes = b"") -> bytes:
    result = subprocess.run(command, input=stdin, capture_output=True)
    if result.returncode != 0:
        raise RuntimeError(f"{command[0]} failed: {result.stderr.decode()}")
    return result.stdout


@dataclass
class Scheme:
    """SQL that encrypts {} under the old key, rotates c, and decrypts c with either key."""

    column: str
    encrypt: str
    rotate: str
    decrypt_old: str
    decrypt_new: str


def pgp_sym(length: int, options: str = "") -> Scheme:
    """It hashes a fixed number of bytes, a password at a time, so a shorter one is slower."""
    old, new = (f"pgp_sym_decrypt(c, '{letter * length}')" for letter in "on")
    return Scheme("bytea", f"pgp_sym_encrypt({{}}, '{'o' * length}', '{options}')",
                  f"pgp_sym_encrypt({old}, '{'n' * length}', '{options}')", old, new)


def raw_aes() -> Scheme:
    old, new = (f"decrypt(c, '{key * 32}', 'aes')" for key in "on")
    return Scheme("bytea", f"encrypt(({{}})::bytea, '{'o' * 32}', 'aes')",
                  f"encrypt({old}, '{'n' * 32}', 'aes')",
                  f"convert_from({old}, 'UTF8')", f"convert_from({new}, 'UTF8')")


def rsa_key() -> tuple[str, str]:
    recipe = b"%no-protection\nKey-Type: RSA\nSubkey-Type: RSA\nSubkey-Length: 3072\nName-Real: a\n"
    with tempfile.TemporaryDirectory() as home:
        try:
            run("gpg", "--homedir", home, "--batch", "--generate-key", stdin=recipe)
            public, secret = (run("gpg", "--homedir", home, "--batch", option).hex()
                              for option in ("--export", "--export-secret-keys"))
        finally:
            run("gpgconf", "--homedir", home, "--kill", "gpg-agent")
    return f"'\\x{public}'", f"'\\x{secret}'"


def pgp_pub() -> Scheme:
    (old_public, old_secret), (new_public, new_secret) = rsa_key(), rsa_key()
    old = f"pgp_pub_decrypt(c, {old_secret})"
    return Scheme("bytea", f"pgp_pub_encrypt({{}}, {old_public})",
                  f"pgp_pub_encrypt({old}, {new_public})", old, f"pgp_pub_decrypt(c, {new_secret})")


def no_cryptography(size: int = 2992) -> Scheme:
    """As many bytes as ue stores for the value, kept the same way."""
    read = "convert_from(substr(c, 1, 11), 'UTF8')"
    return Scheme("bytea", f"({{}} || repeat('x', {size - 11}))::bytea", "set_byte(c, 1000, 1)",
                  read, read)


class Server:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.connection = psycopg.connect(autocommit=True, prepare_threshold=None)
        self.sql("CREATE EXTENSION ue; CREATE EXTENSION pgcrypto")
        self.use("ue128-aes")
        # Of the last timed statement.
        self.wal_bytes = self.private_bytes = 0

    def use(self, suite: str, authenticate: bool = False) -> None:
        """Makes "bench" a new keyring of that suite."""
        self.suite = suite
        self.old_key = ue.Keyring.generate(suite, authenticate=authenticate).secret_text().strip()
        new_key = self.value(f"SELECT ue_next_key('{self.old_key}')::text")
        self.sql("DELETE FROM ue_keys WHERE name = 'bench'")
        self.sql(f"SELECT ue_publish('bench', ue_pubkey('{self.old_key}'))")
        self.token: bytes = self.value(
            f"SELECT ue_tokengen('{self.old_key}', '{new_key}')::bytea")
        if authenticate:
            self.sql("DROP TABLE IF EXISTS writer; CREATE TABLE writer AS"
                     f" SELECT ue_writer_key('{self.old_key}')")
        key = "(TABLE writer)" if authenticate else "ue_current_key('bench')"
        self.ue = Scheme("ue_ciphertext", f"ue_encrypt({key}, {{}})",
                         "ue_update(%(token)b::ue_token, c)", f"ue_decrypt('{self.old_key}', c)",
                         f"ue_decrypt('{new_key}', c)")

    def sql(self, statement: str) -> psycopg.Cursor[Any]:
        return self.connection.execute(
            statement, {"token": self.token} if "%(token)" in statement else None)

    def value(self, query: str) -> Any:
        return self.sql(query).fetchall()[0][0]

    def runs_kernel(self, kernel: str) -> bool:
        try:
            self.sql(f"SELECT ue_kernel(); SET ue.kernel = '{kernel}'")
        except psycopg.errors.InvalidParameterValue:
            return False
        return True

    def timed(self, work: Callable[[], object], settings: str = "") -> float:
        """In a new connection, which has no key expanded and no shared buffer mapped yet."""
        self.connection.close()
        self.connection = psycopg.connect(autocommit=True, prepare_threshold=None)
        self.sql(settings)
        status = Path(f"/proc/{self.connection.info.backend_pid}/status")
        done = threading.Event()

        def watch_memory() -> None:
            while not done.wait(0.1):
                kilobytes = re.findall(r"RssAnon:\s*(\d+)", status.read_text())[0]
                self.private_bytes = max(self.private_bytes, 1024 * int(kilobytes))

        self.sql("CHECKPOINT")
        self.private_bytes, position = 0, self.value("SELECT pg_current_wal_insert_lsn()")
        watcher = threading.Thread(target=watch_memory, daemon=True)
        watcher.start()
        started = time.perf_counter()
        work()
        seconds = time.perf_counter() - started
        done.set()
        watcher.join()
        self.wal_bytes = int(self.value(f"SELECT pg_current_wal_insert_lsn() - '{position}'"))
        return seconds

    def check(self, decrypt: str, rows: int, value: str = VALUE, source: str = "t") -> None:
        if self.value(f"SELECT count(*) FROM {source} WHERE {decrypt} = {value}") != rows:
            raise RuntimeError("a value came back wrong")

    def create(self, scheme: Scheme) -> None:
        self.sql(f"DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, c {scheme.column});"
                 "ALTER TABLE t ALTER c SET STORAGE EXTERNAL")

    def insert(self, scheme: Scheme, rows: int, value: str = VALUE) -> float:
        """What uses the table next checks it."""
        self.create(scheme)
        statement = (f"INSERT INTO t SELECT id, {scheme.encrypt.format(value)}"
                     f" FROM generate_series(1, {rows}) id")
        return self.timed(lambda: self.sql(statement)) / rows

    def select(self, scheme: Scheme, rows: int) -> float:
        return self.timed(lambda: self.check(scheme.decrypt_old, rows)) / rows

    def rewrite(self, statement: str, scheme: Scheme, rows: int, value: str = VALUE) -> float:
        seconds = self.timed(lambda: self.sql(statement))
        self.check(scheme.decrypt_new, rows, value)
        return seconds / rows

    def update(self, scheme: Scheme, rows: int) -> float:
        return self.rewrite(f"UPDATE t SET c = {scheme.rotate}", scheme, rows)

    def rotate(self, rows: int, value: str = VALUE) -> float:
        return self.rewrite("CALL ue_rotate(%(token)b::ue_token, '{t}')", self.ue, rows, value)

    def command(self, words: str, rows: int) -> float:
        """From its start to its exit: making the key and the token, and counting, included."""
        key_file = self.folder / "bench.key"
        key_file.write_text(self.old_key)
        seconds = self.timed(lambda: run("ue", *words.split(), "-k", str(key_file)))
        self.check(f"CASE WHEN ue_epoch(c) = {int(words.startswith('rotate'))}"
                   f" THEN ue_decrypt('{key_file.read_text()}', c) END", rows)
        self.sql("DELETE FROM ue_keys WHERE epoch > 0")
        return seconds / rows

    def divided_update(self, scheme: Scheme, jobs: int, rows: int) -> float:
        """In new connections, as the command has them."""
        def update(part: int) -> None:
            run("psql", "-Xc", f"UPDATE t SET c = {scheme.rotate} WHERE id / 32 % {jobs} = {part}")

        with ThreadPoolExecutor(jobs) as pool:
            seconds = self.timed(lambda: list(pool.map(update, range(jobs))))
        self.check(f"get_byte(c, 1000) = 1 AND {scheme.decrypt_new}", rows)
        return seconds / rows

    def pgbench(self, script: str, transactions: int) -> float:
        (self.folder / "script").write_text(script + ";\n")
        report = run("env", "PGOPTIONS=-c synchronous_commit=off", "pgbench", "-n", "-M",
                     "prepared", "-t", str(transactions), "-D", "id=0", "-D", f"key={self.old_key}",
                     "-f", str(self.folder / "script"))
        return 1 / float(re.findall(r"tps = ([\d.]+)", report.decode())[0])

    def single_rows(self, scheme: Scheme, rows: int) -> tuple[float, float]:
        """One-row INSERT and SELECT.  A wrong value fails the SELECT, by dividing by zero."""
        self.create(scheme)
        step = "\\set id :id + 1\n"
        decrypt = scheme.decrypt_old.replace(f"'{self.old_key}'", ":key")
        return (self.pgbench(f"{step}INSERT INTO t SELECT id, {scheme.encrypt.format(VALUE)}"
                             " FROM CAST(:id AS int) id", rows),
                self.pgbench(f"{step}SELECT 1 / ({decrypt} = {VALUE})::int FROM t WHERE id = :id",
                             rows))
