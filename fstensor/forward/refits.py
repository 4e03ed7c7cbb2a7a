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
# Outliers may begin at a gap between the ordered distances, whose logarithms differ by this much, and by
# this many times the mean of so many gaps before it. In a normal sample none comes before the last steps.
_LEAST_GAP = 0.02
_GAP_RATIO = 8
_GAPS_BEFORE = 100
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


def are_refits(steps: Array) -> bool:
    """Whether these sizes include the usual refits, as the long steps that a user asks for do not."""
    return bool(np.isin(usual_refits(int(steps[0]), int(steps[-1])), steps).all())


def refits_given(first: int, distances: Array) -> Array:
    """The usual sizes, and those at which outliers begin to join, by the `distances` (n,) of a robust fit."""
    n = len(distances)
    m = np.arange(n // 2, n - _LAST_STEPS)
    logs = np.log(np.clip(np.sort(np.abs(distances)), 1e-300, 1e300))
    gaps = logs[m] - logs[m - 1]
    usual = (logs[m - 1] - logs[m - 1 - _GAPS_BEFORE]) / _GAPS_BEFORE
    (wide,) = np.nonzero(gaps > np.maximum(_LEAST_GAP, _GAP_RATIO * usual))
    widest = wide[np.argsort(-gaps[wide], kind="stable")[:_MOST_GAPS]]
    about = (m[widest, None] + _ABOUT_A_GAP).ravel()
    return np.union1d(usual_refits(first, n), about[about > first])
