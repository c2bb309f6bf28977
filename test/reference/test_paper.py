"""The two faults of the paper as printed, and that ue has neither."""
import numpy as np
import pytest

import ue
import ue_reference as ref
from paper import SETS, Paper

TRIALS = 20


class RowSpaceMod2:
    def __init__(self, matrix):
        self.basis = {}
        for row in matrix:
            rest = self.reduce(row)
            if rest:
                self.basis[rest.bit_length()] = rest

    def reduce(self, row):
        bits = int.from_bytes(np.packbits((row & 1).astype(np.uint8)).tobytes(), "big")
        while bits.bit_length() in self.basis:
            bits ^= self.basis[bits.bit_length()]
        return bits

    def holds(self, rows):
        return not any(self.reduce(row) for row in rows)


@pytest.fixture(scope="module", params=SETS)
def printed(request):
    paper = Paper(request.param, seed=1)
    old, new = paper.keygen(), paper.keygen()
    first, second = paper.tokengen(old[0], new[1])
    # Converted once, and not in every product.
    return paper, old, new, (first.astype(float), second)


def test_one_update_destroys_the_message(printed):
    paper, old, new, token = printed
    for _ in range(TRIALS):
        message = paper.message()
        c = paper.encrypt(old[1], message)
        assert (paper.decrypt(old[0], c) == message).all()
        assert (paper.decrypt(new[0], paper.update(token, c)) != message).any()


def test_it_is_the_noise_that_does_it():
    paper = Paper("Frodo-640", seed=1)
    paper.d, paper.q = 28, 1 << 28
    old, new, message = paper.keygen(), paper.keygen(), paper.message()
    updated = paper.update(paper.tokengen(old[0], new[1]), paper.encrypt(old[1], message))
    assert (paper.decrypt(new[0], updated) == message).all()


def test_the_tokens_holder_links_old_and_new(printed):
    paper, old, new, token = printed
    space = RowSpaceMod2(token[1])
    for _ in range(TRIALS):
        message = paper.message()
        c = paper.encrypt(old[1], message)
        assert space.holds(paper.update(token, c) - paper.switched(token, c))
        assert not space.holds(paper.encrypt(new[1], message) - paper.switched(token, c))


def test_the_same_test_cannot_link_ours(vector_keys):
    keys = vector_keys["ue128-aes"]
    token = keys.token()
    known = ref.Token(bytes(token))
    masks = np.hstack([known.key.a, known.key.b[:, :256]])
    space = RowSpaceMod2(masks)
    old_key, new_key = keys.public_key(keys.keys[0]), keys.public_key()
    random = np.random.default_rng(1)

    def residue(candidate: ue.Ciphertext):
        return 256 * np.concatenate(ref.Ciphertext(bytes(candidate)).blocks[0]) - switched

    for trial in range(TRIALS):
        old = old_key.encrypt("secret")
        switched = known.switched(ref.Ciphertext(bytes(old)))[0]
        # A mask like the paper's, with no noise and no rounding, would be caught.
        assert space.holds([ref.times(random.integers(-6, 7, 1216), masks)])
        for candidate in token.update(old), new_key.encrypt("secret"):
            assert not space.holds([residue(candidate)])
            assert not space.holds([residue(candidate) + 128 >> 8])
            assert np.std(residue(candidate) % ref.Q) > 0.25 * ref.Q
