"""A keyring for each tenant."""
import base64
import copy
import gc
import sys
import threading
import time

import psycopg
import pytest
from support import python, raises_quietly, run, until

import ue
from ue._tenant_column import lookups, reading_keys, writing_keys
from ue.tenants import for_reading


def make_tenants(folder, count, suite=None):
    for n in range(count):
        (folder / f"t{n}.key").write_text(ue.Keyring.generate(suite).secret_text())
    return ue.Tenants(folder)


def no_tenant():
    raise LookupError


def read(value):
    return for_reading(no_tenant, value).decrypt(value)


def test_reading_picks_by_the_value_and_deleting_erases(tmp_path, monkeypatch):
    # SQLAlchemy's caches may keep another test's folder alive.
    monkeypatch.setattr(ue.tenants, "_folders", [])
    tenants = make_tenants(tmp_path, 3)
    values = [tenants[f"t{n}"].encrypt(str(n)) for n in range(3)]
    (tmp_path / "broken.key").write_text("UE-SECRET-KEY:cut")
    tenants = None
    gc.collect()
    raises_quietly(lambda: read(values[0]), ue.WrongKeyError)
    tenants = ue.Tenants(tmp_path)
    assert [read(value) for value in values] == [b"0", b"1", b"2"]
    (tmp_path / "t1.key").unlink()
    assert "erased" in raises_quietly(lambda: read(values[1]), ue.WrongKeyError)
    with pytest.raises(FileNotFoundError):
        tenants["t1"].encrypt("x")
    assert [read(values[0]), read(tenants["t2"].encrypt("x"))] == [b"0", b"x"]
    raises_quietly(lambda: tenants["../hush"], ue.ArgumentError)


def test_only_the_last_used_keys_stay_expanded(tmp_path, monkeypatch):
    def handles(kind):
        gc.collect()
        return sum(len(pool._idle) for pool in gc.get_objects()
                   if type(pool) is ue._native.Pool and pool._kind == kind)

    monkeypatch.setattr(ue.live, "_public_keys", ue.live.Recent(2))
    monkeypatch.setattr(ue.live, "_readers", ue.live.Recent(3, ue.live._shrink))
    before = handles("encryptor"), handles("decryptor")
    tenants = make_tenants(tmp_path, 8)
    for n in [*range(8), 0]:
        assert read(tenants[f"t{n}"].encrypt("x")) == b"x"
    assert (handles("encryptor") - before[0], handles("decryptor") - before[1]) == (2, 3)


def test_many_module_keys_stay_expanded(tmp_path):
    tenants = make_tenants(tmp_path, 100, "ue128-module")
    first = [tenants[f"t{n}"].current_key() for n in range(100)]
    assert all(tenants[f"t{n}"].current_key() is first[n] for n in range(100))
    assert read(tenants["t7"].encrypt("x")) == b"x"


class Vault:
    """Wrapped key files, and an unwrapper that counts its calls and can be down."""

    def __init__(self, folder, count):
        self.folder, self.down, self.log = folder / "keys", folder / "down", folder / "calls"
        self.folder.mkdir()
        self.log.touch()
        self.unwrap = f"echo >>{self.log}; test ! -e {self.down} && base64 -d # hush"
        self.keyrings = [ue.Keyring.generate("ue128-module") for _ in range(count)]
        for n, keyring in enumerate(self.keyrings):
            self.store(n, keyring)
        self.values = [keyring.public_key().encrypt("hush") for keyring in self.keyrings]
        self.tenants = ue.Tenants(self.folder, unwrap=self.unwrap)

    def store(self, n, keyring):
        (self.folder / f"t{n}.key").write_bytes(base64.b64encode(keyring.secret_text().encode()))

    def calls(self):
        return len(self.log.read_text())

    def read(self, n, current):
        value = self.values[n]
        return for_reading(lambda: self.tenants[f"t{current}"], value).decrypt(value)


