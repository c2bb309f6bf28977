"""Authenticated keys in libue against the reference and their frozen vectors."""
import base64
import functools
import json
from pathlib import Path

import pytest

import mac_reference as mac
import module_reference as module
import ue
import ue_reference as ref
from test_module import contents, why
from test_search import ERRORS as ERRORS_WITHOUT_MACS
from test_search import RIGHT, digest, verdict
from ue import _native as native
from ue._native import lib, view

VECTORS = json.loads((Path(__file__).parent.parent / "vectors" / "format3-mac.json").read_bytes())
SEED = bytes.fromhex(VECTORS["seed_hex"])
VALUES = {why(frozen): frozen for frozen in VECTORS["values"]}
TOKENS = {why(frozen): frozen for frozen in VECTORS["tokens"]}
ERRORS = {**ERRORS_WITHOUT_MACS, "not authentic": ue.NotAuthenticError}


@functools.cache
def ours(*names):
    return ue.Keyring("\n".join(VECTORS["keys"][name] for name in names))


@functools.cache
def theirs(name):
    return mac.read_secret_key(ref.from_text(VECTORS["keys"][name]))


def make_token(old, new, public):
    """Without a set of both keys, whose own rules would refuse some pairs first."""
    if public:
        recipient = view(bytes(new.public_key()))
        return native.produce(lib.ue_tokengen_public, old._secret(None), recipient)
    return native.produce(lib.ue_tokengen, old._secret(None), new._secret(None))


@pytest.fixture(scope="module")
def tokens():
    """libue's token, and the reference's reading of it.  A fixture, so that they are freed."""
    @functools.cache
    def both(name):
        frozen = TOKENS[name]
        data = make_token(ours(frozen["from"]), ours(frozen["to"]), frozen["type"] == mac.PUBLIC)
        return ue.Token(data), mac.Token(data)

    yield both
    both.cache_clear()


def edited(data, edits):
    for offset, removed, inserted in edits:
        data = b"".join([data[:offset], bytes.fromhex(inserted), data[offset + removed:]])
    return data


def edited_value(case):
    return edited(ref.from_text(VALUES[case["value"]]["ciphertext"]), case["edits"])


def open_in_reference(key, data, context):
    return (mac if mac.is_authenticated(key.name) else ref).decrypt(key, data, context)


@pytest.mark.parametrize("name", VECTORS["public_keys"])
def test_keys_agree(name):
    keys, key, frozen = ours(name), theirs(name), VECTORS["public_keys"][name]
    assert keys.secret_text() == VECTORS["keys"][name] + "\n"
    assert mac.SecretKey.from_seed(*key.name[:3], key.seed, key.chain).data == key.data
    for in_c, in_python, field in ((keys.public_key(), key.public_key(), "sha256"),
                                   (keys.writer_key(), key.writer_key(), "writer_sha256")):
        text = mac.to_text(in_python.data)
        assert digest(in_c) == digest(in_python.data) == frozen[field]
        assert in_c.to_text() == text
        assert bytes(ue.PublicKey(text)) == mac.public_key_from_text(text).data == in_python.data


def test_the_reference_reads_new_keys():
    keys = (ue.Keyring.generate("ue128-module").with_next_key(authenticate=True)
            .with_next_key(search=True).with_next_key("ue192-module", new_tags=True))
    read = [mac.read_secret_key(ref.from_text(line)) for line in keys.secret_text().split()]
    assert ([(key.name.suite, len(key.chain)) for key in read]
            == [(7, 0), (135, 0), (135, 1), (136, 2)])
    assert bytes(keys.token()) == mac.compact_token(*read[2:])


def test_a_keyring_does_not_fall_back_to_a_plain_key():
    keys = ours("ue128-module", "later plain module")
    with pytest.raises(ue.Error):
        keys.newest


def test_a_plain_public_key_serves_as_the_writers_key():
    keys = ours("plain module")
    assert keys.writer_key().to_text() == mac.to_text(theirs("plain module").public_key().data)


@pytest.mark.parametrize("frozen", VECTORS["values"], ids=why)
def test_both_open_the_frozen_values_and_each_others(frozen):
    keys, key, (value, context) = ours(frozen["key"]), theirs(frozen["key"]), contents(frozen)
    label, mode, writer = frozen["label"], int(frozen["envelope"]), key.writer_key()
    if label:
        from_us = keys.encrypt_searchable(keys.writer_key(), value, label, context, mode)
        from_them = mac.encrypt_searchable(key, writer, label.encode(), value, context, mode)
    else:
        from_us = keys.writer_key().encrypt(value, context, mode)
        from_them = mac.encrypt(writer, value, context, mode)
    head = 67 + len(label) if label else 48
    for ciphertext in ref.from_text(frozen["ciphertext"]), bytes(from_us), from_them:
        assert ciphertext[:head] == from_them[:head]
        plain = native.produce(lib.ue_untag, view(ciphertext))
        assert plain == mac.untagged(ciphertext)
        for form in {ciphertext, plain}:
            assert keys.decrypt(ue.Ciphertext(form), context) == value
            assert mac.decrypt(key, form, context) == value


def test_the_mac_leaves_out_the_tag():
    value = module.tagged(mac.encrypt(theirs("root").writer_key(), b"x"), b"any", bytes(16))
    with_wrong_crc = value[:65] + b":" + value[66:]
    for form in value, with_wrong_crc:
        assert ours("root")._decryptors.produce(lib.ue_decrypt, view(form), view(b"")) == b"x"
        assert mac.decrypt(theirs("root"), form) == b"x"


