"""Version 2 of docs/internals/format.md, over the reference for version 1, without libue."""
import binascii
import hmac
import re
import struct
import unicodedata

import ue_reference as ref
from ue_reference import require, sha256

STEPS_BYTES = 2 + 1000 * 32
MOVES, REFUSES = 0, 2


def field(data):
    return struct.pack("<Q", len(data)) + data


def with_version(data, version):
    return data[:3] + bytes([version]) + data[4:]


def with_crc(data):
    return data + struct.pack("<H", binascii.crc_hqx(data, 0))


def is_label(label):
    return 0 < len(label) < 256 and re.fullmatch(rb"[ -9;-~]*(:casefold)?", label) is not None


def term(label, value):
    require(is_label(label), "argument")
    if not label.endswith(b":casefold"):
        return value
    require(len(value) <= 1024, "too large")
    try:
        text = value.decode()
    except UnicodeDecodeError:
        raise ref.Refused("argument") from None
    require(all(unicodedata.category(c) != "Cn" for c in text), "argument")
    once = unicodedata.normalize("NFKD", unicodedata.normalize("NFD", text).casefold())
    return unicodedata.normalize("NFKD", once.casefold()).encode()


def moved(tag, steps):
    for step in steps:
        tag = hmac.digest(step, field(b"ue2 tag step") + tag, "sha256")[:16]
    return tag


def tag_of(chain, label, value):
    message = field(b"ue2 tag") + field(label) + field(term(label, value))
    return moved(hmac.digest(chain[0], message, "sha256")[:16], chain[1:])


def links(data):
    return [data[at:at + 32] for at in range(0, len(data), 32)]


def key_bytes(plain, chain):
    """The version 1 key with this chain."""
    if not chain:
        return plain
    head = with_version(plain[:65], 2) + struct.pack("<H", len(chain) - 1) + b"".join(chain)
    return head + sha256(head)[:16]


class SecretKey(ref.SecretKey):
    def __init__(self, data):
        self.chain = []
        if data[2:4] == bytes([ref.SECRET_KEY, 2]):
            require(len(data) >= 67)
            steps, = struct.unpack("<H", data[65:67])
            require(steps <= 1000 and len(data) == 115 + 32 * steps)
            require(data[-16:] == sha256(data[:-16])[:16])
            self.chain = links(data[67:-16])
            data = with_version(data[:65], 1)
            data += sha256(data)[:16]
        super().__init__(data)


def tag_bytes(label, tag):
    return with_crc(bytes([len(label)]) + tag + label)


def tagged(plain, label, tag):
    return with_crc(with_version(plain[:46], 2)) + tag_bytes(label, tag) + plain[48:]


def untagged(data):
    if data[2:4] != bytes([ref.CIPHERTEXT, 2]):
        return data
    require(len(data) > 48 and data[:48] == with_crc(data[:46]))
    plain = with_crc(with_version(data[:46], 1)) + data[67 + data[48]:]
    ref.Ciphertext(plain)
    return plain


def read_tag(data):
    """The label and the tag, or None."""
    if untagged(data) == data:
        ref.Ciphertext(data)
        return None
    return label_and_tag(data)


def label_and_tag(data):
    end = 65 + data[48]
    require(data[48:end + 2] == with_crc(data[48:end]) and is_label(data[65:end]))
    return data[65:end], data[49:65]


def encrypt(key, public_key, label, value, context=b"", mode=0, variance=None):
    return tagged(ref.encrypt(public_key, value, context, mode, variance), label,
                  tag_of(key.chain, label, value))


def decrypt(key, data, context=b""):
    return ref.decrypt(key, untagged(data), context)


def retyped(token, version, kind, body):
    head = with_version(token[:62], version) + bytes([kind])
    return head + sha256(head + body) + body


def steps_bytes(steps):
    return (struct.pack("<H", len(steps)) + b"".join(steps)).ljust(STEPS_BYTES, b"\0")


def read_steps(data):
    count, = struct.unpack("<H", data[:2])
    require(0 < count <= 1000 and not any(data[2 + 32 * count:]))
    return links(data[2:2 + 32 * count])


def compact_token(old, new):
    token = ref.compact_token(old, new)
    if old.chain != new.chain[:len(old.chain)]:
        return retyped(token, 2, REFUSES, token[95:])
    steps = new.chain[len(old.chain):]
    if not old.chain or not steps:
        return token
    return retyped(token, 2, MOVES, token[95:] + steps_bytes(steps))


class Token(ref.Token):
    def __init__(self, data):
        self.steps, self.refuses = [], data[62] != MOVES
        plain = data
        if data[3] == 2:
            require(data[62] in (MOVES, REFUSES) and data[63:95] == sha256(data[:63] + data[95:]))
            end = len(data) - (0 if self.refuses else STEPS_BYTES)
            plain = retyped(data, 1, 0, data[95:end])
            if not self.refuses:
                self.steps = read_steps(data[end:])
        super().__init__(plain)
        self.digest = data[63:95]

    def update(self, data, seed=None):
        found, plain = read_tag(data), untagged(data)
        if found is None:
            return super().update(data, seed)
        require(not self.refuses or ref.Ciphertext(plain).name != self.old, "tag")
        updated = super().update(plain, seed, stored_as=data)
        return data if updated == plain else tagged(updated, found[0], moved(found[1], self.steps))
