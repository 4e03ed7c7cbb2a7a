"""Starting small studies on a cluster before their turn. One alone has too few blocks to keep it busy."""

import dask
import dask.array as da
import xarray as xr

from fstensor.dataset.dask_internals import cluster, finest, layers_below, selected_from
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.schema import State
from fstensor.dataset.stream import STORED
from fstensor.dataset.views import views

_MOST_AHEAD, _MOST_BLOCKS = 32, 2


def room_ahead() -> int:
    client = cluster()
    return min(sum(client.nthreads().values()), _MOST_AHEAD) if client else 0


def started(ds: xr.Dataset) -> xr.Dataset:
    """The same Dataset, with its blocks on their way if it is small and there is a cluster."""
    if cluster() is None:
        return ds
    lazy = {name: finest(found.data) for name, found in ds.data_vars.items() if found.chunks is not None}
    viewed = [name for name in ("in_subset", "entry_step") if name in lazy and _is_view(name, lazy[name])]
    arrays = {name: array for name, array in lazy.items() if name not in viewed}
    # Workers may not see the files that it reads.
    reads = any(layer.startswith(STORED) for array in lazy.values() for layer in layers_below(array))
    if reads or not 0 < sum(array.nbytes for array in arrays.values()) <= _MOST_BLOCKS * block_bytes():
        return ds
    held = zip(arrays, dask.persist(*arrays.values()), strict=True)
    ds = ds.assign({name: ds.variables[name].copy(deep=False, data=array) for name, array in held})
    return ds.assign(
        {name: view for name, view in views(State(ds)).items() if name in viewed} if viewed else {}
    )


def _is_view(name: str, array: da.Array) -> bool:
    return {layer.partition("-")[0] for layer in selected_from(array)} == {name}
