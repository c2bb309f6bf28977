import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import ue


@pytest.fixture(scope="module")
def keys():
    return ue.Keyring.generate().with_next_key("ue128-shake")


def test_values_survive_a_token(keys):
    old = keys.public_key(keys.keys[0])
    values = [b"", b"\0\xff", "Zoë".encode(), bytes(3000)]
    token = ue.Token(keys.token().to_text())
    updated = token.update_many(old.encrypt(value, "7") for value in values)
    assert [keys.decrypt(c, "7") for c in updated] == values
    assert {(c.key, c.updates_left) for c in updated} == {(keys.newest, 1005)}
    assert (token.old_key, token.key) == keys.keys
    assert token.update_many([]) == []


def test_bad_arguments(keys):
    key = keys.public_key()
    with pytest.raises(ue.ArgumentError):
        ue.Keyring.generate("rot13")
    with pytest.raises(ue.ArgumentError):
        keys.token_to(key, expect="0" * 32)
    with pytest.raises(ue.TooLargeError):
        key.encrypt(bytes(2**20 + 1))
    with pytest.raises(ue.FormatError, match="this is a public key, not a token"):
        ue.Token(bytes(key))
    for value in 5, None:
        with pytest.raises(TypeError):
            key.encrypt(value)


def test_nothing_shows_a_secret(keys):
    line = keys.secret_text().split()[0]
    key = keys.newest
    assert repr(keys) == f"<ue.Keyring {key.keyring}, 2 keys up to epoch 1>"
    assert repr(keys.token()) == f"<ue.Token keyring {key.keyring}, epoch 1>"
    with pytest.raises(TypeError):
        pickle.dumps(keys)
    for mistake in (lambda: ue.Keyring.load(line), lambda: ue.Keyring(line[:-1]),
                    lambda: keys.public_key().encrypt(line + "\ud800")):
        with pytest.raises(ue.Error) as raised:
            mistake()
        assert line[60:80] not in repr(raised.value) and raised.value.__context__ is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_key_file_opens_as_people_save_it(keys, tmp_path, encoding):
    (tmp_path / "k").write_bytes(keys.secret_text().replace("\n", " \r\n").encode(encoding))
    assert ue.Keyring.load(tmp_path / "k").keys == keys.keys


def test_the_writers_key_passes_over_a_staged_key(keys):
    old, new = keys.keys
    staged = ue.Keyring(f"# staged: {new.id}\n{keys.secret_text()}")
    assert (keys.writer_key().key, staged.writer_key().key) == (new, old)
    assert staged.writer_key(new).key == staged.public_key().key == staged.token().key == new
    with pytest.raises(ue.ArgumentError, match="only staged keys"):
        ue.Keyring(f"# staged: {old.id}\n# staged: {new.id}\n{keys.secret_text()}").writer_key()


def test_threads_share_a_keyring(keys):
    key = ue.Keyring(keys.secret_text()).public_key()
    gc.collect()
    values = [str(i).encode() * (i % 90) for i in range(400)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda value: keys.decrypt(key.encrypt(value)), values)) == values


def test_a_change_of_family_has_no_token_and_a_weaker_suite_is_logged(keys, caplog):
    changed = keys.with_next_key("ue192-module")
    assert not caplog.messages
    with pytest.raises(ue.ArgumentError, match="no token leads .*ue rotate"):
        changed.token()
    value = changed.public_key().encrypt("x")
    weaker = changed.with_next_key("ue128-module")
    assert caplog.messages == [
        "ue128-module is a lower security level than the keyring's ue192-module"]
    assert weaker.decrypt(weaker.token().update(value)) == b"x"