@pytest.fixture
def vault(tmp_path, monkeypatch):
    monkeypatch.setattr(ue.tenants, "_folders", [])
    return Vault(tmp_path, 30)


def test_reading_the_current_tenant_unwraps_one_file(vault):
    for calls, n in enumerate((3, 29, 11), 1):
        assert (vault.read(n, n), vault.read(n, n), vault.calls()) == (b"hush", b"hush", calls)
    assert (vault.read(3, 20), vault.calls()) == (b"hush", 3)
    assert vault.read(5, 3) == b"hush"


def test_an_unwrapper_that_is_down_erases_nobody(vault, monkeypatch):
    vault.down.touch()
    for n in range(30):
        assert "erased" not in raises_quietly(lambda: vault.read(n, 7), ue.KeyFileError)
    assert vault.calls() == 30
    assert not issubclass(ue.KeyFileError, ue.WrongKeyError)
    vault.down.unlink()
    later = time.monotonic() + 60
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert (vault.read(7, 7), vault.calls()) == (b"hush", 31)


@pytest.mark.parametrize("fault", ["down", "cut"])
def test_a_new_key_in_a_file_that_does_not_open(vault, fault):
    assert vault.read(0, 0) == b"hush"
    longer = vault.keyrings[0].with_next_key()
    vault.store(0, longer)
    if fault == "down":
        vault.down.touch()
    else:
        (vault.folder / "t0.key").write_bytes(base64.b64encode(b"UE-SECRET-KEY:cut"))
    vault.values[1] = longer.public_key().encrypt("hush")
    for _ in range(10):
        raises_quietly(lambda: vault.read(1, 0), ue.KeyFileError)
    assert vault.calls() == 2
    if fault == "down":
        assert vault.read(0, 0) == b"hush"
        raises_quietly(lambda: vault.tenants["t0"].decrypt(vault.values[1]), ue.KeyFileError)


def test_a_row_opens_its_own_file_and_no_other(vault):
    def read_as(tenant, n):
        return reading_keys(vault.tenants, tenant, vault.values[n].key, converting=False)

    assert read_as("t3", 3).decrypt(vault.values[3]) == b"hush"
    raises_quietly(lambda: read_as("t3", 4), ue.WrongKeyError)
    vault.down.touch()
    for _ in range(10):
        raises_quietly(lambda: read_as("t4", 4), ue.KeyFileError)
    assert vault.calls() == 2
    assert "erased" in raises_quietly(lambda: read_as("t99", 4), ue.WrongKeyError)


def test_a_slow_unwrapper_that_is_down_is_not_tried_for_every_row(vault, monkeypatch):
    vault.down.touch()
    monkeypatch.setattr(time, "monotonic", lambda: 1e9 + 60 * vault.calls())
    for n in [0, 1, 2] * 3:
        raises_quietly(lambda: reading_keys(vault.tenants, f"t{n}", vault.values[n].key, False),
                       ue.KeyFileError)
    assert vault.calls() == 3


def test_a_new_tenant_with_the_name_of_an_erased_one(vault):
    vault.store(0, vault.keyrings[0].with_next_key())
    assert writing_keys(vault.tenants, "t0").encrypt("x").key.epoch == 1
    vault.store(0, vault.keyrings[0])
    raises_quietly(lambda: writing_keys(vault.tenants, "t0").encrypt("x"), ue.NoCurrentKeyError)
    vault.store(0, vault.keyrings[1])
    assert writing_keys(vault.tenants, "t0").encrypt("x").key == vault.values[1].key


def test_an_erased_key_does_not_stand_in_for_a_file_that_does_not_open(vault):
    assert writing_keys(vault.tenants, "t0").encrypt("x").key == vault.values[0].key
    vault.down.touch()
    (vault.folder / "t0.key").unlink()
    vault.store(0, vault.keyrings[1])
    raises_quietly(lambda: writing_keys(vault.tenants, "t0").encrypt("x"), ue.KeyFileError)
    raises_quietly(lambda: lookups(vault.tenants, ["t0"], [b"x"], "a", False), ue.KeyFileError)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="errors have no notes")
