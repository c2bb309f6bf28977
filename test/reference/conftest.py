import json
from pathlib import Path

import pytest

import ue


@pytest.fixture(scope="session")
def vectors():
    return json.loads((Path(__file__).parent.parent / "vectors" / "format1.json").read_text())


@pytest.fixture(scope="session")
def vector_keys(vectors):
    """Epochs 0 and 1, by the new key's suite or by the change of suite."""
    return {case["name"]: ue.Keyring("\n".join(case["keys"])) for case in vectors["keyrings"]}
