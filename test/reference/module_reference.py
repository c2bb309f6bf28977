"""Version 3 of docs/internals/format.md in NumPy, with schoolbook products and without libue.

A row of polynomials is a row of their coefficients, so a k × 8 matrix has the shape (k, 2048).
"""
import math
import os
import struct
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import search_reference as search
import ue_reference as ref
from ue_reference import require, sha256

K = {7: 3, 8: 5}
Q = 8380417
DEGREE, WIDTH, DIGITS = 256, 2048, 7
LIMIT = 10_000_000_000
W = Fraction(10795, 2)
TAGGED = 2
KEEPS, REFUSES, MOVES = 0, 2, 3


def compress(x, bits):
    return ((x % Q << bits) + (Q - 1) // 2) // Q % 2**bits


def expand(y, bits):
    return (Q * y + 2**(bits - 1)) >> bits


def times(left, right):
    """Exact: one factor is always within ±2, so no sum reaches 2^53."""
    left, right = (m.reshape(len(m), -1, DEGREE) for m in (left, right))
    if len(left) < right.shape[1]:
        # The ring is commutative, and the loop below is cheaper over the shorter side.
        swapped = times(right.swapaxes(0, 1), left.swapaxes(0, 1))
        return swapped.reshape(-1, len(left), DEGREE).swapaxes(0, 1).reshape(len(left), -1)
    rows, columns = left.reshape(len(left), -1).astype(float), []
    for column in right.swapaxes(0, 1).astype(float):
        # Row s is X^s times the polynomial, where X^256 is −1.
        shifts = sliding_window_view(np.hstack([-column, column]), DEGREE, axis=1)[:, :0:-1]
        columns.append(rows @ shifts.reshape(-1, DEGREE))
    return np.hstack(columns).astype(np.int64) % Q


def small(data):
    bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
    return bits.reshape(-1, 4) @ np.array([1, 1, -1, -1])


def wide(data):
    values = np.frombuffer(data, np.uint8).astype(np.int64)
    return np.where(values & 1, -(values >> 1), values >> 1)


def pack(matrix):
    return ref.pack(matrix % Q)


def unpack(data):
    return ref.unpack(data, WIDTH).astype(np.int64) % Q


class Generator(ref.Generator):
    """Each method gives one row for each of the streams (major, 0), (major, 1), …"""

    def uniform(self, major, rows, columns):
        # One candidate in 1,024 is skipped, so twice as many are ample.
        candidates = super().uniform(major, rows, 2 * columns).astype(np.int64) % 2**23
        return np.array([row[row < Q][:columns] for row in candidates]).reshape(rows, columns)

    def small(self, major, rows):
        return small(self.streams(major, rows, WIDTH // 2)).reshape(rows, WIDTH)

    def wide(self, major, rows):
        return wide(self.streams(major, rows, WIDTH)).reshape(rows, WIDTH)


def fresh_variance(n):
    return n * Fraction(Q**2, 12 * 2**28) + Fraction(Q**2, 12 * 2**20) + (2 * n + 1) * W


def update_variance(n_old, n_new):
    return math.ceil(fresh_variance(n_new) + Fraction(21, 2) * n_old * W)


def read_name(data, kind):
    """Objects of the paper's suites are for the other two references."""
    require(len(data) >= 4 and data[:3] == bytes([0xF5, 0x75, kind]), "format")
    require(data[3] in ((1, 3) if kind == ref.PUBLIC_KEY else (1, 2, 3)), "version")
    require(len(data) >= 33 and data[3] == 3)
    require(data[4] in K, "version")
    return ref.Name(*ref.NAME.unpack(data[4:33]))


def rank(suite):
    return K[ref.plain_suite(suite)]


def matrix_a(suite, a_seed):
    return Generator("ue1 key A", 0, suite, a_seed).uniform(0, rank(suite), DEGREE * rank(suite))


def public_body_size(suite):
    return 32 + rank(suite) * WIDTH * 3


class BarePublicKey:
    def __init__(self, name, body):
        self.name, self.k, self.n = name, rank(name.suite), DEGREE * rank(name.suite)
        self.a, self.b = matrix_a(name.suite, body[:32]), unpack(body[32:])

    def zero(self, generator, rows):
        """With all 2,048 columns.  A narrower Zero is a prefix of this one."""
        half = self.n // 2
        streams = [generator.stream(0, row, half + self.n + WIDTH) for row in range(rows)]
        r = np.array([small(stream[:half]) for stream in streams])
        errors = np.array([wide(stream[half:]) for stream in streams])
        return times(r, np.hstack([self.a, self.b])) + errors

    def random_coins(self):
        return Generator("any label", 0, self.name.suite, os.urandom(32))


class PublicKey(BarePublicKey):
    def __init__(self, data):
        self.data, name = data, read_name(data, ref.PUBLIC_KEY)
        require(len(data) == 65 + public_body_size(name.suite))
        require(data == ref.public_key_bytes(name, data[65:]))
        super().__init__(name, data[65:])


def key_bytes(name, seed, chain):
    head = ref.prefix(ref.SECRET_KEY, name) + seed + struct.pack("<H", len(chain)) + b"".join(chain)
    return head + sha256(head)[:16]


def seed_and_chain(key):
    count = int.from_bytes(key[65:67], "little")
    require(count <= 1001 and len(key) == 83 + 32 * count)
    require(key[-16:] == sha256(key[:-16])[:16])
    return key[33:65], search.links(key[67:-16])


class BareSecretKey:
    def __init__(self, name, seed):
        self.name, self.seed = name, seed
        self.k, self.n = rank(name.suite), DEGREE * rank(name.suite)
        self.s = Generator("ue1 key S", 0, name.suite, seed).small(0, self.k)

    def public_body(self):
        suite = self.name.suite
        a_seed = ref.derive("ue1 key A seed", 0, suite, self.seed)
        e = Generator("ue1 key E", 0, suite, self.seed).wide(0, self.k)
        return a_seed + pack(times(matrix_a(suite, a_seed), self.s) + e)


class SecretKey(BareSecretKey):
    def __init__(self, data):
        self.data, name = data, read_name(data, ref.SECRET_KEY)
        seed, self.chain = seed_and_chain(data)
        super().__init__(name, seed)

    @classmethod
    def from_seed(cls, suite, keyring, epoch, seed, chain=()):
        unnamed = cls(key_bytes(ref.Name(suite, keyring, epoch, bytes(16)), seed, chain))
        return cls(key_bytes(unnamed.public_key().name, seed, chain))

    def public_key(self):
        return PublicKey(ref.public_key_bytes(self.name, self.public_body()))


def pack_words(words, bits):
    return np.packbits(words[:, None] >> np.arange(bits) & 1, bitorder="little").tobytes()


def unpack_words(data, bits):
    digits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
    return digits.reshape(-1, bits) @ 2**np.arange(bits)


def store(row, n):
    return pack_words(compress(row[:n], 14), 14) + pack_words(compress(row[n:], 10), 10)


def tagged(plain, label, tag):
    head = plain[:33] + bytes([plain[33] + TAGGED]) + plain[34:46]
    return search.with_crc(head) + search.tag_bytes(label, tag) + plain[48:]


class Ciphertext:
    """It skips the label and the tag, as decrypting does."""

    def __init__(self, data):
        self.name = read_name(data, ref.CIPHERTEXT)
        require(len(data) > 48 and data[:48] == search.with_crc(data[:46]))
        flags, self.variance, self.padded_size = struct.unpack("<BQI", data[33:46])
        require(flags < 4 and 0 < self.variance <= LIMIT and self.padded_size % 16 == 0)
        self.mode, self.is_tagged = flags & 1, flags >= TAGGED
        require(0 < self.padded_size <= 2 ** (28 if self.mode else 20) + 32)
        self.body = data[67 + data[48] if self.is_tagged else 48:]
        payload = 32 if self.mode else self.padded_size + 48
        c1_size = 448 * K[self.name.suite]
        end = c1_size * math.ceil(payload / 512) + 5 * payload
        require(len(self.body) == end + self.padded_size + 48 - payload)
        stored, self.tail, size = self.body[:end], self.body[end:], c1_size + 5 * 512
        blocks = [stored[at:at + size] for at in range(0, end, size)]
        self.c1 = np.array([unpack_words(block[:c1_size], 14) for block in blocks])
        self.c2 = [unpack_words(block[c1_size:], 10) for block in blocks]


def untagged(data):
    value = Ciphertext(data)
    return ref.header(value.name, value.mode, value.variance, value.padded_size) + value.body


def read_tag(data):
    """The label and the tag, or None."""
    return search.label_and_tag(data) if Ciphertext(data).is_tagged else None


def encrypt_padded(key, padded, mode, variance=None):
    symbols, tail = ref.seal(padded, mode)
    pieces = [symbols[at:at + WIDTH] for at in range(0, len(symbols), WIDTH)]
    out = ref.header(key.name, mode, variance or math.ceil(fresh_variance(key.n)), len(padded))
    for m, mask in zip(pieces, key.zero(key.random_coins(), len(pieces))):
        out += store(mask[:key.n + len(m)] + np.pad(expand(m, 2), (key.n, 0)), key.n)
    return out + tail


def encrypt(key, value, context=b"", mode=0, variance=None):
    require(len(value) <= 2 ** (28 if mode else 20), "too large")
    return encrypt_padded(key, ref.pad(value, context), mode, variance)


def encrypt_searchable(key, label, value, context=b"", mode=0, variance=None):
    tag = search.tag_of(key.chain, label, value)
    return tagged(encrypt(key.public_key(), value, context, mode, variance), label, tag)


def decrypt(key, data, context=b""):
    value = Ciphertext(data)
    require(value.name == key.name, "wrong key")
    return open_value(key, value, context)


def open_value(key, value, context):
    masks = times(expand(value.c1, 14), key.s)
    phases = np.concatenate([expand(c2, 10) - mask[:len(c2)] for c2, mask in zip(value.c2, masks)])
    return ref.unseal(value, compress(phases, 2), context)


def token_a(suites, t):
    a = Generator("ue1 token a", *suites, t)
    k_old, k_new = map(rank, suites)
    return np.vstack([a.uniform(j, k_old, DEGREE * k_new) for j in range(DIGITS)])


def scaled_secret(key):
    """What a token's rows hide."""
    return np.vstack([expand(4**j, 14) * key.s for j in range(DIGITS)])


def compact_rows(old, new):
    """With the seed t before them."""
    suites = old.name.suite, new.name.suite
    t = ref.derive("ue1 token a seed", *suites, old.seed, new.seed)
    errors = Generator("ue1 token e", *suites, old.seed, new.seed)
    e = np.vstack([errors.wide(j, old.k) for j in range(DIGITS)])
    return t + pack(times(token_a(suites, t), new.s) + e - scaled_secret(old))


def type_and_steps(old_chain, new_chain):
    if old_chain != new_chain[:len(old_chain)]:
        return REFUSES, b""
    if 0 < len(old_chain) < len(new_chain):
        return MOVES, search.steps_bytes(new_chain[len(old_chain):])
    return KEEPS, b""


def compact_token(old, new):
    require(old.name.suite in K and new.name.suite in K, "argument")
    require(all(key.public_key().name == key.name for key in (old, new)))
    kind, steps = type_and_steps(old.chain, new.chain)
    body = new.public_key().data + compact_rows(old, new) + steps
    return ref.token_bytes(old.name, new.name, kind, body)


def public_token(old, key):
    require(old.name.suite not in K and key.name.suite not in K, "argument")
    return ref.public_token(old, key)


def digits(c1):
    """Adding 2 in every place turns digits in −2..1 into the usual ones."""
    shifted = c1 + sum(2 * 4**j for j in range(DIGITS))
    return np.hstack([(shifted >> 2 * j & 3) - 2 for j in range(DIGITS)])


def rows_size(old_suite):
    return 32 + DIGITS * rank(old_suite) * WIDTH * 3


class BareToken:
    def __init__(self, old, key, digest, rows):
        self.old, self.key, self.name, self.digest = old, key, key.name, digest
        self.suites = old.suite, key.name.suite
        self.a, self.b = token_a(self.suites, rows[:32]), unpack(rows[32:])

    def under_new_key(self, value, seed, stored_as):
        n = self.key.n
        variance = value.variance + update_variance(DEGREE * rank(self.old.suite), n)
        require(variance <= LIMIT, "budget")
        coins = (Generator("ue1 seeded zero", *self.suites, seed, self.digest, stored_as)
                 if seed else self.key.random_coins())
        switched = times(digits(value.c1), np.hstack([self.a, self.b]))
        out = ref.header(self.name, value.mode, variance, value.padded_size)
        for row, c2 in zip(switched + self.key.zero(coins, len(switched)), value.c2):
            out += store(row[:n + len(c2)] + np.pad(expand(c2, 10), (n, 0)), n)
        return out + value.tail


class Token(BareToken):
    def __init__(self, data):
        name = read_name(data, ref.TOKEN)
        require(len(data) >= 95)
        old, self.kind = ref.Name(*ref.NAME.unpack(data[33:62])), data[62]
        require(old.suite in K, "version")
        require(self.kind in (KEEPS, REFUSES, MOVES))
        require(old.keyring == name.keyring and old.epoch < name.epoch)
        key_end = 95 + 65 + public_body_size(name.suite)
        end = key_end + rows_size(old.suite)
        require(len(data) == end + (search.STEPS_BYTES if self.kind == MOVES else 0))
        require(data[63:95] == sha256(data[:63] + data[95:]))
        require(data[95:128] == ref.prefix(ref.PUBLIC_KEY, name))
        super().__init__(old, PublicKey(data[95:key_end]), data[63:95], data[key_end:end])
        self.steps = search.read_steps(data[end:]) if self.kind == MOVES else []

    def update(self, data, seed=None):
        value, found = Ciphertext(data), read_tag(data)
        if ref.is_current(value.name, self.name):
            return data
        require(value.name == self.old, "wrong key")
        require(found is None or self.kind != REFUSES, "tag")
        out = self.under_new_key(value, seed, data)
        return out if found is None else tagged(out, found[0], search.moved(found[1], self.steps))
