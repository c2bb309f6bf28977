import os
import re
import shutil
import subprocess
import sys
import time

import psycopg
import pytest
import sqlalchemy

import ue

SUITE = os.environ.get("UE_TEST_SUITE", "ue128-aes")
# For the tests of the frameworks, which do the same in any suite.
QUICK_SUITE = os.environ.get("UE_TEST_SUITE", "ue128-module")


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def python(folder, *arguments, **variables):
    result = subprocess.run([sys.executable, "-B", *arguments], cwd=folder, text=True,
                            env={**os.environ, "DJANGO_SETTINGS_MODULE": "site_", **variables},
                            capture_output=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def without_noise(text):
    """Any short word turns up in megabytes of base64 or hex."""
    return re.sub(r"[A-Za-z0-9+/]{100,}", "", text)


class Deployment:
    """A database with the key "pii" published from a key file."""

    def __init__(self, server, folder, *key_options, schema="public", suite=SUITE):
        self.server, self.key_file = server, folder / "pii.key"
        self.log_start = os.path.getsize(f"{server}/log")
        self.name = folder.name.lower()
        self.conninfo = f"host={server} dbname={self.name}"
        run("createdb", "-h", server, self.name)
        self.sql(f'CREATE SCHEMA IF NOT EXISTS "{schema}"; CREATE EXTENSION ue SCHEMA "{schema}"')
        run("ue", "keygen", "-k", self.key_file, "--suite", suite, *key_options)
        self.command("publish")

    def command(self, name, *options):
        run("ue", name, "pii", "-k", self.key_file, "-d", self.conninfo, *options)

    def add_epoch(self, *options):
        run("ue", "next", "-k", self.key_file, *options)

    def url(self, driver=None):
        driver = driver or ("psycopg2" if sqlalchemy.__version__.startswith("1.") else "psycopg")
        return f"postgresql+{driver}:///{self.name}?host={self.server}"

    def keys(self, **options):
        return ue.LiveKeyring("pii", self.key_file, self.conninfo, **options)

    def sql(self, statement):
        with psycopg.connect(self.conninfo) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def log_holds(self, secret):
        with open(f"{self.server}/log") as log:
            log.seek(self.log_start)
            text = without_noise(log.read())
        return secret in text or secret.encode().hex() in text


class Tenancy(Deployment):
    """Beside "pii", the tenants acme and beta, all in a module suite."""

    def __init__(self, server, folder):
        options = "--search", "--authenticate"
        super().__init__(server, folder, *options, suite="ue128-module")
        for name in "acme", "beta":
            run("ue", "keygen", "-k", folder / f"{name}.key", "--suite=ue128-module", *options)
            run("ue", "publish", name, "-k", folder / f"{name}.key", "-d", self.conninfo)

    def copy_keys(self, folder):
        for path in self.key_file.parent.glob("*.key"):
            shutil.copy(path, folder)
        return folder

    def keys_in(self, table):
        """By id, the names of the keys that a row's values are under."""
        names, found = dict(self.sql("SELECT key_id, name FROM ue_keys")), {}
        for row_id, row in self.sql(f"SELECT id, CAST(t AS text) FROM {table} t"):
            for text in re.findall("ue-ciphertext:[A-Za-z0-9+/=]+", row):
                found.setdefault(row_id, set()).add(names[ue.Ciphertext(text).key.id])
        return {row_id: " ".join(sorted(keys)) for row_id, keys in found.items()}


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def raises_quietly(action, error=ue.Error):
    """Returns the text of the error, which holds no plaintext, nor does any that led to it."""
    with pytest.raises(Exception) as raised:
        action()
    chain, link = [], raised.value
    while link is not None:
        chain.append(link)
        link = link.__cause__ or link.__context__
    assert any(isinstance(link, error) for link in chain), chain
    assert "hush" not in without_noise("".join(f"{link} {link!r}" for link in chain)).lower()
    return str(raised.value)
