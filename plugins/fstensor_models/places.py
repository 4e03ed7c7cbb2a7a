"""A low-discrepancy sequence, in the place of uniform random numbers where a result must not be random."""

import math

import numpy as np

from fstensor.toolkit import Array

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def evenly_spread(*keys: Array) -> Array:
    """A number in (0, 1) for each unit. Any run in the order of `np.lexsort(keys)` fills it evenly."""
    rank = np.argsort(np.lexsort(keys))
    return (rank + 0.5) * _GOLDEN_RATIO % 1
