"""Version 1 of docs/internals/format.md in NumPy: not constant-time, and with no code of libue."""
import base64
import binascii
import functools
import hashlib
import math
import os
import struct
from collections import namedtuple
from fractions import Fraction

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

SUITES = ["ue128-aes", "ue128-shake", "ue192-aes", "ue192-shake", "ue256-aes", "ue256-shake"]
N = dict(enumerate([1216, 1216, 1664, 1664, 2048, 2048], start=1))
SHAKE_SUITES = 2, 4, 6
SECRET_KEY, PUBLIC_KEY, TOKEN, CIPHERTEXT = 1, 2, 3, 4
TEXT_PREFIX = {1: "UE-SECRET-KEY:", 2: "ue-public-key:", 3: "ue-token:", 4: "ue-ciphertext:"}
Q = 1 << 24
LIMIT = 41_000_000_000
SIGMA2 = Fraction(66927, 32768)
U = Fraction(10923, 2)
TABLE = [9142, 23462, 30338, 32361, 32725, 32765]

Name = namedtuple("Name", "suite keyring epoch id")
NAME = struct.Struct("<B8sI16s")


class Refused(Exception):
    """Its argument is the class of error."""


def require(condition, error="damaged"):
    if not condition:
        raise Refused(error)


def plain_suite(suite):
    """Without the 128 that marks an authenticated key."""
    return suite % 128


def dimension(suite):
    return N[plain_suite(suite)]


def sha256(data):
    return hashlib.sha256(data).digest()


def derive(label, source, target, *inputs):
    fields = [label.encode(), bytes([source, target]), *inputs]
    return hashlib.shake_256(b"".join(struct.pack("<Q", len(x)) + x for x in fields)).digest(32)


