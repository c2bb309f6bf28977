"""Authenticated keyrings in an application."""
import pickle
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import sqlalchemy as sa
from support import Deployment, raises_quietly, run, until

import ue
from ue.psycopg import Encrypted, Stored, register
from ue.sqlalchemy import EncryptedText

SUITE = "ue128-module"


def altered(value):
    data = bytearray(bytes(value))
    data[-100] ^= 1
    return ue.Ciphertext(bytes(data))


def live(path, text):
    path.write_text(text)
    return ue.LiveKeyring(path.stem, path)


def test_only_a_writers_key_encrypts(tmp_path):
    keyring = ue.Keyring.generate(SUITE, authenticate=True)
    assert (keyring.newest.authenticated, keyring.newest.suite) == (True, SUITE)
    assert "writer's key" in repr(keyring.writer_key())
    with pytest.raises(TypeError):
        pickle.dumps(keyring.writer_key())
    public = live(tmp_path / "public", keyring.public_key().to_text())
    writer = live(tmp_path / "writer", keyring.writer_key().to_text())
    # Whichever comes first, the process's cache keeps the two apart.
    for _ in range(2):
        assert "writer's key" in raises_quietly(lambda: public.encrypt("hush"), ue.ArgumentError)
        value = writer.encrypt("hush")
    assert keyring.decrypt(value) == b"hush"
    assert "is a writer's key" in raises_quietly(lambda: writer.decrypt(value), ue.WrongKeyError)
    raises_quietly(lambda: keyring.decrypt(altered(value)), ue.NotAuthenticError)
    later = keyring.with_next_key("ue192-module")
    raises_quietly(lambda: later.token().update(altered(value)), ue.NotAuthenticError)
    assert later.decrypt(later.token().update(value)) == b"hush"


def test_a_writer_never_goes_back_to_a_key_without_a_mac(tmp_path):
    first = ue.Keyring.generate(SUITE)
    ours, theirs = first.with_next_key(authenticate=True), first.with_next_key().with_next_key()
    merged = live(tmp_path / "merged", ours.secret_text() + theirs.secret_text())
    assert "not authenticated" in raises_quietly(lambda: merged.encrypt("hush"),
                                                 ue.NoCurrentKeyError)
    replaced = live(tmp_path / "replaced", ours.secret_text())
    assert replaced.encrypt("hush").key.authenticated
    (tmp_path / "replaced").write_text(theirs.secret_text())
    for _ in range(2):
        raises_quietly(lambda: replaced.encrypt("hush"), ue.NoCurrentKeyError)


def test_a_reader_lets_go_of_a_key_that_has_left_its_file(tmp_path):
    old = ue.Keyring.generate(SUITE)
    both = old.with_next_key(authenticate=True)
    forged, genuine = old.public_key().encrypt("forged"), both.writer_key().encrypt("hush")
    reader = live(tmp_path / "pii", both.secret_text())
    assert reader.decrypt(forged) == b"forged"
    (tmp_path / "pii").write_text(both.secret_text().split()[1])
    raises_quietly(lambda: reader.decrypt(forged), ue.WrongKeyError)
    (tmp_path / "pii").unlink()
    assert reader.decrypt(genuine) == b"hush"


