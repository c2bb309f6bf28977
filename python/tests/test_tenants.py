"""A keyring for each tenant."""
import gc

import pytest
from support import raises_quietly

import ue
from ue.tenants import for_reading


def make_tenants(folder, count, suite=None):
    for n in range(count):
        (folder / f"t{n}.key").write_text(ue.Keyring.generate(suite).secret_text())
    return ue.Tenants(folder)


def no_tenant():
    raise LookupError


def read(value):
    return for_reading(no_tenant, value).decrypt(value)


def test_reading_picks_by_the_value_and_deleting_erases(tmp_path):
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
