"""The module suites in libue against the reference and the frozen vectors of version 3."""
import pytest

import module_reference as module
import search_reference as search
import ue
import ue_reference as ref
from module_vectors import SEED, VECTORS, ours, read_key, theirs, with_b
from test_search import ERRORS, RIGHT, digest, verdict
from ue import _native as native
from ue._native import lib, view


def why(frozen):
    return frozen["why"]


def contents(frozen):
    return bytes.fromhex(frozen["plaintext_hex"]), frozen["context"].encode()


@pytest.mark.parametrize("name", VECTORS["public_key_sha256"])
def test_keys_agree(name):
    keys, key = ours(name), theirs(name)
    assert keys.secret_text() == VECTORS["keys"][name] + "\n"
    assert module.SecretKey.from_seed(*key.name[:3], key.seed, key.chain).data == key.data
    assert (digest(keys.public_key()) == digest(key.public_key().data)
            == VECTORS["public_key_sha256"][name])


@pytest.mark.parametrize("suite, byte", [("ue128-module", 7), ("ue192-module", 8)])
def test_the_reference_reads_new_keys(suite, byte):
    keys = ue.Keyring.generate(suite).with_next_key(search=True).with_next_key(new_tags=True)
    read = [read_key(line) for line in keys.secret_text().split()]
    assert [(key.name.suite, len(key.chain)) for key in read] == [(byte, 0), (byte, 1), (byte, 2)]
    assert bytes(keys.token()) == module.compact_token(*read[1:])


@pytest.mark.parametrize("frozen", VECTORS["values"], ids=why)
def test_both_open_the_frozen_values_and_each_others(frozen):
    keys, key, (value, context) = ours(frozen["key"]), theirs(frozen["key"]), contents(frozen)
    label, mode = frozen["label"], int(frozen["envelope"])
    if label:
        from_us = keys.encrypt_searchable(keys.public_key(), value, label, context, mode)
        from_them = module.encrypt_searchable(key, label.encode(), value, context, mode)
    else:
        from_us = keys.public_key().encrypt(value, context, mode)
        from_them = module.encrypt(key.public_key(), value, context, mode)
    head = 67 + len(label) if label else 48
    for ciphertext in ref.from_text(frozen["ciphertext"]), bytes(from_us), from_them:
        assert ciphertext[:head] == from_them[:head]
        plain = native.produce(lib.ue_untag, view(ciphertext))
        assert plain == module.untagged(ciphertext)
        for form in ciphertext, plain:
            assert keys.decrypt(ue.Ciphertext(form), context) == value
            assert module.decrypt(key, form, context) == value


@pytest.mark.parametrize("frozen", VECTORS["tokens"], ids=why)
def test_tokens_and_updates_agree(frozen):
    keys, new = ours(frozen["from"], frozen["to"]), theirs(frozen["to"])
    token, made = keys.token(), module.compact_token(theirs(frozen["from"]), new)
    assert digest(token) == digest(made) == frozen["sha256"]
    assert made[62] == frozen["type"]
    reference = module.Token(made)
    for stored in (stored for stored in VECTORS["values"] if stored["key"] == frozen["from"]):
        old, (value, context) = ue.Ciphertext(stored["ciphertext"]), contents(stored)
        if stored["label"] and frozen["type"] == module.REFUSES:
            assert_both_refuse("tag", lambda: token.update(old),
                               lambda: reference.update(bytes(old)))
            continue
        seeded = reference.update(bytes(old), SEED)
        assert (digest(token.update(old, SEED)) == digest(seeded)
                == frozen["seeded_update_sha256"][stored["why"]])
        from_us = token.update(old)
        assert module.decrypt(new, bytes(from_us), context) == value
        assert keys.decrypt(ue.Ciphertext(reference.update(bytes(old))), context) == value
        assert module.read_tag(bytes(from_us)) == module.read_tag(seeded)
        assert not stored["label"] or verdict(keys, seeded) == RIGHT
        assert bytes(token.update(from_us)) == reference.update(bytes(from_us)) == bytes(from_us)


@pytest.mark.parametrize("frozen", VECTORS["at_the_limit"], ids=lambda f: f"{f['from']}-{f['to']}")
def test_an_update_may_reach_the_limit(frozen):
    keys, old = ours(frozen["from"], frozen["to"]), ue.Ciphertext(frozen["ciphertext"])
    updated = keys.token().update(old, SEED)
    assert (digest(updated) == digest(module.Token(bytes(keys.token())).update(bytes(old), SEED))
            == frozen["seeded_update_sha256"])
    assert (module.Ciphertext(bytes(updated)).variance, updated.updates_left) == (module.LIMIT, 0)
    assert keys.decrypt(updated).hex() == frozen["plaintext_hex"]


