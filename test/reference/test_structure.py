"""What no round trip would notice: a missing error term, overlapping streams, the wrong leak."""
import numpy as np
import pytest

import ue_reference as ref


def centred(matrix):
    return (matrix + ref.Q // 2) % ref.Q - ref.Q // 2


def assert_is_chi(term):
    assert abs(term).max() == 6
    assert abs(term.mean()) < 0.01
    assert term.var() == pytest.approx(float(ref.SIGMA2), rel=0.01)
    assert len(np.unique(term, axis=0)) == len(term)


@pytest.fixture(scope="module", params=["ue128-aes", "ue128-shake"])
def made(request, vector_keys):
    """The secret keys, and both tokens as libue makes them."""
    keys = vector_keys[request.param]
    old, new = (ref.SecretKey(ref.from_text(line)) for line in keys.secret_text().split())
    public = keys.token_to(keys.public_key(), keys.newest.id)
    return old, new, ref.Token(bytes(keys.token())), ref.Token(bytes(public))


def phase(rows, new):
    return centred(rows[:, new.n:] - ref.times(rows[:, :new.n], new.s))


def test_every_error_term_is_there(made):
    old, new, compact, public = made
    key, s_old = compact.key, old.s.astype(np.int64)
    assert_is_chi(new.s)
    assert_is_chi(centred(key.b - ref.times(key.a, new.s)))
    assert_is_chi(phase(compact.matrix, new) + np.vstack([s_old << 8, s_old << 16]))

    # A public token's rows are the only place where Zero shows unrounded.
    coins = ref.Generator("ue1 token zero", *public.suites, old.seed, key.data[33:65])
    r = coins.noise(0, old.n, new.n)
    rows = public.matrix[:old.n]
    assert_is_chi(r)
    assert_is_chi(centred(rows[:, :new.n] - ref.times(r, key.a)))
    assert_is_chi(centred(rows[:, new.n:] + (s_old << 8) - ref.times(r, key.b)))


def test_the_new_key_and_a_token_give_the_old_secret(made):
    old, new, compact, public = made
    for token, digit in (compact, 1), (public, 8):
        rows = token.matrix[digit * old.n:(digit + 1) * old.n]
        assert (np.rint(-phase(rows, new) / 2**16) == old.s).all()
        assert (np.rint(-phase(rows, old) / 2**16) == old.s).mean() < 0.01


def test_no_two_streams_overlap(made, monkeypatch):
    """The reference gives libue's bytes, so it reads libue's streams."""
    old, new, compact, public = made
    value = ref.encrypt(old.public_key(), bytes(1000))
    streams, stream = {}, ref.Generator.stream

    def recording(generator, major, minor, size):
        streams[generator, major, minor] = stream(generator, major, minor, size)
        return streams[generator, major, minor]

    monkeypatch.setattr(ref.Generator, "stream", recording)
    ref.matrix_a.cache_clear()
    ref.SecretKey(old.data).public_key()
    assert ref.compact_token(old, ref.SecretKey(new.data))[63:95] == compact.digest
    assert ref.public_token(old, compact.key)[63:95] == public.digest
    compact.update(value, bytes(16))
    public.update(value, bytes(16))
    blocks = np.frombuffer(b"".join(streams.values()), np.uint64)[::2]
    assert len(streams) == 2 * (512 + 2 * 1216) + (2 + 2 + 16) * 1216 + 2 * 9
    assert len(np.unique(blocks)) == len(blocks)
