"""The commands on a folder of tenants, whose rows take turns in one table."""
from __future__ import annotations

import re
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psycopg
from server import VALUE, Server, run

import ue

# Each is followed by the folder.
COMMANDS = {
    "`ue encrypt-column`": "ue encrypt-column --tenant-column tenant --table t --column c --finish"
                           " --tenants",
    "`ue rotate`": "ue rotate --tenants",
    "`ue retire`": "ue retire --tenants",
    "`ue verify`": "ue verify --tenant-column tenant --tenants",
    "the application": "python3 bench/tenant_app.py",
}


class Cost(NamedTuple):
    seconds: float
    # The most that each took, in bytes.  The server's is its connections' private memory.
    client: int
    server: int


def _private_bytes(pid: int) -> int:
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{pid}/status").read_text()
        return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", status)[0])
    return 0


def _watch_server(peaks: list[int], done: threading.Event) -> None:
    with psycopg.connect(autocommit=True) as connection:
        while not done.is_set():
            found = connection.execute(
                "SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend'"
                " AND pid <> pg_backend_pid()").fetchall()
            for _ in range(5):
                peaks.append(sum(_private_bytes(pid) for pid, in found))
                done.wait(0.02)


def _measure(db: Server, folder: Path, command: str) -> Cost:
    peak_file, peaks, done = db.folder / "peak", [0], threading.Event()
    watcher = threading.Thread(target=_watch_server, args=(peaks, done), daemon=True)
    watcher.start()
    seconds = db.timed(lambda: run("/usr/bin/time", "-f", "%M", "-o", str(peak_file),
                                   *COMMANDS[command].split(), str(folder)))
    done.set()
    watcher.join()
    return Cost(seconds, 1024 * int(peak_file.read_text()), max(peaks))


def _check(db: Server, folder: Path, rows: int) -> None:
    db.sql("CREATE TABLE newest (tenant text, key ue_secret_key)")
    with db.connection.cursor().copy("COPY newest FROM STDIN") as copy:
        for path in folder.iterdir():
            copy.write_row((path.stem, path.read_text().split()[-1]))
    db.check("CASE WHEN ue_epoch(c) = 1 THEN ue_decrypt(key, c) END", rows, source=(
        "(SELECT * FROM t JOIN newest USING (tenant) ORDER BY tenant OFFSET 0) joined"))


def run_commands(db: Server, suite: str, count: int, rows: int) -> dict[str, Cost]:
    folder = db.folder / "tenants"
    folder.mkdir()
    for number in range(count):
        path = folder / f"t{number}.key"
        path.touch(0o600)
        path.write_text(ue.Keyring.generate(suite).secret_text())
    run("ue", "publish", "--tenants", str(folder))
    db.sql("DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, tenant text, c text);"
           f"INSERT INTO t SELECT id, 't' || mod(id, {count}), {VALUE}"
           f" FROM generate_series(1, {rows}) id")
    costs = {}
    for command in COMMANDS:
        costs[command] = _measure(db, folder, command)
        db.sql("VACUUM FULL t")
    _check(db, folder, rows)
    db.sql("DROP TABLE t, newest; DELETE FROM ue_keys WHERE name <> 'bench';"
           "TRUNCATE ue_oldest_keys, ue_events")
    shutil.rmtree(folder)
    return costs
