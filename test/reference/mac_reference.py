"""The authenticated keys of docs/internals/format.md, over the other references, without libue."""
import base64
import functools
import hmac

import module_reference as module
import search_reference as search
import ue_reference as ref
from module_reference import KEEPS, MOVES, REFUSES, TAGGED
from ue_reference import plain_suite, require, sha256

AUTHENTICATED_SUITES = range(129, 137)
VERSION_3_SUITES = (*module.K, *AUTHENTICATED_SUITES)
PUBLIC = 1
MAC_BYTES = 16
WRITER_PREFIX = "UE-WRITER-KEY:"


def is_authenticated(name):
    return name.suite in AUTHENTICATED_SUITES


def family(name):
    return ref if plain_suite(name.suite) in ref.N else module


def read_name(data, kind):
    """Of any key.  An object without an authenticated key is then for the other references."""
    require(len(data) >= 4 and data[:3] == bytes([0xF5, 0x75, kind]), "format")
    require(data[3] in ((1, 3) if kind == ref.PUBLIC_KEY else (1, 2, 3)), "version")
    require(len(data) >= {ref.TOKEN: 95, ref.CIPHERTEXT: 48}.get(kind, 33))
    name = ref.Name(*ref.NAME.unpack(data[4:33]))
    if data[3] < 3:
        require(name.suite in ref.N)
    elif not (kind == ref.TOKEN and data[62] == PUBLIC and name.suite in ref.N):
        require(name.suite in VERSION_3_SUITES, "version")
    return name


def mac_hash(suite, mac_key):
    return ref.derive("ue3 MAC key hash", 0, suite, mac_key)


def public_key_bytes(name, hashed_mac_key, body, mac_key=b""):
    """With the MAC key, the writer's key."""
    head = ref.public_key_bytes(name, hashed_mac_key + body)[:33]
    digest = sha256(head + sha256(hashed_mac_key + body) + mac_key)
    return head + digest + bytes([bool(mac_key)]) + hashed_mac_key + body + mac_key


def public_key_size(name):
    return (98 if is_authenticated(name) else 65) + family(name).public_body_size(name.suite)


class PublicKey:
    """Or a writer's key, whose mac_key is not empty."""

    def __init__(self, data):
        self.data, self.name = data, read_name(data, ref.PUBLIC_KEY)
        require(len(data) > 65 and data[65] in (0, 1))
        end = public_key_size(self.name)
        require(len(data) == end + 32 * data[65])
        self.mac_hash, self.body, self.mac_key = data[66:98], data[98:end], data[end:]
        require(data == public_key_bytes(self.name, self.mac_hash, self.body, self.mac_key))
        require(not self.mac_key or mac_hash(self.name.suite, self.mac_key) == self.mac_hash)

    @functools.cached_property
    def bare(self):
        return family(self.name).BarePublicKey(self.name, self.body)


class SecretKey:
    def __init__(self, data):
        self.data, self.name = data, read_name(data, ref.SECRET_KEY)
        self.seed, self.chain = module.seed_and_chain(data)
        self.mac_key = ref.derive("ue3 MAC key", 0, self.name.suite, self.seed)
        self.bare = family(self.name).BareSecretKey(self.name, self.seed)

    @classmethod
    def from_seed(cls, suite, keyring, epoch, seed, chain=()):
        unnamed = cls(module.key_bytes(ref.Name(suite, keyring, epoch, bytes(16)), seed, chain))
        return cls(module.key_bytes(unnamed.public_key().name, seed, chain))

    @functools.cached_property
    def public_parts(self):
        return self.name, mac_hash(self.name.suite, self.mac_key), self.bare.public_body()

    def public_key(self):
        return PublicKey(public_key_bytes(*self.public_parts))

    def writer_key(self):
        return PublicKey(public_key_bytes(*self.public_parts, self.mac_key))


def read_secret_key(data):
    """Authenticated or not."""
    name = read_name(data, ref.SECRET_KEY)
    if is_authenticated(name):
        return SecretKey(data)
    return search.SecretKey(data) if family(name) is ref else module.SecretKey(data)


def is_writer_key(data):
    return data[2] == ref.PUBLIC_KEY and data[4] in AUTHENTICATED_SUITES and data[65:66] == b"\1"


def text_prefix(data):
    return WRITER_PREFIX if is_writer_key(data) else ref.TEXT_PREFIX[data[2]]


def to_text(data):
    return text_prefix(data) + base64.b64encode(data).decode()


def public_key_from_text(text):
    require(text.startswith((WRITER_PREFIX, ref.TEXT_PREFIX[ref.PUBLIC_KEY])), "format")
    data = ref.from_text(text)
    name = read_name(data, ref.PUBLIC_KEY)
    key = PublicKey(data) if is_authenticated(name) else family(name).PublicKey(data)
    require(text.startswith(text_prefix(data)), "format")
    return key


def mac_of(mac_key, untagged_without_mac):
    return hmac.digest(mac_key, untagged_without_mac, "sha256")[:MAC_BYTES]


def with_mac(mac_key, untagged_without_mac):
    return untagged_without_mac + mac_of(mac_key, untagged_without_mac)