def unpack(data, columns):
    words = np.ndarray(len(data) // 3, "<i4", data + b"\0", strides=3)
    return (words & Q - 1).reshape(-1, columns)


def pack(matrix):
    words = np.ascontiguousarray(matrix, "<u4")
    return words.view("V3, V1")["f0"].tobytes()


def times(left, right):
    """Exact: no sum here reaches 2^53."""
    return (np.asarray(left, float) @ np.asarray(right, float)).astype(np.int64)


class Generator:
    def __init__(self, label, source, target, *inputs):
        self.key = derive(label, source, target, *inputs)
        self.uses_shake = plain_suite(target) in SHAKE_SUITES
        self.aes = Cipher(algorithms.AES(self.key), modes.ECB()).encryptor()

    def stream(self, major, minor, size):
        start = struct.pack("<II8x", major, minor)
        if self.uses_shake:
            return hashlib.shake_256(self.key + start).digest(size)
        # CTR by hand, since setting up a cipher takes longer than a stream does.
        counters = np.frombuffer(start * math.ceil(size / 16), ">u8").copy()
        counters[1::2] = np.arange(len(counters) // 2)
        return self.aes.update(counters.tobytes())[:size]

    def streams(self, major, count, size):
        return b"".join(self.stream(major, minor, size) for minor in range(count))

    def uniform(self, major, rows, columns):
        return unpack(self.streams(major, rows, 3 * columns), columns)

    def noise(self, major, rows, columns):
        words = np.frombuffer(self.streams(major, rows, 2 * columns), "<u2").reshape(rows, columns)
        magnitude = sum((words >> 1 > entry).astype(np.int8) for entry in TABLE)
        return np.where(words & 1, -magnitude, magnitude)


def zero_variance(n):
    return 2 * n * SIGMA2**2 + SIGMA2


def fresh_variance(n):
    return n * SIGMA2 * U + U + zero_variance(n)


def update_variance(public, n_old, n_new):
    switching = 8 * n_old * zero_variance(n_new) if public else 2 * n_old * SIGMA2 * U
    return math.ceil(fresh_variance(n_new) + switching)


def prefix(kind, name):
    return bytes([0xF5, 0x75, kind, 1 if name.suite in N else 3]) + NAME.pack(*name)


def read_name(data, kind):
    require(len(data) >= 4 and data[:3] == bytes([0xF5, 0x75, kind]), "format")
    require(data[3] == 1, "version")
    require(len(data) >= 33 and data[4] in N)
    return Name(*NAME.unpack(data[4:33]))


def to_text(data):
    return TEXT_PREFIX[data[2]] + base64.b64encode(data).decode()


def from_text(text):
    return base64.b64decode(text.strip().split(":")[1], validate=True)


def public_key_bytes(name, body):
    h = sha256(body)
    head = prefix(PUBLIC_KEY, name._replace(id=sha256(b"ue1 key id" + NAME.pack(*name)[:13] + h)))
    return head + sha256(head + h) + body


@functools.lru_cache(maxsize=2)
def matrix_a(suite, a_seed):
    n = dimension(suite)
    return Generator("ue1 key A", 0, suite, a_seed).uniform(0, n, n)


def public_body_size(suite):
    return 32 + dimension(suite) * 512 * 3


class BarePublicKey:
    """A bare class has the arithmetic without the layout, which authenticated keys change."""

    def __init__(self, name, body):
        self.name, self.n = name, dimension(name.suite)
        self.a, self.b = matrix_a(name.suite, body[:32]), unpack(body[32:], 512)

    @functools.cached_property
    def float_matrix(self):
        return np.hstack([self.a, self.b]).astype(float)

    def zero(self, generator, major, rows):
        """With all 512 columns.  A narrower Zero is a prefix of this one."""
        samples = generator.noise(major, rows, 2 * self.n + 512)
        return times(samples[:, :self.n], self.float_matrix) + samples[:, self.n:]

    def random_coins(self):
        return Generator("any label", 0, self.name.suite, os.urandom(32))


class PublicKey(BarePublicKey):
    def __init__(self, data):
        self.data, name = data, read_name(data, PUBLIC_KEY)
        require(len(data) == 65 + public_body_size(name.suite))
        require(data == public_key_bytes(name, data[65:]))
        super().__init__(name, data[65:])


class BareSecretKey:
    def __init__(self, name, seed):
        self.name, self.seed, self.n = name, seed, dimension(name.suite)
        self.s = Generator("ue1 key S", 0, name.suite, seed).noise(0, 512, self.n).T

    def public_body(self):
        suite = self.name.suite
        a_seed = derive("ue1 key A seed", 0, suite, self.seed)
        e = Generator("ue1 key E", 0, suite, self.seed).noise(0, self.n, 512)
        return a_seed + pack(times(matrix_a(suite, a_seed), self.s) + e)


class SecretKey(BareSecretKey):
    def __init__(self, data):
        self.data, name = data, read_name(data, SECRET_KEY)
        require(len(data) == 81 and data[65:] == sha256(data[:65])[:16])
        super().__init__(name, data[33:65])

    @classmethod
    def from_seed(cls, suite, keyring, epoch, seed):
        def with_name(name):
            head = prefix(SECRET_KEY, name) + seed
            return cls(head + sha256(head)[:16])

        return with_name(with_name(Name(suite, keyring, epoch, bytes(16))).public_key().name)

    def public_key(self):
        return PublicKey(public_key_bytes(self.name, self.public_body()))


def rounded(coefficients):
    return ((coefficients + 128 >> 8) % 65536).astype("<u2").tobytes()


def header(name, mode, variance, padded_size):
    head = prefix(CIPHERTEXT, name) + struct.pack("<BQI", mode, variance, padded_size)
    return head + struct.pack("<H", binascii.crc_hqx(head, 0))


class Ciphertext:
    def __init__(self, data):
        self.name = read_name(data, CIPHERTEXT)
        require(len(data) >= 48)
        self.mode, self.variance, self.padded_size = struct.unpack("<BQI", data[33:46])
        require(data[:48] == header(self.name, self.mode, self.variance, self.padded_size))
        require(self.mode < 2 and 0 < self.variance <= LIMIT and self.padded_size % 16 == 0)
        require(0 < self.padded_size <= 2 ** (28 if self.mode else 20) + 32)
        n, payload = N[self.name.suite], 32 if self.mode else self.padded_size + 48
        widths = [4 * min(128, payload - at) for at in range(0, payload, 128)]
        end = 48 + 2 * sum(n + k for k in widths)
        require(len(data) == end + self.padded_size + 48 - payload)
        words, self.tail = np.frombuffer(data[48:end], "<u2").astype(np.int64), data[end:]
        blocks = np.split(words, np.cumsum([n + k for k in widths])[:-1])
        self.blocks = [(block[:n], block[n:]) for block in blocks]


def context_digest(context):
    return derive("ue1 context", 0, 0, context)[:16] if context else b""


def gcm(secret, mode, padded_size):
    cipher = AESGCM(derive("ue1 frame key", 0, 0, secret))
    return cipher, bytes(12), struct.pack("<BBI", 1, mode, padded_size)


def pad(value, context):
    zeros = 15 - len(value) % 16
    trailer = bytes([zeros + (16 if context else 0)])
    return context_digest(context) + value + bytes(zeros) + trailer


def seal(padded, mode):
    """The payload's symbols, and the tail."""
    secret = os.urandom(32)
    cipher, nonce, associated = gcm(secret, mode, len(padded))
    frame = secret + cipher.encrypt(nonce, padded, associated)
    payload, tail = (frame[:32], frame[32:]) if mode else (frame, b"")
    return (np.frombuffer(payload, np.uint8)[:, None] >> np.arange(0, 8, 2) & 3).ravel(), tail


def encrypt_padded(key, padded, mode, variance=None):
    symbols, tail = seal(padded, mode)
    pieces = [symbols[at:at + 512] for at in range(0, len(symbols), 512)]
    out = header(key.name, mode, variance or math.ceil(fresh_variance(key.n)), len(padded))
    for m, mask in zip(pieces, key.zero(key.random_coins(), 0, len(pieces))):
        out += rounded(mask[:key.n]) + rounded(mask[key.n:key.n + len(m)] + (m << 22))
    return out + tail


def encrypt(key, value, context=b"", mode=0, variance=None):
    return encrypt_padded(key, pad(value, context), mode, variance)


def decrypt(key, data, context=b""):
    value = Ciphertext(data)
    require(value.name == key.name, "wrong key")
    return open_value(key, value, context)


def open_value(key, value, context):
    phases = np.concatenate([c2 - times(c1, key.s[:, :len(c2)]) for c1, c2 in value.blocks])
    return unseal(value, (phases + 2**13 >> 14) % 4, context)


def unseal(value, symbols, context):
    payload = (symbols.reshape(-1, 4) << np.arange(0, 8, 2)).sum(axis=1).astype(np.uint8)
    frame = payload.tobytes() + value.tail
    cipher, nonce, associated = gcm(frame[:32], value.mode, value.padded_size)
    try:
        padded = cipher.decrypt(nonce, frame[32:], associated)
    except InvalidTag:
        raise Refused("damaged") from None
    start, end = padded[-1] & 16, len(padded) - 1 - padded[-1] % 16
    require(padded[-1] < 32 and start <= end and not any(padded[end:-1]))
    require(padded[:start] == context_digest(context), "wrong context")
    return padded[start:end]


def token_bytes(old_name, new_name, kind, body):
    head = prefix(TOKEN, new_name) + NAME.pack(*old_name) + bytes([kind])
    return head + sha256(head + body) + body


def compact_rows(old, new):
    """With the seed t before them."""
    suites = old.name.suite, new.name.suite
    t = derive("ue1 token a seed", *suites, old.seed, new.seed)
    a = Generator("ue1 token a", *suites, t)
    e = Generator("ue1 token e", *suites, old.seed, new.seed)
    body = t
    for j in range(2):
        samples = times(a.uniform(j, old.n, new.n), new.s) + e.noise(j, old.n, 512)
        body += pack(samples - (old.s.astype(np.int64) << 8 + 8 * j))
    return body


def compact_token(old, new):
    return token_bytes(old.name, new.name, False, new.public_key().data + compact_rows(old, new))


def public_rows(old, key):
    coins = Generator("ue1 token zero", old.name.suite, key.name.suite, old.seed, key.data[33:65])
    parts = []
    for j in range(16):
        rows = key.zero(coins, j, old.n)
        rows[:, key.n:] -= old.s.astype(np.int64) << 8 + j
        parts.append(pack(rows))
    return b"".join(parts)


def public_token(old, key):
    return token_bytes(old.name, key.name, True, key.data + public_rows(old, key))


def is_current(name, new_name):
    return name == new_name or (name.keyring == new_name.keyring and name.epoch > new_name.epoch)


def rows_size(old_suite, new_suite, public):
    n_old, n_new = dimension(old_suite), dimension(new_suite)
    return 16 * n_old * (n_new + 512) * 3 if public else 32 + 2 * n_old * 512 * 3


class BareToken:
    def __init__(self, old, key, digest, rows, public):
        self.old, self.key, self.name, self.digest = old, key, key.name, digest
        self.suites, self.n_old = (old.suite, key.name.suite), dimension(old.suite)
        self.public = public
        if public:
            self.matrix = unpack(rows, key.n + 512)
        else:
            a = Generator("ue1 token a", *self.suites, rows[:32])
            left = np.vstack([a.uniform(j, self.n_old, key.n) for j in range(2)])
            self.matrix = np.hstack([left, unpack(rows[32:], 512)])

    @functools.cached_property
    def float_matrix(self):
        return self.matrix.astype(float)

    def digits(self, c1):
        if self.public:
            x = c1.astype(np.int16).astype(np.int64)
            return np.concatenate([(abs(x) >> j & 1) * np.sign(x) for j in range(16)])
        low = c1.astype(np.int8)
        return np.concatenate([low, (c1 - low >> 8).astype(np.int8)])

    def switched(self, value):
        """Each block before Zero is added: all that the token's holder can work out."""
        rows = times(np.array([self.digits(c1) for c1, _ in value.blocks]), self.float_matrix)
        return [row[:self.key.n + len(c2)] + np.pad(256 * c2, (self.key.n, 0))
                for row, (_, c2) in zip(rows, value.blocks)]

    def under_new_key(self, value, seed, stored_as):
        variance = value.variance + update_variance(self.public, self.n_old, self.key.n)
        require(variance <= LIMIT, "budget")
        coins = (Generator("ue1 seeded zero", *self.suites, seed, self.digest, stored_as)
                 if seed else self.key.random_coins())
        out = header(self.name, value.mode, variance, value.padded_size)
        for row, mask in zip(self.switched(value), self.key.zero(coins, 0, len(value.blocks))):
            out += rounded(row + mask[:len(row)])
        return out + value.tail


class Token(BareToken):
    def __init__(self, data):
        name = read_name(data, TOKEN)
        require(len(data) > 95 and data[63:95] == sha256(data[:63] + data[95:]))
        old = Name(*NAME.unpack(data[33:62]))
        require(old.suite in N)
        end = 95 + 65 + public_body_size(name.suite)
        key = PublicKey(data[95:end])
        require(key.name == name)
        super().__init__(old, key, data[63:95], data[end:], public=data[62])

    def update(self, data, seed=None, stored_as=None):
        value = Ciphertext(data)
        if is_current(value.name, self.name):
            return data
        require(value.name == self.old, "wrong key")
        return self.under_new_key(value, seed, stored_as or data)
