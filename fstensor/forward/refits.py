"""The steps at which a large search fits its model again.

Unless a fit can be updated, each costs a pass over all units, so fitting at every step takes a time of n².
A large search is therefore refitted at some 400 steps, whatever n is. After each, the units that the fit no
longer wants leave, and the others join one at a time in the order of their distances from it.
"""

import numpy as np

from fstensor._jit import Array

# A search of up to this many units is refitted at every step.
EXACT_UNITS = 1000
# So are the last steps of any search.
_LAST_STEPS = 100
# Elsewhere, the units that join between two fits are at most these shares: of n, and of the nearer of m
# and n − m.
_SHARE_OF_ALL = 0.005
_SHARE_OF_NEARER = 0.1
# A unit that is farther than the one before it by this factor may be the first of a group of outliers.
# In a normal sample, no such gap comes before the last steps.
_GAP = 1.02
# About the widest few gaps, these steps are all refitted too.
_MOST_GAPS = 2
_ABOUT_A_GAP = np.arange(-20, 100)


def usual_refits(first: int, n: int) -> Array:
    """The subset sizes, from `first` to n, that are fitted whatever the data."""
    sizes = [first]
    while (m := sizes[-1]) < n - _LAST_STEPS:
        run = int(min(_SHARE_OF_ALL * n, _SHARE_OF_NEARER * min(m, n - m)))
        sizes.append(min(m + max(run, 1), n - _LAST_STEPS))
    return np.append(sizes, np.arange(m + 1, n + 1))


def refits_given(first: int, distances: Array) -> Array:
    """The usual sizes, and those at which outliers begin to join, by the `distances` (n,) of a robust fit."""
    n = len(distances)
    ordered = np.sort(np.abs(distances))
    m = np.arange(n // 2, n - _LAST_STEPS)
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(ordered[m] / ordered[m - 1], nan=1.0)
    widest = np.argsort(-gaps, kind="stable")[:_MOST_GAPS]
    about = (m[widest[gaps[widest] > _GAP], None] + _ABOUT_A_GAP).ravel()
    return np.union1d(usual_refits(first, n), about[about > first])
