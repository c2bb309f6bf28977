"""Which key a running application writes under."""
import os
import signal
import threading
import time

import psycopg
import pytest
import sqlalchemy as sa
from support import raises_quietly, run, until
from psycopg.rows import dict_row

import ue


@pytest.fixture(autouse=True)
def always_ask(monkeypatch):
    monkeypatch.setattr(ue.live, "RECHECK_SECONDS", -1)


def epoch(keys):
    return keys.encrypt("x").key.epoch


def test_a_new_key_is_used_once_it_is_published(deployment):
    keys = deployment.keys()
    assert epoch(keys) == 0
    deployment.add_epoch()
    assert epoch(keys) == 0
    deployment.command("publish")
    assert epoch(keys) == 1


def test_only_a_ciphertext_is_decrypted(deployment):
    keys = deployment.keys()
    text = keys.encrypt("x").to_text()
    assert "expected a Ciphertext" in raises_quietly(lambda: keys.decrypt(text), TypeError)
    assert keys.decrypt(ue.Ciphertext(text)) == b"x"


def test_a_key_that_only_the_server_offers_is_not_used(deployment):
    ours = deployment.key_file.read_text()
    deployment.add_epoch()
    deployment.command("publish")
    deployment.key_file.write_text(ours)
    assert epoch(deployment.keys()) == 0
    deployment.add_epoch()
    assert epoch(deployment.keys()) == 0
    deployment.sql("DELETE FROM ue_keys WHERE epoch = 0")
    with pytest.raises(ue.NoCurrentKeyError):
        epoch(deployment.keys())


def test_the_server_cannot_turn_the_epoch_back(deployment):
    writer, reader = deployment.keys(), deployment.keys()
    assert epoch(reader) == 0
    deployment.command("rotate")
    value = writer.encrypt("under epoch 1")
    deployment.sql("DELETE FROM ue_keys WHERE epoch = 1")
    assert reader.decrypt(value) == b"under epoch 1"
    deployment.add_epoch()
    assert epoch(reader) == 1
    for keys in writer, deployment.keys(min_epoch=1):
        with pytest.raises(ue.NoCurrentKeyError, match="needs epoch 1"):
            epoch(keys)


def test_an_unknown_key_is_an_error_after_a_reload(deployment):
    value = ue.Keyring.load(deployment.key_file).with_next_key().public_key().encrypt("x")
    keys = deployment.keys()
    with pytest.raises(ue.WrongKeyError):
        keys.decrypt(value)
    assert epoch(keys) == 0


@pytest.mark.parametrize("staged", [[], ["--staged"]])
def test_reading_a_value_under_an_unpublished_key_stops_no_write(deployment, staged):
    keys = deployment.keys()
    assert epoch(keys) == 0
    deployment.add_epoch(*staged)
    assert keys.decrypt(ue.Keyring.load(deployment.key_file).public_key().encrypt("x")) == b"x"
    deployment.add_epoch()
    assert epoch(keys) == (0 if staged else 1)


def test_without_a_database_it_follows_the_file(deployment):
    keys = ue.LiveKeyring("pii", deployment.key_file)
    first = deployment.key_file.read_text()
    deployment.add_epoch("--staged")
    assert epoch(keys) == 0
    deployment.command("publish")
    assert epoch(keys) == 1
    deployment.key_file.write_text(first)
    with pytest.raises(ue.NoCurrentKeyError, match="needs epoch 1"):
        epoch(keys)


class Connector:
    def __init__(self, deployment, **options):
        self.connect = lambda: psycopg.connect(deployment.conninfo, **options)
        self.calls = 0
        self.trouble = None

    def __call__(self):
        self.calls += 1
        if self.trouble is not None:
            self.trouble()
        return self.connect()


def test_writes_go_on_while_the_database_refuses_or_hangs(deployment):
    connect, release = Connector(deployment, row_factory=dict_row), threading.Event()
    keys = ue.LiveKeyring("pii", deployment.key_file, connect)
    assert epoch(keys) == 0
    deployment.add_epoch("--staged")
    connect.trouble = lambda: psycopg.connect(deployment.conninfo, dbname="missing")
    assert [epoch(keys) for _ in range(3)] == [0, 0, 0] and connect.calls > 1
    until(lambda: not keys._published._asking)
    connect.trouble, calls = release.wait, connect.calls
    assert [epoch(keys) for _ in range(20)] == [0] * 20
    until(lambda: connect.calls == calls + 1)
    deployment.command("publish")
    release.set()
    until(lambda: epoch(keys) == 1)


