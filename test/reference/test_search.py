"""Search in libue against the reference and the frozen vectors of version 2."""
import hashlib
import json
import random
import unicodedata
from ctypes import byref, c_int
from pathlib import Path

import pytest

import search_reference as search
import ue
import ue_reference as ref
from ue import _native as native
from ue._native import lib, view

VECTORS = json.loads((Path(__file__).parent.parent / "vectors" / "format2.json").read_text())
SEED = bytes.fromhex(VECTORS["seed_hex"])
ERRORS = {"version": ue.VersionError, "damaged": ue.DamagedError, "wrong key": ue.WrongKeyError,
          "wrong context": ue.WrongContextError, "budget": ue.BudgetError, "tag": ue.TagError,
          "argument": ue.ArgumentError, "too large": ue.TooLargeError, "format": ue.FormatError}
RIGHT, WRONG = 1, 2


def digest(data):
    return hashlib.sha256(bytes(data)).hexdigest()


def ours(*names):
    return ue.Keyring("\n".join(VECTORS["keys"][name] for name in names))


def theirs(name):
    return search.SecretKey(ref.from_text(VECTORS["keys"][name]))


def tags(keys, label, value):
    return bytes.fromhex("".join(tag[-32:] for tag in keys.tags(value, label)))


def verdict(keys, ciphertext):
    found = c_int()
    keys._decryptors.call(lib.ue_verify_tag, byref(found), view(ciphertext))
    return found.value


def test_keys_agree():
    for name, text in VECTORS["keys"].items():
        key = theirs(name)
        assert ours(name).secret_text() == text + "\n"
        assert ref.to_text(search.key_bytes(key.data, key.chain)) == text
    assert bytes(ours("root").public_key()) == theirs("root").public_key().data
    assert bytes(ours("root").public_key())[3] == 1


def test_tags_agree():
    keys = {name: (ours(name), theirs(name).chain) for name in VECTORS["keys"]}
    for frozen in VECTORS["terms"]:
        label, value = frozen["label"].encode(), bytes.fromhex(frozen["value_hex"])
        assert search.term(label, value).hex() == frozen["term_hex"]
        for name, tag in frozen["tags_hex"].items():
            assert tags(keys[name][0], label, value).hex() == tag
            assert search.tag_of(keys[name][1], label, value).hex() == tag
        all_tags = tags(ours(*VECTORS["keys"]), label, value).hex()
        assert (sorted(all_tags[at:at + 32] for at in range(0, len(all_tags), 32))
                == sorted(set(frozen["tags_hex"].values())))


def test_folding_agrees_with_python():
    keys, chain, label = ours("root"), theirs("root").chain, b"a:casefold"
    # Unicode's stability policy keeps these the same in every later version.
    points = [c for c in map(chr, range(0x110000)) if unicodedata.ucd_3_2_0.category(c) != "Cn"
              and unicodedata.category(c) not in ("Cs", "Co")]
    points += [c for c in map(chr, range(0x1E900, 0x1E94B))]
    active = [c for c in points if unicodedata.combining(c) or c.casefold() != c
              or unicodedata.decomposition(c)]
    marks = [c for c in points if unicodedata.combining(c)]
    rng = random.Random(1)
    samples = [" ".join(points[at:at + 50]) for at in range(0, len(points), 50)]
    samples += ["".join(rng.choice(rng.choice([active, marks, "\u0345\u037a\u1fb7"]))
                        for _ in range(rng.randint(1, 6))) for _ in range(20000)]
    samples += ["", "".join(points[:128]), "".join(points[:129]), "Z" * 1024]
    for sample in samples:
        value = sample.encode()
        assert tags(keys, label, value) == search.tag_of(chain, label, value), ascii(sample)


