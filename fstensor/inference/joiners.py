"""A quick upper bound on the least deletion residual outside the subset: that of the unit that joins next.

It needs one row of the data at each step, where the least itself needs all that are outside.
"""

import math

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf
from fstensor.forward.forward import load
from fstensor.forward.record import advance
from fstensor.forward.replay import Searches
from fstensor.linalg.design import Design
from fstensor.linalg.factor import empty_subset, follow, new_factor, rebuild
from fstensor.linalg.shear import sheared

# Of a sum of squares of about m, less than this is too near to an exact fit for the bound to be trusted.
_LEAST_PIVOT = 1e-12


def bounds(design: Design, z: Array, searches: Searches) -> Array:
    """(search, m), for single steps m < n; inf where a subset is singular or fitted exactly."""
    p, n = design.columns.shape
    v = z.shape[1]
    columns = np.vstack([design.columns, np.empty((v, n))])
    out = np.empty((len(z), len(searches.m)))
    factor = new_factor(p + v)
    member = np.empty(n, np.bool_)
    row = np.empty(p + v)
    _bounds(columns, sheared(z), searches.events, int(searches.m[0]), factor, member, row, out)
    return out


@kernel(allocates=False)
def _bounds(
    columns: Array,
    z: Array,
    events: Array,
    first: int,
    factor: Array,
    member: Array,
    row: Array,
    out: Array,
) -> None:
    p = row.size - z.shape[1]
    for search in range(z.shape[0]):
        load(columns, p, z[search])
        empty_subset(member)
        record = events[search]
        position = advance(record, ZERO, ZERO, first, member)
        rebuild(factor, columns, member)
        for step in range(out.shape[1]):
            m = first + step
            least = math.inf
            end = advance(record, position, m, m + 1, member)
            for at in range(position, end):
                if record[at] > 0:
                    square = _square(factor, columns, record[at] - 1, p, row)
                    least = square if square < least else least
            out[search, step] = math.sqrt(least * (m - p))
            follow(factor, columns, record[position:end], member, m + 1)
            position = end


@leaf
def _square(factor: Array, columns: Array, unit: int, p: int, row: Array) -> float:
    """The unit's squared distance in the residual cross-products, over 1 + h."""
    one_plus_leverage = 1.0
    square = 0.0
    for j in range(row.size):
        value = columns[j, unit]
        for i in range(j):
            value -= factor[i, j] * row[i]
        if not factor[j, j] > _LEAST_PIVOT:
            return math.inf
        row[j] = value
        share = value * value / factor[j, j]
        if j < p:
            one_plus_leverage += share
        else:
            square += share
    return square / one_plus_leverage