@pytest.mark.parametrize("frozen", VECTORS["tokens"][:4], ids=why)
def test_coefficients_past_q_are_reduced(frozen):
    old, new = theirs(frozen["from"]), theirs(frozen["to"])
    row = b"\xff" * 3 * module.WIDTH
    key = with_b(new.public_key(), row * new.k)
    token = ref.token_bytes(old.name, key.name, module.KEEPS,
                            key.data + bytes(32) + row * module.DIGITS * old.k)
    value = module.encrypt(old.public_key(), bytes(600))
    assert (bytes(ue.Token(token).update(ue.Ciphertext(value), SEED))
            == module.Token(token).update(value, SEED))


def test_the_longest_chain():
    old, new = theirs("root"), theirs("same chain")
    chain = old.chain + [ref.sha256(b"%d" % step) for step in range(1001)]
    longest, too_long = (ref.to_text(module.key_bytes(new.name, new.seed, chain[:count]))
                         for count in (1001, 1002))
    keys = ue.Keyring(VECTORS["keys"]["root"] + "\n" + longest)
    made = module.compact_token(old, read_key(longest))
    assert bytes(keys.token()) == made
    value = module.encrypt_searchable(old, b"a", b"x")
    updated = bytes(keys.token().update(ue.Ciphertext(value), SEED))
    assert updated == module.Token(made).update(value, SEED) and verdict(keys, updated) == RIGHT
    assert_both_refuse("damaged", lambda: ue.Keyring(too_long), lambda: read_key(too_long))


def test_a_damaged_tag_costs_no_value():
    value = module.encrypt_searchable(theirs("root"), b"a", b"x")
    damaged = value[:65] + b":" + value[66:]
    assert ours("root")._decryptors.produce(lib.ue_decrypt, view(damaged), view(b"")) == b"x"
    assert module.decrypt(theirs("root"), damaged) == b"x"


def edited(sound, failing):
    """Public keys and tokens are too large to freeze, so the vector says how to spoil one."""
    data, patch, at = bytes(sound), bytes.fromhex(failing["hex"]), failing["offset"]
    size = len(data) + failing["bytes_added"]
    data = (data[:at] + patch + data[at + len(patch):])[:size].ljust(size, b"\0")
    if not failing["digest_mended"]:
        return data
    if isinstance(sound, ue.Token):
        return search.retyped(data, data[3], data[62], data[95:])
    return data[:33] + ref.sha256(data[:33] + ref.sha256(data[65:])) + data[65:]


def making_a_token(failing):
    keys = ue.Keyring(failing["old"] + "\n" + failing["new"])
    old, new = read_key(failing["old"]), read_key(failing["new"])
    if not failing["public"]:
        return lambda: keys.token(keys.keys[0]), lambda: module.compact_token(old, new)
    return (lambda: keys.token_to(keys.public_key(), keys.newest.id, keys.keys[0]),
            lambda: module.public_token(old, new.public_key()))


def actions(failing):
    """What libue and the reference are each to refuse."""
    action, text, name = failing["action"], failing.get("input"), failing.get("key")
    if action == "read key":
        return lambda: ue.Keyring(text), lambda: module.SecretKey(ref.from_text(text))
    if action == "read value":
        return lambda: ue.Ciphertext(text), lambda: module.read_tag(ref.from_text(text))
    if action == "read public key":
        data = edited(ours(name).public_key(), failing)
        return lambda: ue.PublicKey(data), lambda: module.PublicKey(data)
    if action == "make token":
        return making_a_token(failing)
    if action == "encrypt":
        keys, label, value = ours(name), failing["label"], bytes.fromhex(failing["value_hex"])
        return (lambda: keys.encrypt_searchable(keys.public_key(), value, label),
                lambda: module.encrypt_searchable(theirs(name), label.encode(), value))
    if action == "decrypt":
        value = ue.Ciphertext(text)
        return lambda: ours(name).decrypt(value), lambda: module.decrypt(theirs(name), bytes(value))
    token = ours(failing["from"], failing["to"]).token()
    if action == "read token":
        data = edited(token, failing)
        reader = module.Token if failing["to"] in VECTORS["public_key_sha256"] else ref.Token
        return lambda: ue.Token(data), lambda: reader(data)
    value, reference = ue.Ciphertext(text), module.Token(bytes(token))
    return lambda: token.update(value), lambda: reference.update(bytes(value))


def assert_both_refuse(error, in_c, in_python):
    with pytest.raises(ERRORS[error]):
        in_c()
    with pytest.raises(ref.Refused, match=error):
        in_python()


@pytest.mark.parametrize("failing", VECTORS["failing"], ids=why)
def test_both_refuse_the_failing_vectors(failing):
    assert_both_refuse(failing["error"], *actions(failing))


def test_every_class_of_failure_has_a_vector():
    assert {failing["error"] for failing in VECTORS["failing"]} == set(ERRORS)