def test_both_open_the_frozen_values_and_each_others():
    keys, key = ours("root"), theirs("root")
    public, their_public = keys.public_key(), key.public_key()
    for frozen in VECTORS["values"]:
        value, context = bytes.fromhex(frozen["plaintext_hex"]), frozen["context"].encode()
        label, mode = frozen["label"].encode(), int(frozen["envelope"])
        made = [ref.from_text(frozen["ciphertext"]),
                bytes(keys.encrypt_searchable(public, value, label, context, mode)),
                search.encrypt(key, their_public, label, value, context, mode)]
        for ciphertext in made:
            assert ciphertext[:67 + len(label)] == made[0][:67 + len(label)]
            assert keys.decrypt(ue.Ciphertext(ciphertext), context) == value
            assert search.decrypt(key, ciphertext, context) == value
            assert verdict(keys, ciphertext) == RIGHT
            assert native.produce(lib.ue_untag, view(ciphertext)) == search.untagged(ciphertext)


@pytest.mark.parametrize("frozen", VECTORS["tokens"], ids=lambda frozen: frozen["why"])
def test_tokens_and_updates_agree(frozen):
    keys = ours(frozen["from"], frozen["to"])
    old, new = theirs(frozen["from"]), theirs(frozen["to"])
    token, made = keys.token(), search.compact_token(old, new)
    assert digest(token) == digest(made) == frozen["sha256"]
    assert (made[3], made[62]) == (frozen["version"], frozen["type"])
    assert token.to_text() == ref.to_text(made) and ue.Token(ref.to_text(made)) == token
    reference = search.Token(made)
    for value, expected in zip(VECTORS["values"], frozen.get("seeded_update_sha256", [])):
        ciphertext = ue.Ciphertext(value["ciphertext"])
        updated = bytes(token.update(ciphertext, SEED))
        assert digest(updated) == digest(reference.update(bytes(ciphertext), SEED)) == expected
        assert verdict(keys, updated) == RIGHT


def test_a_wrong_tag_costs_no_value():
    wrong = ref.from_text(VECTORS["wrong_tag"]["ciphertext"])
    value = bytes.fromhex(VECTORS["wrong_tag"]["plaintext_hex"])
    assert verdict(ours("root"), wrong) == WRONG
    assert ours("root").decrypt(ue.Ciphertext(wrong)) == value
    assert search.decrypt(theirs("root"), wrong) == value


def edited_token(failing):
    """Tokens are too large to freeze, so the vector says how to spoil a frozen one."""
    token = bytearray(bytes(ours("root", "two steps").token()))
    patch = bytes.fromhex(failing["hex"])
    at = failing["offset"] % len(token)
    token[at:at + len(patch)] = patch
    if failing["digest_mended"]:
        token[63:95] = ref.sha256(token[:63] + token[95:])
    return bytes(token)


def actions(failing):
    """What libue and the reference are each to refuse."""
    action, text = failing["action"], failing.get("input")
    if action == "read key":
        return lambda: ue.Keyring(text), lambda: search.SecretKey(ref.from_text(text))
    if action == "read value":
        return lambda: ue.Ciphertext(text), lambda: search.read_tag(ref.from_text(text))
    if action == "read token":
        token = edited_token(failing)
        return lambda: ue.Token(token), lambda: search.Token(token)
    if action == "tag":
        label, value = bytes.fromhex(failing["label_hex"]), bytes.fromhex(failing["value_hex"])
        return (lambda: tags(ours("root"), label, value),
                lambda: search.tag_of(theirs("root").chain, label, value))
    if action == "decrypt":
        return (lambda: ours(failing["key"]).decrypt(ue.Ciphertext(text)),
                lambda: search.decrypt(theirs(failing["key"]), ref.from_text(text)))
    keys = ours("root", failing["to"])
    token = keys.token_to(keys.public_key(), keys.newest.id) if failing["public"] else keys.token()
    return (lambda: token.update(ue.Ciphertext(text)),
            lambda: search.Token(bytes(token)).update(ref.from_text(text)))


@pytest.mark.parametrize("failing", VECTORS["failing"], ids=lambda failing: failing["why"])
def test_both_refuse_the_failing_vectors(failing):
    in_c, in_python = actions(failing)
    with pytest.raises(ERRORS[failing["error"]]):
        in_c()
    with pytest.raises(ref.Refused, match=failing["error"]):
        in_python()


def test_every_class_of_failure_has_a_vector():
    assert {failing["error"] for failing in VECTORS["failing"]} == set(ERRORS)
