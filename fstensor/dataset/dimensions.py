"""Giving back a dimension of which one label was selected."""

from typing import Any

import xarray as xr

from fstensor.dataset.dask_internals import finest, guarded
from fstensor.dataset.schema import SCHEMA, State


def with_dimension(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """As `ds.sel(dim=[label])` would have left it, if it was `ds.sel(dim=label)`."""
    if dim in ds.dims:
        return ds
    State(ds).values(dim)
    variables = {}
    for name, found in ds.variables.items():
        if dim in SCHEMA.get(str(name), [()])[0] or "monitor" in found.attrs:
            order = SCHEMA[str(name)][0] if name in SCHEMA else ("lam", *found.dims, "replicate")
            dims = [one for one in dict.fromkeys(order) if one in (dim, *found.dims)]
            data = found.transpose(*(one for one in dims if one != dim)).data
            data = guarded(finest(data)[(slice(None),) * dims.index(dim) + (None,)])
            variables[name] = xr.Variable(dims, data, found.attrs, own_encoding(found))
    coords = {name: variables.pop(name) for name in list(variables) if name in ds.coords}
    return ds.drop_vars([*coords, *variables]).assign_coords(coords).assign(variables)


def own_encoding(found: xr.Variable) -> dict[str, Any]:
    """Without what xarray has noted of a file, such as its chunks."""
    return {key: value for key, value in found.encoding.items() if key.startswith("fstensor_")}
