"""Choosing the closest units."""

import numpy as np

TIE = 1e-11


def closest(distance, size):
    """The mask of the `size` smallest distances. Those equal up to rounding go to the earlier row."""
    cut = np.partition(distance, size - 1)[size - 1]
    tied = np.abs(distance - cut) <= TIE * (1 + cut)
    chosen = (distance < cut) & ~tied
    chosen[np.flatnonzero(tied)[: size - chosen.sum()]] = True
    return chosen


def typical_spread(z):
    deviation = np.abs(z - np.median(z))
    return np.median(deviation[deviation > 0])


def mask(rows, n):
    """A subset from row numbers, or from a mask."""
    subset = np.zeros(n, dtype=bool)
    subset[rows] = True
    return subset


def later_sizes(subset, steps):
    """The subset sizes after this one: `steps` where given, and otherwise one more unit at a time."""
    every = range(len(subset) + 1) if steps is None else steps
    first = subset.sum()
    return [int(m) for m in every if m > first]
