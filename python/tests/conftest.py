import subprocess
import tempfile

import psycopg
import pytest

import ue


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.fixture(scope="session")
def server():
    """The folder of a throwaway cluster, with its socket and its log of every statement."""
    with tempfile.TemporaryDirectory() as folder:
        run("initdb", "-N", "-A", "trust", "-E", "UTF8", "--no-locale", f"{folder}/data")
        run("pg_ctl", "start", "-D", f"{folder}/data", "-l", f"{folder}/log",
            "-o", f"-k {folder} -h '' -F -c log_statement=all")
        yield folder
        run("pg_ctl", "stop", "-m", "immediate", "-D", f"{folder}/data")


class Deployment:
    """A database with the key "pii" published from a key file."""

    def __init__(self, server, folder):
        self.server, self.key_file = server, folder / "pii.key"
        self.name = folder.name.lower()
        self.conninfo = f"host={server} dbname={self.name}"
        run("createdb", "-h", server, self.name)
        self.sql("CREATE EXTENSION ue")
        run("ue", "keygen", "-k", self.key_file)
        self.command("publish")

    def command(self, name, *options):
        run("ue", name, "pii", "-k", self.key_file, "-d", self.conninfo, *options)

    def add_epoch(self):
        run("ue", "next", "-k", self.key_file)

    def keys(self, **options):
        return ue.LiveKeyring("pii", self.key_file, self.conninfo, **options)

    def sql(self, statement):
        with psycopg.connect(self.conninfo) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def log_holds(self, secret):
        with open(f"{self.server}/log") as log:
            return any(secret in line or secret.encode().hex() in line for line in log)


@pytest.fixture
def deployment(server, tmp_path):
    return Deployment(server, tmp_path)