class Ciphertext:
    """It skips the label and the tag, as decrypting does."""

    def __init__(self, data):
        self.name = read_name(data, ref.CIPHERTEXT)
        require(len(data) > 48 and data[:48] == search.with_crc(data[:46]) and data[33] < 4)
        self.is_tagged = data[33] >= TAGGED
        fields = bytes([data[33] & 1]) + data[34:46]
        body, self.mac = data[67 + data[48] if self.is_tagged else 48:-MAC_BYTES], data[-MAC_BYTES:]
        self.covered = search.with_crc(data[:33] + fields) + body
        # The ranges and the size are those of the same value in the plain suite.
        plain = ref.prefix(ref.CIPHERTEXT, self.name._replace(suite=plain_suite(self.name.suite)))
        self.bare = family(self.name).Ciphertext(search.with_crc(plain + fields) + body)

    def check_mac(self, mac_key):
        require(self.mac == mac_of(mac_key, self.covered), "not authentic")


def untagged(data):
    value = Ciphertext(data)
    return value.covered + value.mac


def read_tag(data):
    """The label and the tag, or None, of a value under any key."""
    name = read_name(data, ref.CIPHERTEXT)
    if not is_authenticated(name):
        return search.read_tag(data) if family(name) is ref else module.read_tag(data)
    return search.label_and_tag(data) if Ciphertext(data).is_tagged else None


def encrypt(key, value, context=b"", mode=0, variance=None):
    require(key.mac_key, "argument")
    require(len(value) <= 2 ** (28 if mode else 20), "too large")
    return with_mac(key.mac_key, family(key.name).encrypt(key.bare, value, context, mode, variance))


def encrypt_searchable(key, writer_key, label, value, context=b"", mode=0, variance=None):
    require(key.chain, "argument")
    tag = search.tag_of(key.chain, label, value)
    return module.tagged(encrypt(writer_key, value, context, mode, variance), label, tag)


def decrypt(key, data, context=b""):
    if not is_authenticated(read_name(data, ref.CIPHERTEXT)):
        read_tag(data)
        raise ref.Refused("wrong key")
    value = Ciphertext(data)
    require(value.name == key.name, "wrong key")
    value.check_mac(key.mac_key)
    return family(key.name).open_value(key.bare, value.bare, context)


def token_exists(old, new, public):
    """Among those with an authenticated key."""
    if not is_authenticated(old) or family(old) is not family(new):
        return False
    if public:
        return family(old) is ref and not is_authenticated(new) and old.keyring != new.keyring
    return is_authenticated(new) and old.keyring == new.keyring and old.epoch < new.epoch


def token_bytes(old_name, new_name, kind, body):
    """The version is 3 even where the new key's own is 1."""
    return search.retyped(ref.prefix(ref.TOKEN, new_name) + ref.NAME.pack(*old_name), 3, kind, body)


def compact_token(old, new):
    require(token_exists(old.name, new.name, public=False), "argument")
    require(all(key.public_key().name == key.name for key in (old, new)))
    kind, steps = module.type_and_steps(old.chain, new.chain)
    rows = family(old.name).compact_rows(old.bare, new.bare)
    body = new.public_key().data + rows + old.mac_key + new.mac_key + steps
    return token_bytes(old.name, new.name, kind, body)


def public_token(old, key):
    require(token_exists(old.name, key.name, public=True), "argument")
    require(old.public_key().name == old.name)
    body = key.data + ref.public_rows(old.bare, key) + old.mac_key
    return token_bytes(old.name, key.name, PUBLIC, body)


class Token:
    def __init__(self, data):
        self.name = read_name(data, ref.TOKEN)
        self.old, self.kind = ref.Name(*ref.NAME.unpack(data[33:62])), data[62]
        require(data[3] == 3)
        require(self.old.suite in VERSION_3_SUITES, "version")
        public, standard = self.kind == PUBLIC, family(self.old) is ref
        require(self.kind in (KEEPS, PUBLIC, REFUSES, MOVES))
        require(token_exists(self.old, self.name, public))
        key_end = 95 + public_key_size(self.name)
        rows_end = key_end + (ref.rows_size(self.old.suite, self.name.suite, public) if standard
                              else module.rows_size(self.old.suite))
        end = rows_end + (32 if public else 64)
        require(len(data) == end + (search.STEPS_BYTES if self.kind == MOVES else 0))
        require(data[63:95] == sha256(data[:63] + data[95:]))
        require(data[95:128] == ref.prefix(ref.PUBLIC_KEY, self.name))
        # A writer's key is longer than these bytes, and so fails here.
        key = (ref.PublicKey if public else PublicKey)(data[95:key_end])
        self.old_mac_key, self.new_mac_key = data[rows_end:rows_end + 32], data[rows_end + 32:end]
        require(public or mac_hash(self.name.suite, self.new_mac_key) == key.mac_hash)
        self.steps = search.read_steps(data[end:]) if self.kind == MOVES else []
        parts = self.old, key if public else key.bare, data[63:95], data[key_end:rows_end]
        self.bare = ref.BareToken(*parts, public) if standard else module.BareToken(*parts)

    def update(self, data, seed=None):
        require(seed is None or len(seed) >= 16, "argument")
        found, name = read_tag(data), read_name(data, ref.CIPHERTEXT)
        if ref.is_current(name, self.name):
            return data
        require(name == self.old, "wrong key")
        value = Ciphertext(data)
        value.check_mac(self.old_mac_key)
        require(found is None or self.kind in (KEEPS, MOVES), "tag")
        out = self.bare.under_new_key(value.bare, seed, data)
        if self.kind == PUBLIC:
            return out
        out = with_mac(self.new_mac_key, out)
        return module.tagged(out, found[0], search.moved(found[1], self.steps)) if found else out
