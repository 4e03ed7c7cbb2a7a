"""Monte Carlo p-values, step by step and for the whole curve.

The whole curve is judged by a global rank envelope test. The observed curve is ranked exactly like the
simulated ones, so the test holds its size.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.provenance import tail_of
from fstensor.dataset.replicates import true_power
from fstensor.dataset.schema import State, labelled
from fstensor.errors import InputError, choice, listed, warn
from fstensor.inference.curves import Samples, curves, samples_by_lam, stored_bands
from fstensor.inference.envelopes import replicates_needed

_SIDES = {"upper": (-1,), "lower": (1,), "both": (-1, 1)}
_BAND = (
    "On the scale of the statistic. The curve leaves the band if its overall p-value is at most 1 − level."
)
# name: (long name, comment)
_RESULTS = {
    "pointwise": ("p-value at each step", "The share of all the curves that are as extreme as the observed."),
    "overall": ("p-value of the whole curve", "Of the global rank envelope test, over all the steps."),
    "lower": ("Lower edge of the simultaneous band", _BAND),
    "upper": ("Upper edge of the simultaneous band", _BAND),
}


def pvalue(ds: xr.Dataset, wanted: Any, level: float = 0.95) -> xr.Dataset:
    """The p-values of the observed curve among the replicates, and the simultaneous band at `level`."""
    state, name, variable = curves(ds, wanted)
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    simulated = np.flatnonzero(state.values("simulated"))
    bands = {} if simulated.size else stored_bands(state, name)
    if not simulated.size and not bands.keys() >= _RESULTS.keys():
        raise InputError(f"p-values of {name!r} need simulated replicates. Call ds.fs.simulate(1000) first.")
    warn_unless_null(state, "A p-value needs replicates without it.")
    count = len(simulated) or int(bands["overall"].attrs["replicates"])
    if count < replicates_needed(1 - level):
        warn(
            f"With {count:,} replicates no p-value is below {1 / (count + 1):.2g}, and the simultaneous band "
            f"is too narrow for level={level:g}, which needs at least {replicates_needed(1 - level):,}."
        )
    attrs = {"variable": name, "replicates": count, "level": level}
    if bands:
        return xr.Dataset(_stored_tests(state, variable, bands, level), attrs=attrs)
    order = np.append(state.find_replicate(), simulated)
    if not np.array_equal(order, np.arange(variable.shape[-1])):
        variable = variable[..., order]
    sides = sides_of(variable, name)
    tests = [
        _rank_envelope_test(samples, sides, level) for samples in samples_by_lam(variable, f"Ranks of {name}")
    ]
    return xr.Dataset(labelled_tests(state, variable, tests, _RESULTS), attrs=attrs)


def _stored_tests(
    state: State, variable: xr.Variable, bands: dict[str, xr.DataArray], level: float
) -> dict[str, xr.DataArray]:
    """The results that `ds.fs.bands` has kept, which hold for the whole curve and one level."""
    tested = bands["overall"].attrs
    if math.prod(variable.shape[1:-1]) != tested["cells"]:
        raise InputError(
            "These bands hold the test of the whole curve, which has been sliced since. To test a part of "
            "it, select that part of the study before study.fs.bands()."
        )
    if level != tested["level"]:
        raise InputError(
            f"These bands hold the test at level={tested['level']:g}. Any other needs the study."
        )
    arrays = [
        bands[part].variable.set_dims(variable.dims[: 1 if part == "overall" else -1]).values
        for part in _RESULTS
    ]
    return labelled_tests(state, variable, list(zip(*arrays, strict=True)), _RESULTS)


def labelled_tests(
    state: State,
    variable: xr.Variable,
    tests: Sequence[tuple[Any, ...]],
    described: Mapping[str, tuple[str, str]],
) -> dict[str, xr.DataArray]:
    """Arrays by name, from a tuple of results for each λ that is in the order of `described`.

    An "overall" result is one number, and any other has a value for each cell of the variable.
    """
    results = {}
    for name, values in zip(described, zip(*tests, strict=True), strict=True):
        dims = variable.dims[:1] if name.startswith("overall") else variable.dims[:-1]
        array = np.reshape(values, variable.shape[: len(dims)])
        long_name, comment = described[name]
        attrs = {"long_name": long_name, "comment": comment}
        results[name] = labelled(state, xr.Variable(dims, array, attrs), name)
    return results


def warn_unless_null(state: State, advice: str) -> None:
    """Warn of the hypotheses whose replicates were drawn under another λ."""
    if "simulation_true_lam" not in state.ds.attrs:
        return
    false = [h.label for h in state.hypotheses if not np.array_equal(true_power(state, h), h.power)]
    if false:
        warn(
            f"These replicates were drawn under true_lam, so they are no null for λ = {listed(false)}. "
            f"{advice}"
        )


def _rank_envelope_test(
    samples: Samples, sides: tuple[int, ...], level: float
) -> tuple[Array, float, Array, Array]:
    """The results of `pvalue` for one λ. The first replicate is the observed curve."""
    pointwise, lower, upper = np.full((3, samples.cells), np.nan)
    areas = AreaRanks(samples.replicates)
    for run, rows in samples:
        for cell, values in enumerate(rows, start=run.start):
            if np.isnan(values[0]) or np.isnan(values[1:]).all():
                continue
            rank, count = continuous_ranks(values, sides)
            pointwise[cell] = min(1.0, len(sides) * np.ceil(rank[0]) / count)
            areas.add(rank)
    if np.isnan(pointwise).all():
        return pointwise, np.nan, lower, upper
    depth = areas.depths(samples.cells)
    as_extreme = np.searchsorted(np.sort(depth), depth, side="right")
    ordinary = as_extreme > (1 - level) * samples.replicates + 1e-9
    for run, rows in samples:
        lower[run] = np.fmin.reduce(rows, axis=1, where=ordinary, initial=np.nan) if 1 in sides else -np.inf
        upper[run] = np.fmax.reduce(rows, axis=1, where=ordinary, initial=np.nan) if -1 in sides else np.inf
    lower[np.isnan(pointwise)] = upper[np.isnan(pointwise)] = np.nan
    return pointwise, as_extreme[0] / samples.replicates, lower, upper


def sides_of(variable: xr.Variable, name: str) -> tuple[int, ...]:
    """The variable's tail as signs: a side of 1 counts small values as extreme, and −1 large ones."""
    return _SIDES[choice(f"The attribute 'tail' of {name!r}", tail_of(variable, name), list(_SIDES))]


