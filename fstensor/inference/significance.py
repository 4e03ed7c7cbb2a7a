"""Monte Carlo p-values, step by step and for the whole curve.

The whole curve is judged by a global rank envelope test. The observed curve is ranked exactly like the
simulated ones, so the test holds its size.
"""

from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.schema import State, labelled
from fstensor.dataset.simulation import drawn_at
from fstensor.errors import InputError, listed, warn
from fstensor.inference.curves import curves
from fstensor.inference.ranks import Depths, continuous_ranks, sides_of
from fstensor.inference.samples import Samples, samples_by_lam

_LONG_NAMES = {
    "pointwise": "p-value at each step",
    "overall": "p-value of the whole curve",
    "lower": "Lower edge of the simultaneous band",
    "upper": "Upper edge of the simultaneous band",
}


def pvalue(ds: xr.Dataset, wanted: Any, level: float = 0.95) -> xr.Dataset:
    state, name, found = curves(ds, wanted)
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    simulated = np.flatnonzero(state.values("simulated"))
    if not simulated.size:
        raise InputError("p-values need simulated replicates. Call ds.fs.simulate(1000) first.")
    warn_unless_null(state, "A p-value needs replicates without it.")
    order = np.append(state.find_replicate(), simulated)
    if not np.array_equal(order, np.arange(found.shape[-1])):
        found = found[..., order]
    sides = sides_of(found, name)
    tests = [_test(samples, sides, level) for samples in samples_by_lam(found, f"Ranks of {name}")]
    results = {}
    for key, values in zip(_LONG_NAMES, zip(*tests, strict=True), strict=True):
        dims = found.dims[: 1 if key == "overall" else -1]
        array = np.reshape(values, found.shape[: len(dims)])
        results[key] = labelled(state, xr.Variable(dims, array, {"long_name": _LONG_NAMES[key]}), key)
    return xr.Dataset(results, attrs={"variable": name, "replicates": len(simulated), "level": level})


def warn_unless_null(state: State, advice: str) -> None:
    if (
        "simulation_true_lam" in state.ds.attrs
        and (false := (drawn_at(state) != state.power).any(axis=1)).any()
    ):
        labels = listed(state.values("lam")[false])
        warn(f"These replicates were drawn under true_lam, so they are no null for λ = {labels}. {advice}")


def _test(samples: Samples, sides: tuple[int, ...], level: float) -> tuple[Array, float, Array, Array]:
    """Replicate 0 is the observed curve."""
    pointwise, lower, upper = np.full((3, samples.cells), np.nan)
    depths = Depths(samples.replicates)
    for run, rows in samples:
        for cell, values in enumerate(rows, start=run.start):
            if np.isnan(values[0]) or np.isnan(values[1:]).all():
                continue
            rank, count = continuous_ranks(values, sides)
            pointwise[cell] = min(1.0, len(sides) * np.ceil(rank[0]) / count)
            depths.add(rank)
    if np.isnan(pointwise).all():
        return pointwise, np.nan, lower, upper
    depth = depths.over(samples.cells)
    as_extreme = np.searchsorted(np.sort(depth), depth, side="right")
    ordinary = as_extreme > (1 - level) * samples.replicates + 1e-9
    for run, rows in samples:
        lower[run] = np.fmin.reduce(rows, axis=1, where=ordinary, initial=np.nan) if 1 in sides else -np.inf
        upper[run] = np.fmax.reduce(rows, axis=1, where=ordinary, initial=np.nan) if -1 in sides else np.inf
    lower[np.isnan(pointwise)] = upper[np.isnan(pointwise)] = np.nan
    return pointwise, as_extreme[0] / samples.replicates, lower, upper
