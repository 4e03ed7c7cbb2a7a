"""Pointwise envelopes: simulated, or in closed form."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from fstensor._jit import Array
from fstensor.dataset.schema import State, labelled
from fstensor.dataset.simulate import band_variables, normal_band_cautions, null_model
from fstensor.errors import InputError, listed, warn
from fstensor.forward.order_statistics import BoundaryDistribution
from fstensor.inference.curves import curves, samples_by_lam, select_replicates, settled_step, stored_bands

QUANTILES = (0.005, 0.025, 0.05, 0.5, 0.95, 0.975, 0.995)
_ERROR_ATTRS = {
    "long_name": "Monte Carlo standard error",
    "comment": "Of the quantile, on its scale. Infinite where no replicate is expected beyond it.",
}
# Longer rows of replicates are not sorted whole.
_LONGEST_SORTED = 2**14
# The top 16 bits of a float name its bin. This lists the bins from the most negative to the most positive.
_BINS = np.append(np.arange(2**16 - 1, 2**15 - 1, -1), np.arange(2**15))


def envelope(
    ds: xr.Dataset, wanted: Any, q: float | Sequence[float] = QUANTILES, se: bool = False
) -> xr.DataArray:
    """Quantiles (lam, m, ..., quantile) of the replicates, or else of the reference distribution."""
    state, name, variable = curves(ds, wanted)
    levels = checked_levels(q)
    simulated = state.values("simulated")
    count = replicate_count(state, name)
    source = "the simulated replicates" if count else "the reference distribution"
    attrs = {
        "long_name": variable.attrs.get("long_name", name),
        "comment": f"Quantiles of {source} at each step, on the scale of the statistic.",
        "replicates": count,
    }
    if simulated.any():
        values, errors = _simulated_quantiles(state, name, variable, simulated, levels)
    elif count:
        values, errors = _stored_quantiles(stored_bands(state, name), variable, levels)
    else:
        by_step = closed_form(state, name, variable.attrs, levels)
        further_axes = tuple(range(1, variable.ndim - 2))
        values = np.broadcast_to(
            np.expand_dims(by_step, further_axes), (*variable.shape[:-1], len(levels))
        ).copy()
        errors = np.where(np.isnan(values), np.nan, 0.0)
        if variable.attrs["reference"] == "normal" and _can_fit_null(state):
            nulls = {h: null_model(state, h, state.n) for h in state.find_lam()}
            for caution in normal_band_cautions(state, nulls):
                warn(caution)
        if band_variables(state.ds):
            warn(f"These bands hold no envelope of {name!r} as it is now, so this is the closed form.")
    if count:
        _warn_if_too_few(count, levels)
    dims = (*variable.dims[:-1], "quantile")
    band = labelled(state, xr.Variable(dims, values, attrs), name, quantile=levels)
    if se:
        band.coords["se"] = band.dims, errors.reshape(band.shape), _ERROR_ATTRS
    return band


def replicate_count(state: State, name: str | None = None) -> int:
    """How many simulated replicates the Dataset has, or its bands of this variable, or of any, summarise."""
    if count := int(state.values("simulated").sum()):
        return count
    if name is None or name not in state.ds.variables:
        bands = [state.ds[key] for key in band_variables(state.ds) if name is None]
    else:
        bands = list(stored_bands(state, name).values())
    return int(bands[0].attrs["replicates"]) if bands else 0


def replicates_needed(tail: float) -> int:
    """The fewest replicates whose extreme is passed by another draw with no more than this probability."""
    return math.ceil(1 / tail - 1e-6) - 1


def _warn_if_too_few(count: int, levels: Array) -> None:
    """Levels of 0 and 1 ask for the extremes themselves."""
    tails = np.minimum(levels, 1 - levels)
    needed = np.array([replicates_needed(tail) if tail else 0 for tail in tails])
    if needed.max() > count:
        beyond = listed(f"{level:g}" for level in np.sort(levels[needed > count]))
        warn(
            f"{count:,} replicates cannot support the envelope at {beyond}, which needs at least "
            f"{needed.max():,}. It is too narrow there: even their extremes leave out {1 / (count + 1):.2%} "
            "on each side."
        )


def _stored_quantiles(
    bands: dict[str, xr.DataArray], variable: xr.Variable, levels: Array
) -> tuple[Array, Array]:
    """Like `_simulated_quantiles`, from what `ds.fs.bands` has kept."""
    if not bands.keys() >= {"envelope", "envelope_se"}:
        raise InputError("The envelope or its standard error has been dropped from these bands.")
    held = np.atleast_1d(bands["envelope"]["quantile"].values)
    matches = np.isclose(levels[:, None], held, rtol=0, atol=1e-9)
    if not matches.any(axis=1).all():
        lacking = listed(f"{level:g}" for level in levels[~matches.any(axis=1)])
        raise InputError(
            f"These bands hold the quantiles {listed((f'{level:g}' for level in held), 20)}, and not "
            f"{lacking}. Ask the study for them, with study.fs.bands(q=...)."
        )
    dims = (*variable.dims[:-1], "quantile")
    values, errors = (bands[part].variable.set_dims(dims).values for part in ("envelope", "envelope_se"))
    return values[..., matches.argmax(axis=1)], errors[..., matches.argmax(axis=1)]


def _can_fit_null(state: State) -> bool:
    drawn_after_power = state.model.can("null") and state.model.can("power")
    return drawn_after_power and "events" in state.ds and 0 in state.values("replicate")


def closed_form(state: State, name: str, attrs: Any, levels: Array) -> Array:
    """Quantiles (m, level) of the reference distribution that a variable's attributes declare."""
    m = state.values("m")[:, None]
    reference = attrs.get("reference")
    if reference == "normal":
        return np.tile(special.ndtri(levels), (len(m), 1))
    if reference == "t":
        return special.stdtrit(m - int(state.ds.attrs["n_terms"]), levels)
    if reference == "chi2":
        return np.tile(special.chdtri(attrs["df"], 1 - levels), (len(m), 1))
    if reference == "boundary":
        distribution = BoundaryDistribution(state.ds.attrs["n_terms"], state.ds.attrs["n_responses"])
        return distribution.quantile(levels, m, state.n)
    raise InputError(
        f"{name!r} has no closed-form null distribution, and the Dataset has no simulated replicates. "
        "Call ds.fs.simulate(1000) first."
    )


