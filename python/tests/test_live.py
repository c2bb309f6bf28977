"""Which key a running application writes under."""
import pytest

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
    for keys in writer, reader, deployment.keys(min_epoch=1):
        with pytest.raises(ue.NoCurrentKeyError, match="needs epoch 1"):
            epoch(keys)


def test_an_unknown_key_is_an_error_after_a_reload(deployment):
    value = ue.Keyring.load(deployment.key_file).with_next_key().public_key().encrypt("x")
    keys = deployment.keys()
    with pytest.raises(ue.WrongKeyError):
        keys.decrypt(value)
    assert epoch(keys) == 0
