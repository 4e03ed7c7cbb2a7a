"""A monitor's variable, with the dimensions that slicing may have taken."""

from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.monitor import with_variable
from fstensor.dataset.schema import SLICEABLE, State
from fstensor.errors import InputError
from fstensor.inference.blocks import as_slice


def curves(ds: xr.Dataset, wanted: Any) -> tuple[State, str, xr.Variable]:
    """The named variable as (lam, m, its own dimensions, replicate). Its monitor is added if need be."""
    ds, name = with_variable(ds, wanted)
    found = ds.variables[name]
    if any(dim in ds.dims and dim not in found.dims for dim in SLICEABLE) or found.dtype.kind not in "fiub":
        raise InputError(
            f"{name!r} is not a number monitored along the search: its dimensions are {found.dims}."
        )
    whole = found.set_dims(("lam", "m", *(dim for dim in found.dims if dim not in SLICEABLE), "replicate"))
    whole.attrs = dict(found.attrs)
    return State(ds), name, whole


def only(found: xr.Variable, kept: Array) -> xr.Variable:
    """The replicates that are `kept`."""
    return found[..., as_slice(np.flatnonzero(kept))]


def settled_step(state: State) -> int:
    """The step from which statistics have enough degrees of freedom to be read."""
    attrs = state.ds.attrs
    return int(min(attrs["n_terms"] + 2 * attrs["n_responses"] + 8, state.n // 2 + 1))
