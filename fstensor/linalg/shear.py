"""Keeping the digits that one enormous unit would cost once it is in the subset.

Enormous in two columns, it makes them collinear to within rounding. Distances do not change when a
multiple of one response is taken from another, so it can be made enormous in one column only.
"""

import numpy as np

from fstensor._jit import Array

# In typical sizes of its column. Below this a unit costs under four digits.
_ENORMOUS = 1e4


def _any_enormous(z: Array) -> bool:
    return bool(max(z.max(initial=0), -z.min(initial=0)) >= _ENORMOUS)


def _less_multiple(values: Array, multiple: Array) -> Array:
    """The difference, and exactly 0 where it is only the rounding of two enormous numbers."""
    difference = values - multiple
    difference[np.abs(difference) < 1e-15 * np.abs(multiple)] = 0.0
    return difference


def sheared(z: Array, units: slice = slice(None)) -> Array:
    """z (search, v, n) after Gaussian elimination on its enormous values among `units`, largest first."""
    if z.shape[1] == 1 or not _any_enormous(z):
        return z
    z = z.copy()
    for columns in z:
        remaining = list(range(len(columns)))
        while len(remaining) > 1:
            sizes = np.abs(columns[remaining, units])
            if not sizes.max() >= _ENORMOUS:
                break
            place, unit = np.unravel_index(sizes.argmax(), sizes.shape)
            pivot = columns[remaining.pop(place)]
            columns[remaining] = _less_multiple(
                columns[remaining], np.outer(columns[remaining, unit] / pivot[unit], pivot)
            )
    return z


def shear_constructed(z: Array, w: Array) -> Array:
    """Take from each w (search, v, n), in place, the multiple of its z that clears an enormous unit."""
    multiples = np.zeros(z.shape[:2])
    if _any_enormous(z):
        for at in zip(*np.nonzero(np.abs(z).max(axis=2) >= _ENORMOUS), strict=True):
            unit = np.abs(z[at]).argmax()
            multiples[at] = w[at][unit] / z[at][unit]
            w[at] = _less_multiple(w[at], multiples[at] * z[at])
    return multiples
