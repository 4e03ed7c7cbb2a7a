"""Separate streams of random numbers from one seed, so that no use of randomness disturbs another.

Old studies are extended with these streams, so their numbers must never change.
"""

import numpy as np

CANDIDATES, REFINEMENT, RANDOM_START, NOISE = range(4)


def generator(seed: int, *stream: int) -> np.random.Generator:
    """The stream with this number, and with any further numbers, such as a replicate's."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))