def test_no_thread_waits_on_another_ones_connection(deployment):
    connect, release = Connector(deployment), threading.Event()
    keys = ue.LiveKeyring("pii", deployment.key_file, connect)
    connect.trouble = release.wait
    stuck = threading.Thread(target=epoch, args=[keys])
    stuck.start()
    until(lambda: connect.calls == 1)
    connect.trouble = None
    assert epoch(keys) == 0 and stuck.is_alive()
    release.set()
    stuck.join()


def test_a_staged_key_takes_few_connections(deployment, monkeypatch):
    now = [time.monotonic()]
    monkeypatch.setattr(ue.live, "RECHECK_SECONDS", 0.1)
    monkeypatch.setattr(ue._published, "PATIENCE_SECONDS", 60)
    monkeypatch.setattr(ue._published, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    deployment.add_epoch("--staged")
    connect = Connector(deployment)
    by_string, by_function = deployment.keys(), ue.LiveKeyring("pii", deployment.key_file, connect)
    opened = []
    monkeypatch.setattr(psycopg, "connect", lambda *arguments, real=psycopg.connect, **options:
                        opened.append(1) or real(*arguments, **options))
    for _ in range(100):
        now[0] += 0.11
        assert epoch(by_string) == epoch(by_function) == 0
    assert (connect.calls, len(opened)) == (8, 9)


def test_a_shared_connection_keeps_its_transaction(deployment):
    deployment.add_epoch("--staged")
    engine = sa.create_engine(deployment.url(), poolclass=sa.pool.StaticPool)
    with psycopg.connect(deployment.conninfo) as plain, engine.begin() as pooled:
        plain.execute("CREATE TABLE plain ()")
        pooled.exec_driver_sql("CREATE TABLE pooled ()")
        for connect in lambda: plain, engine.raw_connection:
            keys = ue.LiveKeyring("pii", deployment.key_file, connect)
            assert epoch(keys) == epoch(keys) == 0
        del keys
    assert deployment.sql("SELECT count(*) FROM plain, pooled") == [(0,)]


def test_keys_from_the_environment_and_a_wrapped_file(deployment, monkeypatch, tmp_path):
    raises_quietly(lambda: ue.LiveKeyring("pii"), ue.ArgumentError)
    monkeypatch.setenv("UE_KEY", deployment.key_file.read_text())
    value = ue.LiveKeyring("pii").encrypt("x")
    monkeypatch.delenv("UE_KEY")
    run("age-keygen", "-o", tmp_path / "id")
    monkeypatch.setenv("UE_WRAP", f"age -e -i {tmp_path}/id")
    monkeypatch.setenv("UE_UNWRAP", f"test ! -e {tmp_path}/down && age -d -i {tmp_path}/id # hush")
    monkeypatch.setenv("UE_KEY_FILE", str(deployment.key_file))
    deployment.add_epoch()
    keys = ue.LiveKeyring("pii")
    assert b"UE-SECRET" not in deployment.key_file.read_bytes()
    assert (keys.decrypt(value), epoch(keys)) == (b"x", 1)
    deployment.add_epoch()
    (tmp_path / "down").touch()
    assert epoch(keys) == 1
    assert "could not unwrap" in raises_quietly(lambda: ue.LiveKeyring("pii"))
    (tmp_path / "down").unlink()
    until(lambda: epoch(keys) == 2)
    assert "UE_UNWRAP" in raises_quietly(lambda: ue.LiveKeyring("pii", unwrap=""))


def test_a_public_key_writes_and_nothing_else(deployment, tmp_path):
    def export():
        run("ue", "pubkey", "-k", deployment.key_file, "-o", tmp_path / "pii.pub")

    export()
    writer = ue.LiveKeyring("pii", tmp_path / "pii.pub")
    value = writer.encrypt("x")
    assert deployment.keys().decrypt(value) == b"x"
    raises_quietly(lambda: writer.decrypt(value), ue.WrongKeyError)
    raises_quietly(lambda: writer.encrypt("hush", search="a"), ue.ArgumentError)
    deployment.add_epoch()
    export()
    assert epoch(writer) == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fork_while_another_thread_loads_a_key(deployment, monkeypatch):
    keys, inside, release = deployment.keys(), threading.Event(), threading.Event()
    parent, make = os.getpid(), ue._native.Handle.__init__

    def slowly(handle, kind, *arguments):
        if kind == "public_key" and os.getpid() == parent:
            inside.set()
            release.wait()
        make(handle, kind, *arguments)

    monkeypatch.setattr(ue._native.Handle, "__init__", slowly)
    writer = threading.Thread(target=epoch, args=[keys])
    writer.start()
    inside.wait()
    child = os.fork()
    if child == 0:
        signal.alarm(30)
        os._exit(epoch(keys))
    release.set()
    writer.join()
    assert os.waitpid(child, 0)[1] == 0
