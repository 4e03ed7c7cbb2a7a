"""Pointwise envelopes: simulated, or in closed form."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from fstensor.analysis.curves import curves, labelled, settled_step
from fstensor.analysis.samples import samples_by_lam
from fstensor.engine.compiling import Array
from fstensor.engine.stepping.order_statistics import BoundaryLaw
from fstensor.errors import InputError, warn
from fstensor.tensor.cautions import warn_of_normal_bands
from fstensor.tensor.schema import State
from fstensor.tensor.simulate import null_model

QUANTILES = (0.005, 0.025, 0.05, 0.5, 0.95, 0.975, 0.995)


def envelope(ds: xr.Dataset, wanted: Any, q: float | Sequence[float] = QUANTILES) -> xr.DataArray:
    state, name, found = curves(ds, wanted)
    levels = _levels(q)
    simulated = state.values("simulated")
    attrs = {"long_name": found.attrs.get("long_name", name), "replicates": int(simulated.sum())}
    if simulated.any():
        values = _simulated(state, name, found, simulated, levels)
    else:
        by_step = closed_form(state, name, found.attrs, levels)
        values = np.broadcast_to(
            by_step[:, *[None] * (found.ndim - 3)], (*found.shape[:-1], len(levels))
        ).copy()
        if found.attrs["reference"] == "normal" and _can_fit_null(state):
            warn_of_normal_bands(state, {h: null_model(state, h, state.n) for h in state.find_lam()})
    return labelled(state, xr.Variable((*found.dims[:-1], "quantile"), values, attrs), name, quantile=levels)


def _can_fit_null(state: State) -> bool:
    drawn_after_power = state.model.can("null") and state.model.can("power")
    return drawn_after_power and "events" in state.ds and 0 in state.values("replicate")


def closed_form(state: State, name: str, attrs: Any, levels: Array) -> Array:
    """Quantiles (m, level) of the reference distribution that a variable's attributes declare."""
    m, reference = state.values("m")[:, None], attrs.get("reference")
    if reference == "normal":
        return np.tile(special.ndtri(levels), (len(m), 1))
    if reference == "chi2":
        return np.tile(special.chdtri(attrs["df"], 1 - levels), (len(m), 1))
    if reference == "boundary":
        return BoundaryLaw(state.ds.attrs["n_terms"], state.ds.attrs["n_responses"]).quantile(
            levels, m, state.n
        )
    raise InputError(
        f"{name!r} has no closed-form null distribution, and the Dataset has no simulated replicates. "
        "Call ds.fs.simulate(1000) first."
    )


def _levels(q: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=np.float64))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim != 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"q takes probabilities between 0 and 1, such as 0.975, not {q!r}.")
    return levels


def _simulated(state: State, name: str, found: xr.Variable, simulated: Array, levels: Array) -> Array:
    first = int(np.argmax(simulated))
    found = found[..., first:] if simulated[first:].all() else found[..., np.flatnonzero(simulated)]
    cells = math.prod(found.shape[1:-1])
    quantiles, defined = np.empty((found.shape[0], cells, len(levels))), np.empty((found.shape[0], cells))
    for hypothesis, samples in enumerate(samples_by_lam(found, f"Envelope of {name}")):
        for run, values in samples:
            values.sort(axis=1)  # NaN goes last
            count = defined[hypothesis, run] = samples.replicates - np.isnan(values).sum(axis=1)
            position = np.maximum(count - 1, 0)[:, None] * levels
            below, above = (
                np.take_along_axis(values, end(position).astype(int), 1) for end in (np.floor, np.ceil)
            )
            with np.errstate(invalid="ignore"):
                between = below + (above - below) * (position % 1)
            quantiles[hypothesis, run] = np.where(below == above, below, between)
    share = defined.reshape(*found.shape[:2], math.prod(found.shape[2:-1])) / found.shape[-1]
    patchy = ((share > 0) & (share < 0.95)).any(axis=(0, 2)) & (state.values("m") >= settled_step(state))
    if patchy.any() and "group" not in found.dims:  # groups are complete at different steps
        warn(
            f"At {patchy.sum()} steps, up to m = {state.values('m')[patchy].max()}, {name!r} is undefined "
            "or did not converge in more than 5% of the replicates. The envelope there describes the rest."
        )
    return quantiles.reshape(*found.shape[:-1], len(levels))
