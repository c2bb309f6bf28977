"""libue against the NumPy reference and the frozen vectors."""
import hashlib

import pytest

import limits
import ue
import ue_reference as ref

CASES = [*ref.SUITES, "ue128-shake to ue192-aes", "ue192-aes to ue128-shake"]
# NumPy is slow at public tokens.  These cover both generators and a change of size, and the frozen
# digests hold libue to the rest.
PUBLIC_IN_NUMPY = ["ue128-aes", "ue192-aes to ue128-shake"]
ERRORS = {"format": ue.FormatError, "version": ue.VersionError, "damaged": ue.DamagedError,
          "wrong key": ue.WrongKeyError, "wrong context": ue.WrongContextError,
          "budget": ue.BudgetError}


def digest(data):
    return hashlib.sha256(bytes(data)).hexdigest()


@pytest.fixture(params=CASES)
def case(request, vectors):
    return next(case for case in vectors["keyrings"] if case["name"] == request.param)


def reference_keys(case):
    return [ref.SecretKey(ref.from_text(text)) for text in case["keys"]]


def test_keys_agree(case, vector_keys):
    keys = vector_keys[case["name"]]
    for name, key, frozen in zip(keys.keys, reference_keys(case), case["public_key_sha256"]):
        ours, theirs = keys.public_key(name), key.public_key().data
        assert digest(ours) == digest(theirs) == frozen
        assert ours.to_text() == ref.to_text(theirs)
        assert ref.SecretKey.from_seed(*key.name[:3], key.seed).data == key.data


def test_both_open_the_frozen_values_and_each_others(case, vector_keys):
    keys, old = vector_keys[case["name"]], reference_keys(case)[0]
    ours, theirs = keys.public_key(keys.keys[0]), old.public_key()
    for frozen in case["values"]:
        value, context = bytes.fromhex(frozen["plaintext_hex"]), frozen["context"].encode()
        made = [ref.from_text(frozen["ciphertext"]),
                bytes(ours.encrypt(value, context, frozen["envelope"])),
                ref.encrypt(theirs, value, context, int(frozen["envelope"]))]
        for ciphertext in made:
            assert ciphertext[:48] == made[0][:48]
            assert keys.decrypt(ue.Ciphertext(ciphertext), context) == value
            assert ref.decrypt(old, ciphertext, context) == value


@pytest.mark.parametrize("kind", ["compact", "public"])
def test_tokens_and_updates_agree(case, kind, vectors, vector_keys):
    keys, (old, new) = vector_keys[case["name"]], reference_keys(case)
    seed = bytes.fromhex(vectors["seed_hex"])
    if kind == "compact":
        ours = keys.token()
    else:
        ours = keys.token_to(keys.public_key(), keys.newest.id)
    assert digest(ours) == case["token_sha256"][kind]
    for frozen in case["values"]:
        updated = ours.update(ue.Ciphertext(frozen["ciphertext"]), seed)
        assert digest(updated) == frozen["seeded_update_sha256"][kind]
    value, context = bytes.fromhex(frozen["plaintext_hex"]), frozen["context"].encode()
    updated = ours.update(ue.Ciphertext(frozen["ciphertext"]))
    assert ref.decrypt(new, bytes(updated), context) == value
    if kind == "public" and case["name"] not in PUBLIC_IN_NUMPY:
        return

    if kind == "compact":
        made = ref.compact_token(old, new)
    else:
        made = ref.public_token(old, new.public_key())
    assert digest(made) == case["token_sha256"][kind]
    theirs = ref.Token(made)
    for frozen in case["values"]:
        updated = theirs.update(ref.from_text(frozen["ciphertext"]), seed)
        assert digest(updated) == frozen["seeded_update_sha256"][kind]
    from_them = ue.Ciphertext(ref.encrypt(old.public_key(), value, context))
    from_us = keys.public_key(keys.keys[0]).encrypt(value, context)
    assert ref.decrypt(new, bytes(ours.update(from_them)), context) == value
    assert keys.decrypt(ue.Ciphertext(theirs.update(bytes(from_us))), context) == value


def test_both_refuse_the_failing_vectors(vectors, vector_keys):
    case = vectors["keyrings"][0]
    keys, old = vector_keys[case["name"]], reference_keys(case)[0]
    ours = keys.token()
    theirs = ref.Token(bytes(ours))
    actions = {
        "decrypt": (lambda text: keys.decrypt(ue.Ciphertext(text)),
                    lambda data: ref.decrypt(old, data)),
        "update": (lambda text: ours.update(ue.Ciphertext(text)), theirs.update),
        "read key": (ue.Keyring, ref.SecretKey),
    }
    for failing in vectors["failing"]:
        in_c, in_numpy = actions[failing["action"]]
        with pytest.raises(ERRORS[failing["error"]]):
            in_c(failing["input"])
        with pytest.raises(ref.Refused, match=failing["error"]):
            in_numpy(ref.from_text(failing["input"]))
    assert {failing["error"] for failing in vectors["failing"]} == set(ERRORS)


def test_the_limits_follow_from_the_parameters():
    assert limits.derive()[:2] == [
        "at variance 41000000000, a block fails with probability below 2^-67.4",
        "n = 1216: fresh 13579895, compact 40708467 (1006 times), public 112293589 (364 times)"]