@pytest.mark.parametrize("frozen", VECTORS["tokens"], ids=why)
def test_tokens_and_updates_agree(frozen, tokens):
    keys, old, new = ours(frozen["to"]), theirs(frozen["from"]), theirs(frozen["to"])
    token, reference = tokens(why(frozen))
    made = (mac.public_token(old, new.public_key()) if frozen["type"] == mac.PUBLIC
            else mac.compact_token(old, new))
    assert digest(token) == digest(made) == frozen["sha256"]
    assert made[62] == frozen["type"]
    for name, expected in frozen["seeded_update_sha256"].items():
        stored, (value, context) = ue.Ciphertext(VALUES[name]["ciphertext"]), contents(VALUES[name])
        seeded = reference.update(bytes(stored), SEED)
        assert digest(token.update(stored, SEED)) == digest(seeded) == expected
        from_us = token.update(stored)
        assert open_in_reference(new, bytes(from_us), context) == value
        assert keys.decrypt(ue.Ciphertext(reference.update(bytes(stored))), context) == value
        assert mac.read_tag(bytes(from_us)) == mac.read_tag(seeded)
        assert not stored.label or verdict(keys, seeded) == RIGHT
        assert bytes(token.update(from_us)) == reference.update(bytes(from_us)) == bytes(from_us)


@pytest.mark.parametrize("case", VECTORS["at_the_limit"], ids=lambda case: case["token"])
def test_an_update_may_reach_the_limit(case, tokens):
    (token, reference), old = tokens(case["token"]), edited_value(case)
    updated = token.update(ue.Ciphertext(old), SEED)
    assert digest(updated) == digest(reference.update(old, SEED)) == case["seeded_update_sha256"]
    assert int.from_bytes(bytes(updated)[34:42], "little") == case["variance"]
    value, context = contents(VALUES[case["value"]])
    assert ours(TOKENS[case["token"]]["to"]).decrypt(updated, context) == value


@pytest.mark.parametrize("case", VECTORS["unchanged"], ids=why)
def test_a_value_that_stays_has_no_mac_checked(case, tokens):
    (token, reference), value = tokens(case["token"]), edited_value(case)
    assert bytes(token.update(ue.Ciphertext(value))) == reference.update(value) == value


def reading_a_key(failing, _):
    data = edited(ref.from_text(VECTORS["keys"][failing["key"]]), failing["edits"])
    return lambda: ue.Keyring(ref.to_text(data)), lambda: mac.read_secret_key(data)


def public_or_writer(key, failing):
    return key.writer_key() if failing["writer"] else key.public_key()


def reading_a_public_key(failing, _):
    data = edited(public_or_writer(theirs(failing["key"]), failing).data, failing["edits"])
    if "prefix" not in failing:
        return lambda: ue.PublicKey(data), lambda: mac.PublicKey(data)
    text = failing["prefix"] + base64.b64encode(data).decode()
    return lambda: ue.PublicKey(text), lambda: mac.public_key_from_text(text)


def encrypting(failing, _):
    keys, key, label = ours(failing["key"]), theirs(failing["key"]), failing["label"]
    in_c, in_python = public_or_writer(keys, failing), public_or_writer(key, failing)
    if not label:
        return lambda: in_c.encrypt(b"x"), lambda: mac.encrypt(in_python, b"x")
    return (lambda: keys.encrypt_searchable(in_c, b"x", label),
            lambda: mac.encrypt_searchable(key, in_python, label.encode(), b"x"))


def reading_a_value(failing, _):
    data = edited_value(failing)
    return lambda: ue.Ciphertext(data), lambda: mac.read_tag(data)


def decrypting(failing, _):
    keys, key = ours(failing["key"]), theirs(failing["key"])
    value = ue.Ciphertext(edited_value(failing))
    return lambda: keys.decrypt(value), lambda: mac.decrypt(key, bytes(value))


def making_a_token(failing, _):
    data = edited(ref.from_text(VECTORS["keys"][failing["from"]]), failing["edits"])
    keys, old, new = ue.Keyring(ref.to_text(data)), mac.read_secret_key(data), theirs(failing["to"])
    return (lambda: make_token(keys, ours(failing["to"]), failing["public"]),
            lambda: (mac.public_token(old, new.public_key()) if failing["public"]
                     else mac.compact_token(old, new)))


def reading_a_token(failing, tokens):
    data = edited(bytes(tokens(failing["token"])[0]), failing["edits"])
    return lambda: ue.Token(data), lambda: mac.Token(data)


def updating(failing, tokens):
    (token, reference), value = tokens(failing["token"]), ue.Ciphertext(edited_value(failing))
    if failing["token_edits"]:
        data = edited(bytes(token), failing["token_edits"])
        token, reference = ue.Token(data), mac.Token(data)
    return lambda: token.update(value), lambda: reference.update(bytes(value))


# Each gives what libue and the reference are to refuse.
ACTIONS = {"read key": reading_a_key, "read public key": reading_a_public_key,
           "read public key text": reading_a_public_key, "encrypt": encrypting,
           "read value": reading_a_value, "decrypt": decrypting, "make token": making_a_token,
           "read token": reading_a_token, "update": updating}


@pytest.mark.parametrize("failing", VECTORS["failing"], ids=why)
def test_both_refuse_the_failing_vectors(failing, tokens):
    in_c, in_python = ACTIONS[failing["action"]](failing, tokens)
    with pytest.raises(ref.Refused, match=failing["error"]):
        in_python()
    with pytest.raises(ue.Error) as refusal:
        in_c()
    assert refusal.type is ERRORS[failing["error"]]


def test_every_class_of_failure_has_a_vector():
    """The MAC changes no limit on sizes."""
    assert {failing["error"] for failing in VECTORS["failing"]} == set(ERRORS) - {"too large"}
