"""The frozen vectors of version 3, and their keys in libue and in the references."""
import functools
import json
from pathlib import Path

import module_reference as module
import ue
import ue_reference as ref

VECTORS = json.loads((Path(__file__).parent.parent / "vectors" / "format3.json").read_bytes())
SEED = bytes.fromhex(VECTORS["seed_hex"])


def ours(*names):
    return ue.Keyring("\n".join(VECTORS["keys"][name] for name in names))


def read_key(text):
    data = ref.from_text(text)
    return ref.SecretKey(data) if data[3] == 1 and data[4] in ref.N else module.SecretKey(data)


@functools.cache
def theirs(name):
    return read_key(VECTORS["keys"][name])


def with_b(key, b):
    """A valid public key, with any bytes for B."""
    return module.PublicKey(ref.public_key_bytes(key.name, key.data[65:97] + b))