class AreaRanks:
    """How extreme each of several curves is, from its ranks among them, which are added a cell at a time.

    A curve is as extreme as its most extreme rank. The area by which it passes that rank breaks ties.
    """

    def __init__(self, n_curves: int) -> None:
        self._least = np.full(n_curves, np.inf)
        self._area = np.zeros(n_curves)

    def add(self, rank: Array) -> None:
        """Take in the `continuous_ranks` (curve,) of one cell."""
        whole = np.ceil(rank)
        self._area[whole < self._least] = 0.0
        np.minimum(self._least, whole, out=self._least)
        self._area += np.maximum(self._least - rank, 0.0)

    def depths(self, n_cells: int) -> Array:
        """(curve,): the smaller, the more extreme."""
        return self._least - self._area / n_cells


def continuous_ranks(values: Array, sides: tuple[int, ...]) -> tuple[Array, int]:
    """Ranks from the extreme end, and how many values are defined. An undefined value is least extreme.

    The j-th value gets a rank in (j − 1, j], lower the farther it stands from the next.
    """
    count = len(values) - int(np.isnan(values).sum())
    order = np.argsort(values)[:count]
    ordered = values[order]
    best = np.full(count, np.inf)
    for side in sides:
        x = side * ordered[::side]
        rank = np.arange(1.0, count + 1)
        rank[1:-1] -= _lead(x[:-2], x[1:-1], x[2:])
        rank[0] = _first_rank(x[0], x[1], x[-1])
        tied = np.flatnonzero(x[1:] == x[:-1])
        rank[tied] = rank[tied + 1] = np.searchsorted(x, x[tied], side="right")
        np.minimum(best, rank[::side], out=best)
    ranks = np.full(len(values), float(len(values)))
    ranks[order] = best
    return ranks, count


def ranks_among(values: Array, others: Array, left_out: Array, sides: tuple[int, ...]) -> tuple[Array, Array]:
    """What `continuous_ranks` gives each of `values` if it alone joins `others`, in place of its `left_out`.

    Each of `left_out` is one of `others`, or NaN for none. At least two of `others` are defined.
    """
    order = np.argsort(values)  # which makes the searches below several times quicker
    ordered = np.sort(others[~np.isnan(others)])
    count = np.where(np.isnan(left_out[order]), len(ordered), len(ordered) - 1)
    best = np.full(len(values), np.inf)
    for side in sides:
        x = side * ordered[::side]
        value = side * values[order]
        gap = np.searchsorted(x, side * left_out[order])  # NaN goes last
        ahead = np.searchsorted(x, value, side="right")
        ahead -= gap < ahead
        places = (np.clip(place, 0, count - 1) for place in (ahead - 1, ahead, count - 1))
        before, after, last = (x[place + (place >= gap)] for place in places)
        rank = np.where(ahead == 0, _first_rank(value, after, last), ahead + 1 - _lead(before, value, after))
        np.minimum(best, np.where((ahead == count) | (before == value), ahead + 1, rank), out=best)
    counts = np.empty(len(values), dtype=np.int64)
    counts[order] = count + 1
    ranks = np.empty(len(values))
    ranks[order] = best
    ranks[np.isnan(values)] = len(others) + 1
    return ranks, counts


def _lead(before: Array, x: Array, after: Array) -> Array:
    """How far x stands ahead of the next value, as a share below 1 of the gap between its neighbours."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.minimum((after - x) / (after - before), 0.999999))


def _first_rank(x: Array, after: Array, last: Array) -> Array:
    """The rank in (0, 1] of the most extreme value, by its lead as a share of the others' range."""
    with np.errstate(all="ignore"):
        return np.maximum(np.nan_to_num(np.exp((x - after) / (last - after))), 1e-300)
