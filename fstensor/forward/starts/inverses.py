"""The inverses of many small matrices, one to a vector lane."""

import numpy as np

from fstensor._jit import Array, kernel, twin
from fstensor._jit.vectors import fetch, filled, gather, new_vectors, put, where

# Larger matrices do not fit the processor's cache side by side, and LAPACK is quicker.
_MOST_TERMS = 32


def inverses_of(rows: Array, members: Array) -> Array:
    """(vector, p, p, lane), for the matrices of the `rows` (n, p) that `members` (vector, p, lane) name."""
    vectors, p, _ = members.shape
    inverses, work = new_vectors(vectors, p, p), new_vectors(p, 2 * p * (p <= _MOST_TERMS))
    (_invert if p <= _MOST_TERMS else _invert_at_once)(np.ascontiguousarray(rows), members, work, inverses)
    return inverses


@kernel(allocates=False)
def _invert(rows: Array, members: Array, work: Array, inverses: Array) -> None:
    """Gauss–Jordan elimination, with the largest pivot in each column."""
    vectors, p, _ = members.shape
    for vector in range(vectors):
        for i in range(p):
            for j in range(p):
                put(work, (i, j), gather(rows, fetch(members, (vector, i)) * p + j))
                put(work, (i, p + j), filled(1.0 if i == j else 0.0))
        for k in range(p):
            for i in range(k + 1, p):
                larger = abs(fetch(work, (i, k))) > abs(fetch(work, (k, k)))
                for j in range(k, 2 * p):
                    upper, lower = fetch(work, (k, j)), fetch(work, (i, j))
                    put(work, (k, j), where(larger, lower, upper))
                    put(work, (i, j), where(larger, upper, lower))
            share = 1.0 / fetch(work, (k, k))
            for j in range(k, 2 * p):
                put(work, (k, j), share * fetch(work, (k, j)))
            for i in range(p):
                share = fetch(work, (i, k))
                for j in range(k + 1, 0 if i == k else 2 * p):
                    put(work, (i, j), fetch(work, (i, j)) - share * fetch(work, (k, j)))
        for i in range(p):
            for j in range(p):
                put(inverses, (vector, i, j), fetch(work, (i, p + j)))


@twin(_invert)
def _invert_at_once(rows: Array, members: Array, work: Array, inverses: Array) -> None:
    """Equal to rounding, which decides nothing among candidates."""
    for own, found in zip(members, inverses, strict=True):
        found[:] = np.linalg.inv(rows[own.T.astype(np.int64)]).transpose(1, 2, 0)
