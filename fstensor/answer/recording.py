"""How the responses were recorded, from their values alone: rounding, piles at a limit, and repeated rows."""

from dataclasses import dataclass

import numpy as np

from fstensor._jit import Array
from fstensor.answer.settings import SETTINGS
from fstensor.forward.problem import Problem


@dataclass(frozen=True)
class Recording:
    """Of one response."""

    unit: float = 0.0  # to which the values are rounded, or 0
    binary: bool = False
    constant: bool = False
    whole: bool = False  # all values are among 0, 1, 2, …
    piles: tuple[float, ...] = ()  # the floor, the ceiling, both or neither
    mostly_tied: bool = False  # beside the piles, most units share one value

    @classmethod
    def of(cls, y: Array, is_alone: bool) -> "Recording":
        """`is_alone` says that it is the only response."""
        values, counts = np.unique(y, return_counts=True)
        whole = bool(values[0] >= 0 and values[-1] < 2**53 and (values == np.round(values)).all())
        if is_alone and _are_one_value_and_errors(values, counts):
            return cls(whole=whole, mostly_tied=True)
        if len(values) <= 2:
            return cls(float(np.ptp(values)), len(values) == 2, len(values) == 1, whole)
        if len(values) == len(y):
            return cls(whole=whole)
        ends = [(values, counts), (values[::-1], counts[::-1])]
        piles = tuple(float(inward[0]) for inward, heights in ends if _is_pile(inward, heights))
        others = counts[~np.isin(values, piles)]
        mostly_tied = bool(2 * others.max() > others.sum())
        return cls(_rounding_unit(values, counts), whole=whole, piles=piles, mostly_tied=mostly_tied)


@dataclass(frozen=True)
class Description:
    """Of all the responses of a problem."""

    recordings: tuple[Recording, ...]
    resolution: Array  # (n, v): the width of the interval of y that each value stands for
    piled: Array  # (n,): in a pile at a limit, and so not tested
    original: Array  # (n,): the first row of which each is a copy, if the rows are repeated; else its own

    @classmethod
    def of(cls, problem: Problem, exact: Array) -> "Description":
        """Only the `exact` units (n,) are described. The model itself allows for those that are censored."""
        y = np.column_stack([_without_round_off(column) for column in problem.y.T])
        n, v = y.shape
        recordings = tuple(Recording.of(column[~np.isnan(column)], v == 1) for column in y[exact].T)
        at_limit = np.column_stack([np.isin(y[:, j], recordings[j].piles) for j in range(v)])
        at_limit[~exact] = False
        resolution = np.outer(exact, [recording.unit for recording in recordings])
        piled = np.zeros(n, dtype=np.bool_)
        if v > 1:
            # The unit's other responses still count, so a value at a limit stands for a range beyond it.
            resolution = np.where(at_limit, 2 * np.nanstd(y, axis=0), resolution)
            resolution[np.isnan(y)] = 0.0
        else:
            piled = at_limit[:, 0]
        return cls(recordings, resolution, piled, _originals(problem))

    @classmethod
    def as_given(cls, problem: Problem) -> "Description":
        """For a model whose own distribution is of the values as they were recorded, such as counts."""
        n, v = problem.y.shape
        return cls((Recording(),) * v, np.zeros((n, v)), np.zeros(n, dtype=np.bool_), np.arange(n))

    @property
    def is_copy(self) -> Array:
        return self.original != np.arange(len(self.original))

    @property
    def untested(self) -> Array:
        """A mask (n,) of the piles and the copies."""
        return self.piled | self.is_copy


def _without_round_off(y: Array) -> Array:
    """Values that differ only by the computer's rounding, as quotients do, are made equal."""
    ordered = np.sort(y)
    distinct = ordered[np.append(True, np.diff(ordered) > 8 * np.spacing(np.abs(ordered[1:])))]
    return np.where(np.isnan(y), np.nan, distinct[np.searchsorted(distinct, y, "right") - 1])


def _are_one_value_and_errors(values: Array, counts: Array) -> bool:
    """As with a fixed price: the other units are too few for a distribution, and are no code for "yes"."""
    others = counts.sum() - counts.max()
    if len(values) == 2:
        is_coded = np.ptp(values) == 1 or values.sum() == 0
        return bool(others <= SETTINGS.large_share * counts.sum() and not is_coded)
    is_on_a_scale = (values == np.round(values)).all() and np.diff(values).min() == 1
    return bool(
        0 < others < min(SETTINGS.units_per_term, SETTINGS.large_share * counts.sum()) and not is_on_a_scale
    )


def _rounding_unit(values: Array, counts: Array) -> float:
    """The commonest gap, if the values lie on its lattice.

    Each gap counts for the units on its thinner side, so that stray values hardly count.
    """
    gaps = np.diff(values)
    weights = np.minimum(counts[:-1], counts[1:])
    kind = np.unique(np.round(np.log(gaps), 3), return_inverse=True)[1]
    unit = float(np.median(gaps[kind == np.bincount(kind, weights).argmax()]))
    with np.errstate(over="ignore", invalid="ignore"):
        on_lattice = (gaps > unit / 2) & (np.abs(gaps / unit - np.round(gaps / unit)) < 0.02)
    return unit if weights @ on_lattice >= SETTINGS.lattice_share * weights.sum() else 0.0


def _is_pile(values: Array, counts: Array) -> bool:
    """Whether the first value is the limit of the others, and holds far more units or lies past a gap.

    A gap is left where all that is too small to be measured is recorded as one value.
    """
    n = counts.sum()
    height = counts[0]
    gaps = np.abs(np.diff(values[:5]))
    past_a_gap = gaps[0] > SETTINGS.pile_gap * gaps[1:].max() and counts[1] >= SETTINGS.pile_units
    stands_out = past_a_gap or height >= SETTINGS.pile_height * counts[1:4].max()
    if not stands_out or height < max(SETTINGS.pile_units, SETTINGS.pile_share * n):
        return False
    others = np.repeat(values[1:], counts[1:])
    reach = abs(others[3 * len(others) // 4] - others[0])
    adjoins = gaps[0] <= max(reach, 1.01 * gaps[1])
    return bool(adjoins or (values[0] == 0 and height >= SETTINGS.distant_zeros_share * n))


def _originals(problem: Problem) -> Array:
    """The first row that equals each row, if the copies are too many to be ties from rounding.

    They are if the distinct rows all occur a multiple of some number of times, or if whole rows are tied
    about as often as two of their columns are each alone.
    """
    n = len(problem.y)
    own_rows = np.arange(n)
    if len(np.unique(problem.y[:, 0])) > SETTINGS.repeated_share * n:
        return own_rows
    table = np.column_stack([problem.y, problem.X, *problem.columns.values()]) + 0.0
    rows = np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel()
    _, first, which, counts = np.unique(rows, return_index=True, return_inverse=True, return_counts=True)
    if not SETTINGS.units_per_term + table.shape[1] <= len(first) <= SETTINGS.repeated_share * n:
        return own_rows
    distinct_values = np.array([len(np.unique(column)) for column in table[first].T])
    tell_rows_apart = distinct_values >= 0.9 * len(first)
    repeated = np.gcd.reduce(counts) > 1 or (tell_rows_apart[0] and tell_rows_apart.sum() > 1)
    return first[which] if repeated else own_rows