def test_a_reader_says_once_that_it_keeps_its_keys(tmp_path, caplog, monkeypatch):
    keyring = ue.Keyring.generate(SUITE, authenticate=True)
    value = keyring.writer_key().encrypt("hush")
    (tmp_path / "pii").write_text(keyring.secret_text())
    reader = ue.LiveKeyring("pii", tmp_path / "pii", unwrap=f"echo >>{tmp_path}/runs; echo junk")
    (tmp_path / "pii").write_text("wrapped")
    now = [1e9]
    monkeypatch.setattr(ue._keyfile, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    for runs in 1, 2:
        assert {reader.decrypt(value) for _ in range(20)} == {b"hush"}
        assert len((tmp_path / "runs").read_text()) == runs
        now[0] += 5
    assert ["keys from before" in line for line in caplog.messages] == [True]


def test_one_reader_waits_for_a_new_file_and_the_others_go_on(tmp_path):
    keyring = ue.Keyring.generate(SUITE, authenticate=True)
    value = keyring.writer_key().encrypt("hush")
    (tmp_path / "pii").write_text(keyring.secret_text())
    reader = ue.LiveKeyring("pii", tmp_path / "pii", unwrap=(
        f"cd {tmp_path}; mkdir begun || touch again; until [ -e again ]; do sleep .1; done; false"))
    (tmp_path / "pii").write_text("wrapped")
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(reader.decrypt, value)
        until((tmp_path / "begun").exists)
        assert reader.decrypt(value) == b"hush"
        ran_again = (tmp_path / "again").exists()
        (tmp_path / "again").touch()
        assert (first.result(), ran_again) == (b"hush", False)


def test_an_application_follows_the_turning_on(server, tmp_path):
    deployment = Deployment(server, tmp_path, "--search")
    keys = deployment.keys()
    with psycopg.connect(deployment.conninfo, autocommit=True) as connection:
        register(connection, keys, Stored.as_text)
        connection.execute("CREATE TABLE t (c ue_searchable)")
        for step in (lambda: deployment.add_epoch("--staged", "--authenticate"),
                     lambda: deployment.command("rotate", "--authenticate"),
                     lambda: deployment.command("rotate"),
                     lambda: deployment.command("retire", "--archive", tmp_path / "old.key")):
            connection.execute("INSERT INTO t VALUES (%s)", [Encrypted("hush", search="c")])
            step()
        found = connection.execute("SELECT c FROM t WHERE ue_tag(c) = ANY"
                                   " (ue_lookup(%s, %s, %s, %s))", keys.lookup("hush", "c"))
        assert found.fetchall() == [("hush",)] * 4


@pytest.fixture
def tenants(deployment, tmp_path):
    """A table whose column picks the keyring "safe", in a process that has "pii" too."""
    run("ue", "keygen", "-k", tmp_path / "safe.key", "--authenticate", "--suite", SUITE)
    deployment.sql("CREATE TABLE t (c ue_ciphertext);"
                   " INSERT INTO t SELECT ue_encrypt(ue_current_key('pii'), 'forged')")
    return ue.Tenants(tmp_path)


def test_a_column_can_demand_a_mac(deployment, tenants):
    def table(name, **options):
        column = sa.Column("c", EncryptedText(lambda: tenants[name], **options))
        return sa.Table("t", sa.MetaData(), column)

    assert "authenticated=True" in repr(EncryptedText(authenticated=True))
    assert (EncryptedText(authenticated=True)._static_cache_key
            != EncryptedText()._static_cache_key)
    with sa.create_engine(deployment.url()).begin() as connection:
        assert connection.scalar(sa.select(table("safe"))) == "forged"
        strict = table("safe", authenticated=True)
        raises_quietly(lambda: connection.scalar(sa.select(strict)), ue.NotAuthenticError)
        connection.execute(strict.update().values(c="hush"))
        assert connection.scalar(sa.select(strict)) == "hush"
        raises_quietly(
            lambda: connection.execute(table("pii", authenticated=True).insert().values(c="hush")),
            ue.NoCurrentKeyError)


@pytest.mark.parametrize("binary", [True, False])
def test_a_connection_can_demand_a_mac(deployment, tenants, binary):
    with psycopg.connect(deployment.conninfo) as connection:
        register(connection, lambda: tenants["pii"], authenticated=True)
        stored, = connection.execute("TABLE t", binary=binary).fetchone()
        raises_quietly(stored.as_text, ue.NotAuthenticError)
        raises_quietly(lambda: connection.execute("SELECT %s", [Encrypted("hush")]),
                       ue.NoCurrentKeyError)
