"""How a response was recorded, by its values alone: to what unit, and against what floor or ceiling."""

from dataclasses import dataclass

import numpy as np

from fstensor._jit import Array

# This share of the gaps between values must be whole multiples of the unit.
_ON_LATTICE = 0.8
# A pile holds at least this many units and this share, and this many times as many as a value beside it.
_PILE_UNITS, _PILE_SHARE, _PILE_HEIGHT = 5, 0.02, 3.0
# A gap is this many times the steps between the values that follow it.
_PILE_GAP = 2.5
# Zeros far from the other values are a pile from this share on. Fewer are more likely codes or errors.
_MANY_ZEROS = 0.05


@dataclass(frozen=True)
class Recording:
    unit: float  # to which the values are rounded, or 0
    binary: bool
    whole: bool  # all values are among 0, 1, 2, …
    piles: tuple[float, ...]  # the floor, the ceiling, both or neither
    lumped: bool = False  # beside the piles, most units share one value

    @classmethod
    def of(cls, y: Array) -> "Recording":
        values, counts = np.unique(y, return_counts=True)
        whole = bool(values[0] >= 0 and values[-1] < 2**53 and (values == np.round(values)).all())
        if len(values) <= 2:
            return cls(float(np.ptp(values)), len(values) == 2, whole, ())
        if len(values) == len(y):
            return cls(0.0, False, whole, ())
        piles = tuple(
            float(values[::side][0]) for side in (1, -1) if _is_pile(values[::side], counts[::side])
        )
        rest = counts[~np.isin(values, piles)]
        return cls(_unit(values, counts), False, whole, piles, bool(2 * rest.max() > rest.sum()))


def _unit(values: Array, counts: Array) -> float:
    """The commonest gap. Each counts for the units on its thinner side, so stray values hardly count."""
    gaps, weights = np.diff(values), np.minimum(counts[:-1], counts[1:])
    kinds, kind = np.unique(np.round(np.log(gaps), 3), return_inverse=True)
    votes = np.bincount(kind, weights, len(kinds))
    unit = float(np.median(gaps[kind == votes.argmax()]))
    with np.errstate(over="ignore", invalid="ignore"):
        fitting = np.abs(gaps / unit - np.round(gaps / unit)) < 0.02 * (gaps > unit / 2)
    return unit if weights @ fitting >= _ON_LATTICE * weights.sum() else 0.0


def _is_pile(values: Array, counts: Array) -> bool:
    """Whether the first value is the limit of the others, and holds far more units or lies past a gap.

    A gap is left where all that is too small to be measured is recorded as one value.
    """
    n, height, gaps = counts.sum(), counts[0], np.abs(np.diff(values[:5]))
    apart = gaps[0] > _PILE_GAP * gaps[1:].max() and counts[1] >= _PILE_UNITS
    if height < max(_PILE_UNITS, _PILE_SHARE * n, 0 if apart else _PILE_HEIGHT * counts[1:4].max()):
        return False
    rest = np.repeat(values[1:], counts[1:])
    reach = abs(rest[3 * len(rest) // 4] - rest[0])
    adjoins = abs(values[1] - values[0]) <= max(reach, 1.01 * abs(values[2] - values[1]))
    return bool(adjoins or (values[0] == 0 and height >= _MANY_ZEROS * n))
