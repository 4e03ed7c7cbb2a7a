"""Rejection rates: each replicate of one study is tested against another, as `pvalue` tests the data."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.monitor import add_monitors
from fstensor.dataset.provenance import maker_of
from fstensor.dataset.replicates import Replicates, true_power
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed, warn
from fstensor.inference.curves import Samples, curves, samples_by_lam, select_replicates
from fstensor.inference.envelopes import replicates_needed
from fstensor.inference.significance import (
    AreaRanks,
    continuous_ranks,
    labelled_tests,
    ranks_among,
    sides_of,
    warn_unless_null,
)

_SHARE = "From 0 to 1, among the study's replicates for which the statistic is defined."
_ERROR = "From the sizes of the study and of the null together."
_RESULTS = {
    "pointwise": ("Share rejected at each step", _SHARE),
    "pointwise_se": ("Monte Carlo standard error of the share at each step", _ERROR),
    "overall": ("Share rejected by the test of the whole curve", _SHARE),
    "overall_se": ("Monte Carlo standard error of the overall share", _ERROR),
}
# The null's critical value is itself an estimate. These many of its errors, either way, show what it adds.
_SHIFTS = np.array([0.0, -1.5, 1.5])
_SHARED_ATTRS = ("model", "family", "n_responses")


def rejection_rate(ds: xr.Dataset, wanted: Any, null: xr.Dataset, level: float = 0.05) -> xr.Dataset:
    """The share of the study's replicates that a test of size `level` against `null` rejects."""
    state, name, variable = curves(ds, wanted)
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
    if not state.values("simulated").any():
        raise InputError("A rejection rate needs simulated replicates. Call ds.fs.simulate(1000, ...) first.")
    null_state, reference = _null_curves(state, wanted, name, variable, _aligned_null(state, null))
    sides = sides_of(variable, name)
    variable = select_replicates(variable, state.values("simulated"))
    reference = select_replicates(reference, null_state.values("simulated"))
    _warn_of_poor_null(null_state, reference.shape[-1], len(sides), level)
    with (
        closing(samples_by_lam(variable, f"Power of {name}")) as study_samples,
        closing(samples_by_lam(reference, f"Null of {name}")) as null_samples,
    ):
        rates = [
            _rates(*samples, _same_draws(state, null_state, hypothesis), sides, level)
            for hypothesis, samples in enumerate(zip(study_samples, null_samples, strict=True))
        ]
    counts = {"replicates": variable.shape[-1], "null_replicates": reference.shape[-1]}
    attrs = {"variable": name, **counts, "level": float(level)}
    return xr.Dataset(labelled_tests(state, variable, rates, _RESULTS), attrs=attrs)


def _aligned_null(state: State, null: Any) -> xr.Dataset:
    """The null at the study's hypotheses and steps. Raises unless it is a null for that study."""
    if not isinstance(null, xr.Dataset) or not State(null).values("simulated").any():
        raise InputError("null must be a study with simulated replicates, such as ds.fs.simulate(1000).")
    null_state = State(null)
    pairs: dict[str, tuple[Any, Any]] = {"numbers of units": (state.n, null_state.n)}
    for key in _SHARED_ATTRS:
        pairs[f"values of {key!r}"] = state.ds.attrs.get(key), null_state.ds.attrs.get(key)
    for what, (ours, theirs) in pairs.items():
        if ours != theirs:
            raise InputError(f"The study and its null have different {what}: {ours!r} and {theirs!r}.")
    if "X" in state.ds and "X" in null and not _same_design(state.values("X"), null_state.values("X")):
        warn("The study and its null have different designs, so the test need not have the stated level.")

    hypotheses = [_position_in(null_state, hypothesis) for hypothesis in state.hypotheses]
    steps = pd.Index(null_state.values("m")).get_indexer(state.values("m"))
    if (steps < 0).any():
        lacking = listed(state.values("m")[steps < 0])
        raise InputError(f"The null has no step m = {lacking}. Select the same steps in both.")
    for dim, positions in (("lam", hypotheses), ("m", steps.tolist())):
        if dim in null.dims and positions != list(range(null.sizes[dim])):
            null = null.isel({dim: positions})
    return null


def _same_design(X: Array, other: Array) -> bool:
    return X.shape == other.shape and np.allclose(X, other)


def _position_in(null: State, hypothesis: Hypothesis) -> int:
    for position, other in enumerate(null.hypotheses):
        varies_another = hypothesis.varied and other.varied and hypothesis.varied != other.varied
        if varies_another or not hypothesis.tests_same(other):
            continue
        if not np.array_equal(other.search_power, hypothesis.search_power):
            raise InputError(
                f"At λ = {hypothesis.label!r} the study and its null order the units by different search_lam."
            )
        return position
    raise InputError(
        f"The null has no λ = {hypothesis.label!r}. "
        "Add it with null.fs.extend(lam=...), or select the others."
    )


