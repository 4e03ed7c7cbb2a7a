"""What stands in for uniform random numbers, where no decision may be random."""

import math

import numpy as np

from fstensor.toolkit import Array

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def evenly_spread(*keys: Array) -> Array:
    """A place from 0 to 1 for each unit, such that any run in the order of `np.lexsort(keys)` is even."""
    rank = np.argsort(np.lexsort(keys))
    return (rank + 0.5) * _GOLDEN_RATIO % 1