def checked_levels(q: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=np.float64))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim != 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"q takes probabilities between 0 and 1, such as 0.975, not {q!r}.")
    return levels


def _simulated_quantiles(
    state: State, name: str, variable: xr.Variable, simulated: Array, levels: Array
) -> tuple[Array, Array]:
    """The quantiles and their standard errors, each (lam, m, ..., level)."""
    variable = select_replicates(variable, simulated)
    cells = math.prod(variable.shape[1:-1])
    quantiles, errors = np.empty((2, variable.shape[0], cells, len(levels)))
    defined = np.empty((variable.shape[0], cells))
    for hypothesis, samples in enumerate(samples_by_lam(variable, f"Envelope of {name}")):
        for run, values in samples:
            summary = quantiles_and_errors(values, levels)
            quantiles[hypothesis, run], errors[hypothesis, run], defined[hypothesis, run] = summary
    share = defined.reshape(*variable.shape[:2], math.prod(variable.shape[2:-1])) / variable.shape[-1]
    patchy = ((share > 0) & (share < 0.95)).any(axis=(0, 2)) & (state.values("m") >= settled_step(state))
    if patchy.any() and "group" not in variable.dims:  # groups are complete at different steps
        warn(
            f"At {patchy.sum()} steps, up to m = {state.values('m')[patchy].max()}, {name!r} is undefined "
            "or did not converge in more than 5% of the replicates. The envelope there describes the rest."
        )
    shape = (*variable.shape[:-1], len(levels))
    return quantiles.reshape(shape), errors.reshape(shape)


def quantiles_and_errors(values: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Exact quantiles (row, level) of values (row, replicate), their errors, and each row's count.

    NaN is left out, and the values within a row may be reordered. A quantile's Monte Carlo error is the
    binomial error of its level, times the slope of the quantiles within two such errors.
    """
    count = values.shape[1] - np.count_nonzero(np.isnan(values), axis=1)[:, None]
    level_error = np.sqrt(levels * (1 - levels) / np.maximum(count, 1))
    low = np.maximum(levels - 2 * level_error, 0)
    high = np.minimum(levels + 2 * level_error, 1)
    position = np.maximum(count - 1, 0) * np.stack(np.broadcast_arrays(levels, low, high))
    ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
    below, above = _order_statistics(values, ranks)
    with np.errstate(all="ignore"):
        quantiles, lower, upper = np.where(below == above, below, below + (above - below) * (position % 1))
        errors = level_error * ((upper - lower) / (high - low))
    # With no replicate beyond it, nothing says how far off a quantile is.
    errors = np.where(count * np.minimum(levels, 1 - levels) < 1 - 1e-9, np.inf, errors)
    return quantiles, np.where(count > 0, errors, np.nan), count[:, 0]


def _order_statistics(values: Array, ranks: Array) -> Array:
    """Each row's values of these ranks (..., row, level), counted from 0, with NaN last."""
    if values.shape[1] <= _LONGEST_SORTED:
        values.sort()
        return values[np.arange(len(values))[:, None], ranks]
    return np.stack([_radix_select(row, ranks[..., i, :]) for i, row in enumerate(values)], axis=-2)


def _radix_select(values: Array, ranks: Array) -> Array:
    """Order statistics of a long vector, by sorting only the bins that hold these ranks.

    Bins widen with the distance from a central value.
    """
    undefined = np.isnan(values)
    if undefined.all():
        return np.full(ranks.shape, np.nan)
    if undefined.any():
        values = values[~undefined]
    sample = np.sort(values[:: 1 + len(values) // 100])
    centre = np.nan_to_num(sample[len(sample) // 2])
    with np.errstate(over="ignore"):
        bins = ((values - centre).view(np.uint64) >> 48).view(np.int64)
    counts = np.bincount(bins, minlength=len(_BINS))
    filled = _BINS[counts[_BINS] > 0]  # in increasing order of their values
    counts = counts[filled]
    holding = np.searchsorted(np.cumsum(counts), ranks, side="right")  # each rank's place among them
    wanted = np.zeros(len(_BINS), np.bool_)
    wanted[filled[holding]] = True
    passed_over = np.cumsum(np.where(wanted[filled], 0, counts))
    return np.sort(values[wanted.take(bins)])[ranks - passed_over[holding]]
