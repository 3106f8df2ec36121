"""Independent random streams, named by the user's seed and their purpose."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

Seed = tuple[int, ...]  # the user's seed, a purpose, then counters


class Purpose(IntEnum):
    """What a random stream is used for. No two purposes share a stream, whatever the seed."""

    SCALE = 0
    START = 1
    STEP = 2
    RACE = 3
    SAMPLE = 4
    SCREEN = 5
    OBJECTIVE = 6
    CERTIFICATE = 7
    EVALUATE = 8
    GEOMETRY = 9
    THRESHOLD = 10
    CONTINUED = 11
    PILOT = 12
    ROWS = 13


def generator(seed: Seed) -> np.random.Generator:
    """Return the random generator of one stream."""
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=seed[1:]))