def test_a_function_without_a_tenant_says_what_to_do():
    with pytest.raises(LookupError) as raised:
        ue.tenants.for_writing(no_tenant)
    assert "tenant_column=" in raised.value.__notes__[0]


def test_a_folder_that_is_gone_erases_nobody(vault):
    assert vault.read(0, 0) == b"hush"
    vault.folder.rename(vault.folder.with_name("unmounted"))
    for n in 0, 1:
        raises_quietly(lambda: vault.read(n, n), ue.KeyFileError)
        raises_quietly(lambda: reading_keys(vault.tenants, f"t{n}", vault.values[n].key, False),
                       ue.KeyFileError)


def test_a_lazy_keyring_needs_no_file_until_it_is_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError):
        ue.LiveKeyring("pii", "pii.key")
    keys, unnamed = ue.LiveKeyring("pii", "pii.key", lazy=True), ue.LiveKeyring("pii", lazy=True)
    monkeypatch.chdir("/")
    keyring = ue.Keyring.generate("ue128-module")
    value = keyring.public_key().encrypt("x")
    for use in lambda: keys.encrypt("x"), lambda: keys.decrypt(value):
        with pytest.raises(FileNotFoundError):
            use()
    assert "UE_KEY_FILE" in raises_quietly(lambda: unnamed.encrypt("x"), ue.ArgumentError)
    (tmp_path / "pii.key").write_text(keyring.secret_text())
    assert keys.decrypt(value) == b"x"
    assert copy.deepcopy({"UE_KEYS": keys})["UE_KEYS"] is keys


def test_django_checks_a_project_that_has_no_key_files(tmp_path):
    (tmp_path / "site_.py").write_text("""
import ue
SECRET_KEY, INSTALLED_APPS, DEFAULT_AUTO_FIELD = "x", ["app"], "django.db.models.AutoField"
UE_KEYS = ue.LiveKeyring("pii", "pii.key", lazy=True)""")
    (tmp_path / "app").mkdir()
    (tmp_path / "app/models.py").write_text("""
import ue.django
from django.db import models
class Person(models.Model):
    team = models.IntegerField()
    email = ue.django.EncryptedTextField(search="email", unique=True)
    ssn = ue.django.EncryptedTextField(ue.Tenants("keys"), tenant_column="team")""")
    assert "no issues" in python(tmp_path, "-m", "django", "check")
    python(tmp_path, "-m", "django", "makemigrations", "app")
    assert "tenant_column=" in (tmp_path / "app/migrations/0001_initial.py").read_text()


def test_a_folder_shares_its_questions(deployment, tmp_path, monkeypatch):
    def connect():
        calls.append(None)
        assert answering.wait(60)
        return psycopg.connect(deployment.conninfo)

    def epochs():
        return [tenants[f"t{n}"].encrypt("x").key.epoch for n in range(5)]

    def command(name, n, *more):
        run("ue", name, "-k", tmp_path / f"t{n}.key", *more)

    make_tenants(tmp_path, 6, "ue128-module")
    calls, answering, tenants = [], threading.Event(), ue.Tenants(tmp_path, connect)
    for n in range(5):
        command("publish", n, f"t{n}", "-d", deployment.conninfo)
    answering.set()
    assert (epochs(), len(calls)) == ([0] * 5, 1)
    raises_quietly(lambda: tenants["t5"].encrypt("x"), ue.NoCurrentKeyError)
    for n in range(5):
        command("next", n, "--staged")
    answering.clear()
    monkeypatch.setattr(ue._published, "PATIENCE_SECONDS", 0.05)
    assert epochs() == [0] * 5
    until(lambda: len(calls) > 2)
    assert len(calls) == 3
    answering.set()
    command("rotate", 3, "t3", "-d", deployment.conninfo)
    until(lambda: epochs() == [0, 0, 0, 1, 0])
