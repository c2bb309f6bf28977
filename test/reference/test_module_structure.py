"""What no round trip in the module suites would notice, and the figures that they promise."""
import math
from fractions import Fraction

import numpy as np
import pytest

import module_reference as module
import ue
import ue_reference as ref
from module_reference import DEGREE, Q, WIDTH, compress, expand, times
from module_vectors import SEED, ours, theirs, with_b

CHANGES = {("ue128", "ue128 again"): 74_147_355, ("ue192", "ue192 again"): 119_854_334,
           ("ue128", "ue192"): 90_837_374, ("ue192", "ue128 again"): 103_164_315}
BLOCKS = 500
LOUD = Q // 64


def centred(matrix, modulus=Q):
    return (matrix + modulus // 2) % modulus - modulus // 2


def assert_is_noise(term, largest, variance):
    """The margins are at least 8 standard errors."""
    assert (term.min(), term.max()) == (-largest, largest)
    assert abs(term.mean()) < 8 * math.sqrt(variance / term.size)
    assert term.var() == pytest.approx(variance, rel=10 / math.sqrt(term.size))
    polynomials = term.reshape(-1, DEGREE)
    assert len({row.tobytes() for row in polynomials}) == len(polynomials)


@pytest.fixture(scope="module", params=CHANGES, ids="-".join)
def made(request):
    """The secret keys, and the token as libue makes it."""
    return *map(theirs, request.param), module.Token(bytes(ours(*request.param).token()))


def test_keys_and_tokens_have_every_error_term(made):
    old, new, token = made
    assert_is_noise(new.s, 2, 1)
    assert_is_noise(centred(token.key.b - times(token.key.a, new.s)), 127, 5397.5)
    e = centred(token.b - times(token.a, new.s) + module.scaled_secret(old))
    assert_is_noise(e, 127, 5397.5)


def revealing_key(name):
    """Column i < k of r·B is LOUD·r[i], which rounding cannot hide.  The others are uniform."""
    key = theirs(name).public_key()
    b = key.b.copy()
    b[:, :key.n] = 0
    b[range(key.k), range(0, key.n, DEGREE)] = LOUD
    return with_b(key, module.pack(b))


def zeros_from(source, old, key):
    """Blocks that hold Zero and at most a message.  An update of words that are 0 adds nothing."""
    size = 512 * BLOCKS - 48
    if source == "encryption":
        return bytes(ue.PublicKey(key.data).encrypt(bytes(size - 1)))
    rows = bytes(32 + module.DIGITS * old.k * WIDTH * 3)
    token = ue.Token(ref.token_bytes(old.name, key.name, module.KEEPS, key.data + rows))
    value = ref.header(old.name, 0, 1, size) + bytes(BLOCKS * (448 * old.k + 5 * 512))
    return bytes(token.update(ue.Ciphertext(value), SEED if source == "seeded update" else None))


def assert_rounding_hides_wide_noise(known, words, bits):
    """Noise shows only where it takes a uniform number over the edge between two words.

    An error e does so with probability |e|/step, and the edge is then |e|/2 away on average.  That
    gives both moments.  The margins are at least 8 standard errors.
    """
    step, silent = Q / 2**bits, compress(known, bits)
    # A message changes only the top two bits of a 10-bit word.
    moves = centred(words - silent, 256)
    distances = (step / 2 - moves * centred(known - expand(silent, bits)))[moves != 0]
    assert (moves.min(), moves.max()) == (-1, 1) and distances.max() < 129
    assert abs(step * moves.mean()) < 8 * math.sqrt(64 * step / moves.size)
    assert 2 * step * distances.sum() / moves.size == pytest.approx(
        5397.5, rel=10 * math.sqrt(step / 64 / moves.size))


@pytest.mark.parametrize("source", ["encryption", "update", "seeded update"])
@pytest.mark.parametrize("name", ["ue128 again", "ue192"])
def test_zero_has_every_error_term(name, source):
    key = revealing_key(name)
    value = module.Ciphertext(zeros_from(source, theirs("ue128"), key))
    c2 = np.array(value.c2)
    r, rest = np.divmod(centred(c2[:, :key.n], 256), compress(LOUD, 10))
    assert not rest.any()
    assert_is_noise(r, 2, 1)
    assert_rounding_hides_wide_noise(times(r, key.a), value.c1, 14)
    assert_rounding_hides_wide_noise(times(r, key.b[:, key.n:]), c2[:, key.n:], 10)


def test_coins_are_fresh_for_each_value():
    keys = ours("ue128", "ue128 again")
    key, token = keys.public_key(keys.keys[0]), keys.token()
    values = [key.encrypt("x") for _ in range(40)]
    values += token.update_many([values[0]] * 40) + [token.update(values[0]) for _ in range(40)]
    assert len({module.Ciphertext(bytes(value)).c1.tobytes() for value in values}) == 120


def test_the_new_key_and_a_token_give_the_old_secret(made):
    old, new, token = made
    # Those of digit 1, whose factor is the first to outweigh the error.
    rows = slice(old.k, 2 * old.k)

    def recovered(key):
        phase = times(token.a[rows, :key.n], key.s[:new.k]) - token.b[rows]
        return np.rint(centred(phase) / expand(4, 14))

    assert (recovered(new) == old.s).all()
    assert (recovered(old) == old.s).mean() < 0.01


def test_no_two_streams_overlap(made, monkeypatch):
    """The reference gives libue's bytes, so it reads libue's streams."""
    old, new, token = made
    values = [module.encrypt(old.public_key(), bytes(1000)) for _ in range(2)]
    streams, stream = {}, ref.Generator.stream

    def recording(generator, major, minor, size):
        streams[generator.key, major, minor] = stream(generator, major, minor, size)
        return streams[generator.key, major, minor]

    monkeypatch.setattr(ref.Generator, "stream", recording)
    data = module.compact_token(module.SecretKey(old.data), module.SecretKey(new.data))
    assert data[63:95] == token.digest
    for value in values:
        assert token.update(value, SEED) == bytes(ue.Token(data).update(ue.Ciphertext(value), SEED))
    # A, S and E of both keys, the token's a and e, and three blocks of each value.
    assert len(streams) == 3 * (old.k + new.k) + 2 * module.DIGITS * old.k + 2 * 3
    blocks = np.frombuffer(b"".join(streams.values()), np.uint64)[::2]
    assert len(np.unique(blocks)) == len(blocks)


def second_moment(values):
    return Fraction(int((values**2).sum()), values.size)


def test_the_constants_follow_from_the_parameters():
    every_byte, words = bytes(range(256)), np.arange(2**14)
    small, wide, digits = module.small(every_byte), module.wide(every_byte), module.digits(words)
    assert (small.sum(), second_moment(small)) == (0, 1)
    assert (wide.sum(), second_moment(wide)) == (0, module.W)
    assert (4**np.arange(module.DIGITS) @ digits.reshape(module.DIGITS, -1) % 2**14 == words).all()
    assert module.DIGITS * second_moment(digits) == 10.5
    # Two tails for each symbol of a block.
    failure = math.log2(2 * WIDTH) - (Q / 8)**2 / (2 * module.LIMIT) / math.log(2)
    assert -68 < failure < -67


@pytest.mark.parametrize("name, fresh, budget",
                         [("ue128", 30_621_915, 134), ("ue192", 47_311_934, 83)])
def test_a_new_value_has_its_variance_and_budget(name, fresh, budget):
    value, n = ours(name).public_key().encrypt("x"), theirs(name).n
    assert module.Ciphertext(bytes(value)).variance == math.ceil(module.fresh_variance(n)) == fresh
    assert value.updates_left == (module.LIMIT - fresh) // module.update_variance(n, n) == budget


@pytest.mark.parametrize("names", CHANGES, ids="-".join)
def test_an_update_adds_its_variance(names):
    old, new = map(theirs, names)
    value = ours(names[0]).public_key().encrypt("x")
    updated = ours(*names).token().update(value)
    before, after = (module.Ciphertext(bytes(x)).variance for x in (value, updated))
    assert after - before == module.update_variance(old.n, new.n) == CHANGES[names]
    assert updated.updates_left == (module.LIMIT - after) // module.update_variance(new.n, new.n)


def test_a_short_tagged_value_stays_in_its_row():
    keys = ours("root")
    value = keys.encrypt_searchable(keys.public_key(), bytes(31), "x" * 30, "a context")
    # The 16 bytes are room for a MAC.
    assert len(bytes(value)) + 16 <= 1990
