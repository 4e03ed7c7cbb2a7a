"""Pointwise envelopes: simulated, or in closed form."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from fstensor._jit import Array
from fstensor.dataset.cautions import warn_of_normal_bands
from fstensor.dataset.schema import State, labelled
from fstensor.dataset.simulate import null_model
from fstensor.errors import InputError, warn
from fstensor.forward.order_statistics import BoundaryLaw
from fstensor.inference.curves import curves, only, settled_step
from fstensor.inference.quantiles import quantiles_and_errors
from fstensor.inference.samples import samples_by_lam

QUANTILES = (0.005, 0.025, 0.05, 0.5, 0.95, 0.975, 0.995)


def envelope(
    ds: xr.Dataset, wanted: Any, q: float | Sequence[float] = QUANTILES, se: bool = False
) -> xr.DataArray:
    state, name, found = curves(ds, wanted)
    levels = _levels(q)
    simulated = state.values("simulated")
    attrs = {"long_name": found.attrs.get("long_name", name), "replicates": int(simulated.sum())}
    if simulated.any():
        values, errors = _simulated(state, name, found, simulated, levels)
    else:
        by_step = closed_form(state, name, found.attrs, levels)
        values = np.broadcast_to(
            by_step[:, *[None] * (found.ndim - 3)], (*found.shape[:-1], len(levels))
        ).copy()
        errors = np.where(np.isnan(values), np.nan, 0.0)
        if found.attrs["reference"] == "normal" and _can_fit_null(state):
            warn_of_normal_bands(state, {h: null_model(state, h, state.n) for h in state.find_lam()})
    dims = (*found.dims[:-1], "quantile")
    band = labelled(state, xr.Variable(dims, values, attrs), name, quantile=levels)
    if se:
        band.coords["se"] = band.dims, errors.reshape(band.shape), {"long_name": "Monte Carlo standard error"}
    return band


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


def _simulated(
    state: State, name: str, found: xr.Variable, simulated: Array, levels: Array
) -> tuple[Array, Array]:
    """The quantiles and their standard errors."""
    found = only(found, simulated)
    cells = math.prod(found.shape[1:-1])
    quantiles, errors = np.empty((2, found.shape[0], cells, len(levels)))
    defined = np.empty((found.shape[0], cells))
    for hypothesis, samples in enumerate(samples_by_lam(found, f"Envelope of {name}")):
        for run, values in samples:
            summary = quantiles_and_errors(values, levels)
            quantiles[hypothesis, run], errors[hypothesis, run], defined[hypothesis, run] = summary
    share = defined.reshape(*found.shape[:2], math.prod(found.shape[2:-1])) / found.shape[-1]
    patchy = ((share > 0) & (share < 0.95)).any(axis=(0, 2)) & (state.values("m") >= settled_step(state))
    if patchy.any() and "group" not in found.dims:  # groups are complete at different steps
        warn(
            f"At {patchy.sum()} steps, up to m = {state.values('m')[patchy].max()}, {name!r} is undefined "
            "or did not converge in more than 5% of the replicates. The envelope there describes the rest."
        )
    shape = (*found.shape[:-1], len(levels))
    return quantiles.reshape(shape), errors.reshape(shape)
