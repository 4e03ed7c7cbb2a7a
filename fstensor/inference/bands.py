"""`ds.fs.bands`: what a study says of the observed curves, without its replicates."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from fstensor.archive.manifest import unused_name
from fstensor.archive.open import open_archive
from fstensor.archive.save import save
from fstensor.dataset.monitor import add_usual_monitors
from fstensor.dataset.provenance import outputs_among
from fstensor.dataset.records import has_stored_replicates
from fstensor.dataset.replicates import BAND_OF
from fstensor.dataset.schema import SLICEABLE, VIEWS, State
from fstensor.dataset.simulate import with_monitors
from fstensor.errors import InputError
from fstensor.inference.curves import band_subject
from fstensor.inference.envelopes import QUANTILES, checked_levels, envelope
from fstensor.inference.significance import pvalue

# With the edges of one-sided envelopes, which the figures draw.
_QUANTILES = (*QUANTILES, 0.01, 0.1, 0.9, 0.99)
_QUANTILE_ATTRS = {"long_name": "Probability", "comment": "The share of replicates below the envelope."}


def bands(ds: xr.Dataset, q: float | Sequence[float] | None = None) -> xr.Dataset:
    """The observed replicates, with the envelope and the test of each monitor's output."""
    state = State(ds)
    levels = np.unique(checked_levels(_QUANTILES if q is None else q))
    simulated = state.values("simulated")
    if not simulated.any():
        raise InputError("Bands need simulated replicates. Call ds.fs.simulate(1000) first.")
    state.find_replicate()
    if "quantile" in ds.variables:
        raise InputError("Bands need the name 'quantile' for a dimension. Rename yours with ds.rename_vars.")
    if not outputs_among(state, ds.data_vars, quickly=True):
        ds = add_usual_monitors(ds, tests_only=True)
    names = list(outputs_among(State(ds), ds.data_vars, quickly=True))

    observed = ds.drop_vars(["y_replicate", "redraws", *VIEWS], errors="ignore")
    observed = observed.isel(replicate=np.flatnonzero(~simulated)).compute()
    with searched_once(ds) as study:
        for name in names:
            for part, variable in _bands_of(study, name, levels.tolist()).items():
                observed[unused_name(f"{name}_{part}", observed.variables)] = variable
    observed = observed.assign_coords(quantile=("quantile", levels, _QUANTILE_ATTRS))
    observed.set_close(None)
    return with_monitors(observed, [])


def _bands_of(study: xr.Dataset, name: str, levels: Sequence[float]) -> dict[str, xr.Variable]:
    band = envelope(study, name, levels, se=True)
    test = pvalue(study, name)
    parts = {"envelope": band.variable, "envelope_se": band["se"].variable}
    parts |= {str(part): result.variable for part, result in test.data_vars.items()}
    subject = band.attrs["long_name"]
    parts["envelope"].attrs["long_name"] = "Pointwise envelope"
    shared = {BAND_OF: band_subject(State(study), name), "replicates": band.attrs["replicates"]}
    for part, variable in parts.items():
        variable.attrs |= {
            "long_name": f"{subject}: {variable.attrs['long_name']}",
            "band_part": part,
        } | shared
    cells = math.prod(size for dim, size in study[name].sizes.items() if dim == "m" or dim not in SLICEABLE)
    parts["overall"].attrs |= {"level": test.attrs["level"], "cells": cells}
    return parts


@contextmanager
def searched_once(study: xr.Dataset) -> Iterator[xr.Dataset]:
    """The study through a temporary archive, if its replicates would be searched again for each question."""
    if has_stored_replicates(State(study)):
        yield study
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        open_archive(save(study.drop_vars(VIEWS, errors="ignore"), Path(folder, "study.nc"))) as stored,
    ):
        yield stored
