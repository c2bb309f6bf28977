"""libue by itself, and the paper in NumPy.  Times are in seconds."""
from __future__ import annotations

import time
from typing import Any, Callable

from paper import Paper
from server import run


def core(*arguments: str) -> dict[str, float]:
    lines = run("build/bench/core", *arguments).decode().splitlines()
    return {name: float(seconds) for name, seconds in map(str.split, lines)}


def transcription(name: str, blas: bool) -> dict[str, float]:
    """One run.  Its update cannot be checked, since as printed it destroys the message."""
    paper = Paper(name, seed=1, blas=blas)
    times: dict[str, float] = {}

    def timed(step: str, work: Callable[[], Any]) -> Any:
        started = time.perf_counter()
        result = work()
        times[step] = time.perf_counter() - started
        return result

    old, message = paper.keygen(), paper.message()
    new = timed("KG", paper.keygen)
    ciphertext = timed("Enc", lambda: paper.encrypt(old[1], message))
    if (timed("Dec", lambda: paper.decrypt(old[0], ciphertext)) != message).any():
        raise RuntimeError("a value came back wrong")
    token = timed("TG", lambda: paper.tokengen(old[0], new[1]))
    timed("Upd", lambda: paper.update(token, ciphertext))
    return times
