"""Rejection rates: each replicate of one study is tested against another, as `pvalue` tests the data."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.monitor import add_monitors
from fstensor.dataset.outputs import maker_of
from fstensor.dataset.schema import State, labelled
from fstensor.dataset.simulation import drawn_at, origins
from fstensor.errors import InputError, listed, warn
from fstensor.inference.curves import curves, only
from fstensor.inference.ranks import Depths, continuous_ranks, ranks_among, sides_of
from fstensor.inference.samples import Samples, samples_by_lam
from fstensor.inference.significance import warn_unless_null

_LONG_NAMES = {
    "pointwise": "Share rejected at each step",
    "pointwise_se": "Monte Carlo standard error of the share at each step",
    "overall": "Share rejected by the test of the whole curve",
    "overall_se": "Monte Carlo standard error of the overall share",
}
# The null's critical value is itself an estimate. These many of its errors, either way, show what it adds.
_SHIFTS = np.array([0.0, -1.5, 1.5])
_SHARED = ("model", "family", "n_responses")


def rejection_rate(ds: xr.Dataset, wanted: Any, null: xr.Dataset, level: float = 0.05) -> xr.Dataset:
    state, name, found = curves(ds, wanted)
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
    if not state.values("simulated").any():
        raise InputError("A rejection rate needs simulated replicates. Call ds.fs.simulate(1000, ...) first.")
    null_state, reference = _matching(state, wanted, name, found, null)
    sides = sides_of(found, name)
    found, reference = only(found, state.values("simulated")), only(reference, null_state.values("simulated"))
    _caution(null_state, reference.shape[-1], len(sides), level)
    with (
        closing(samples_by_lam(found, f"Power of {name}")) as own,
        closing(samples_by_lam(reference, f"Null of {name}")) as others,
    ):
        rates = [
            _rates(*pair, _twins(state, null_state, h), sides, level)
            for h, pair in enumerate(zip(own, others, strict=True))
        ]
    results = {}
    for key, values in zip(_LONG_NAMES, zip(*rates, strict=True), strict=True):
        dims = found.dims[: 1 if key.startswith("overall") else -1]
        array = np.reshape(values, found.shape[: len(dims)])
        results[key] = labelled(state, xr.Variable(dims, array, {"long_name": _LONG_NAMES[key]}), key)
    counts = {"replicates": found.shape[-1], "null_replicates": reference.shape[-1]}
    return xr.Dataset(results, attrs={"variable": name, **counts, "level": float(level)})


def _matching(
    state: State, wanted: Any, name: str, found: xr.Variable, null: Any
) -> tuple[State, xr.Variable]:
    """The null's values of the same statistic, at the study's λ, steps and other labels."""
    if not isinstance(null, xr.Dataset) or not State(null).values("simulated").any():
        raise InputError("null must be a study with simulated replicates, such as ds.fs.simulate(1000).")
    other = State(null)
    for what, ours, theirs in (
        ("numbers of units", state.n, other.n),
        *((f"values of {key!r}", state.ds.attrs.get(key), other.ds.attrs.get(key)) for key in _SHARED),
    ):
        if ours != theirs:
            raise InputError(f"The study and its null have different {what}: {ours!r} and {theirs!r}.")
    if "X" in state.ds and "X" in null and not _same_design(state.values("X"), other.values("X")):
        warn("The study and its null have different designs, so the test need not have the stated level.")

    where = {"lam": [_position(state, other, h) for h in state.find_lam()]}
    where["m"] = pd.Index(other.values("m")).get_indexer(state.values("m")).tolist()
    if lacking := [m for m, at in zip(state.values("m"), where["m"], strict=True) if at < 0]:
        raise InputError(f"The null has no step m = {listed(lacking)}. Select the same steps in both.")
    null = null.isel({dim: at for dim, at in where.items() if dim in null.dims and at != _all(null, dim)})
    if name not in null and "monitor" in found.attrs and name in state.ds:
        monitor, options = maker_of(state.ds.variables[name])
        null = add_monitors(null, [monitor], options)
    other, _, reference = curves(null, name if name in null and isinstance(wanted, str) else wanted)
    given = [one.attrs.get("monitor_options") for one in (found, reference)]
    if None not in given and given[0] != given[1]:
        raise InputError(f"{name!r} has the options {given[0]} in the study, but {given[1]} in the null.")
    own = [str(dim) for dim in found.dims[2:-1]]
    if found.dims != reference.dims or not all(state.ds.indexes[d].equals(null.indexes[d]) for d in own):
        raise InputError(f"{name!r} has other dimensions or labels in the null. Select the same in both.")
    return other, reference


def _same_design(X: Array, other: Array) -> bool:
    return X.shape == other.shape and np.allclose(X, other)


def _all(ds: xr.Dataset, dim: str) -> list[int]:
    return list(range(ds.sizes[dim]))


def _position(state: State, null: State, hypothesis: int) -> int:
    label = state.values("lam").tolist()[hypothesis]
    same = (null.power == state.power[hypothesis]).all(axis=1)
    if state.varied and null.varied:
        same &= np.array(null.varied) == state.varied[hypothesis]
    if not same.any():
        raise InputError(
            f"The null has no λ = {label!r}. Add it with null.fs.extend(lam=...), or select the others."
        )
    if (null.search_power[same.argmax()] != state.search_power[hypothesis]).any():
        raise InputError(f"At λ = {label!r} the study and its null order the units by different search_lam.")
    return int(same.argmax())


def _caution(null: State, count: int, sides: int, level: float) -> None:
    if count < (needed := math.ceil(sides / level - 1e-9) - 1):
        warn(f"The null has {count:,} replicates, and a test at {level:g} needs at least {needed:,}.")
    if level > 0.5:
        warn(f"level is the size of the test, such as 0.05. At {level:g}, most null samples are rejected.")
    warn_unless_null(null, "The usual call is study.fs.rejection_rate(name, null).")


def _twins(state: State, null: State, hypothesis: int) -> Array:
    """For each replicate, the one of the null that used the same random numbers, or −1."""
    ours, theirs = ([one[s.values("simulated")] for one in origins(s)] for s in (state, null))
    twins = np.full(len(ours[0]), -1)
    if (drawn_at(state)[hypothesis] == drawn_at(null)[hypothesis]).all():
        for seed in np.intersect1d(ours[0], theirs[0]):
            rows, places = ours[0] == seed, np.flatnonzero(theirs[0] == seed)
            numbers, first = np.unique(theirs[1][places], return_index=True)
            twins[rows] = np.append(places[first], -1)[pd.Index(numbers).get_indexer(ours[1][rows])]
    return twins


def _rates(
    own: Samples, null: Samples, twins: Array, sides: tuple[int, ...], level: float
) -> tuple[Array, Array, float, float]:
    """A replicate is not judged against its twin, which would hide it just when it is extreme."""
    pointwise = np.full((2, own.cells), np.nan)
    depths, null_depths = Depths(own.replicates), Depths(null.replicates)
    tested = np.zeros(own.replicates, dtype=np.bool_)
    for cell, (values, others) in enumerate(zip(_rows(own), _rows(null), strict=True)):
        defined = ~np.isnan(values)
        if not defined.any() or np.count_nonzero(~np.isnan(others)) < 2:
            continue
        rank, count = ranks_among(values, others, np.where(twins < 0, np.nan, others[twins]), sides)
        p = len(sides) * np.ceil(rank) / count
        pointwise[:, cell] = _share(p[defined], level, _error(level, int(count.max())))
        depths.add(rank)
        null_depths.add(continuous_ranks(others, sides)[0])
        tested |= defined
    if not tested.any():
        return pointwise[0], pointwise[1], np.nan, np.nan
    depth, null_depth = depths.over(own.cells), null_depths.over(own.cells)
    as_extreme = np.searchsorted(np.sort(null_depth), depth, side="right")
    as_extreme -= (twins >= 0) & (null_depth[twins] <= depth)
    p = (1 + as_extreme) / (null.replicates + (twins < 0))
    return pointwise[0], pointwise[1], *_share(p[tested], level, _error(level, null.replicates))


def _rows(samples: Samples) -> Iterator[Array]:
    return (row for _, rows in samples for row in rows)


def _error(level: float, count: int) -> float:
    return math.sqrt(level * (1 - level) / count)


def _share(p: Array, level: float, level_error: float) -> tuple[float, float]:
    """The share of p-values within the level, and its error from both studies."""
    share, low, high = ((p <= one + 1e-12).mean() for one in level + level_error * _SHIFTS)
    inner = (share * len(p) + 1) / (len(p) + 2)  # a share of 0 or 1 is not certain either
    return share, math.hypot(_error(inner, len(p)), (high - low) / np.ptp(_SHIFTS))