def _null_curves(
    state: State, wanted: Any, name: str, variable: xr.Variable, null: xr.Dataset
) -> tuple[State, xr.Variable]:
    """The null's values of the study's statistic. The study's monitor is added to it if need be."""
    if name not in null and "monitor" in variable.attrs and name in state.ds:
        monitor, options = maker_of(state.ds.variables[name])
        null = add_monitors(null, [monitor], options)
    null_state, _, reference = curves(null, name if name in null and isinstance(wanted, str) else wanted)
    ours = variable.attrs.get("monitor_options")
    theirs = reference.attrs.get("monitor_options")
    if ours is not None and theirs is not None and ours != theirs:
        raise InputError(f"{name!r} has the options {ours} in the study, but {theirs} in the null.")
    same_labels = (state.ds.indexes[dim].equals(null.indexes[dim]) for dim in variable.dims[2:-1])
    if variable.dims != reference.dims or not all(same_labels):
        raise InputError(f"{name!r} has other dimensions or labels in the null. Select the same in both.")
    return null_state, reference


def _warn_of_poor_null(null: State, count: int, n_sides: int, level: float) -> None:
    needed = replicates_needed(level / n_sides)
    if count < needed:
        warn(f"The null has {count:,} replicates, and a test at {level:g} needs at least {needed:,}.")
    if level > 0.5:
        warn(f"level is the size of the test, such as 0.05. At {level:g}, most null samples are rejected.")
    warn_unless_null(null, "The usual call is study.fs.rejection_rate(name, null).")


def _same_draws(state: State, null: State, hypothesis: int) -> Array:
    """For each simulated replicate, the position of the null's that used the same random numbers, or −1."""
    ours = Replicates.of(state).select(state.values("simulated"))
    theirs = Replicates.of(null).select(null.values("simulated"))
    partners = np.full(len(ours.seeds), -1)
    our_power = true_power(state, state.hypotheses[hypothesis])
    if np.array_equal(our_power, true_power(null, null.hypotheses[hypothesis])):
        for seed in np.intersect1d(ours.seeds, theirs.seeds):
            rows = ours.seeds == seed
            positions = np.flatnonzero(theirs.seeds == seed)
            numbers, first = np.unique(theirs.numbers[positions], return_index=True)
            matches = pd.Index(numbers).get_indexer(ours.numbers[rows])
            partners[rows] = np.where(matches < 0, -1, positions[first][matches])
    return partners


def _rates(
    study: Samples, null: Samples, partners: Array, sides: tuple[int, ...], level: float
) -> tuple[Array, Array, float, float]:
    """The results of `rejection_rate` for one λ.

    A replicate is not judged against its partner from `_same_draws`, which would hide it just when it is
    extreme.
    """
    pointwise, pointwise_se = np.full((2, study.cells), np.nan)
    areas = AreaRanks(study.replicates)
    null_areas = AreaRanks(null.replicates)
    tested = np.zeros(study.replicates, dtype=np.bool_)
    has_partner = partners >= 0
    for cell, (values, others) in enumerate(zip(_rows(study), _rows(null), strict=True)):
        defined = ~np.isnan(values)
        if not defined.any() or np.count_nonzero(~np.isnan(others)) < 2:
            continue
        rank, count = ranks_among(values, others, np.where(has_partner, others[partners], np.nan), sides)
        p = len(sides) * np.ceil(rank) / count
        pointwise[cell], pointwise_se[cell] = _share_rejected(p[defined], level, int(count.max()))
        areas.add(rank)
        null_areas.add(continuous_ranks(others, sides)[0])
        tested |= defined
    if not tested.any():
        return pointwise, pointwise_se, np.nan, np.nan
    depth = areas.depths(study.cells)
    null_depth = null_areas.depths(study.cells)
    as_extreme = np.searchsorted(np.sort(null_depth), depth, side="right")
    as_extreme[has_partner & (null_depth[partners] <= depth)] -= 1
    p = (1 + as_extreme) / np.where(has_partner, null.replicates, null.replicates + 1)
    return pointwise, pointwise_se, *_share_rejected(p[tested], level, null.replicates)


def _rows(samples: Samples) -> Iterator[Array]:
    return (row for _, rows in samples for row in rows)


def _binomial_error(share: float, count: int) -> float:
    return math.sqrt(share * (1 - share) / count)


def _share_rejected(p: Array, level: float, null_count: int) -> tuple[float, float]:
    """The share of p-values within the level, and its Monte Carlo error from the study and the null."""
    cuts = level + _binomial_error(level, null_count) * _SHIFTS
    share, low, high = ((p <= cut + 1e-12).mean() for cut in cuts)
    shrunk = (share * len(p) + 1) / (len(p) + 2)  # a share of 0 or 1 is not certain either
    return share, math.hypot(_binomial_error(shrunk, len(p)), (high - low) / np.ptp(_SHIFTS))
