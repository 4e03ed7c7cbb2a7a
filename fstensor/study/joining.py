"""Datasets laid end to end along `lam` or `replicate`. Nothing is computed, and blocks stay as they are."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor.engine.stepping.record import widened
from fstensor.errors import InputError, listed
from fstensor.tensor.dask_internals import finest, guarded
from fstensor.tensor.graph import block_bytes, fingerprint, lazy
from fstensor.tensor.schema import SCHEMA, State
from fstensor.tensor.views import views

_VIEWS = ("in_subset", "entry_step")
# The attributes that say which statistic a variable holds.
_DECLARED = ("monitor", "monitor_options", "monitor_options_text", "reference", "df")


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
            variables[name] = xr.Variable(dims, data, found.attrs, _own_encoding(found))
    coords = {name: variables.pop(name) for name in list(variables) if name in ds.coords}
    return ds.drop_vars([*coords, *variables]).assign_coords(coords).assign(variables)


def joined(
    datasets: Sequence[xr.Dataset], dim: str, coords: dict[str, xr.Variable] | None = None
) -> xr.Dataset:
    """With the attributes of the first. `coords` are the new labels, where they are not those joined."""
    given = {*(coords or ()), *(("own_seed", "own_number") if coords else ())}
    has_record = all({"events", "schedule", "y", "X"} <= set(ds.variables) for ds in datasets)
    rebuilt = [name for name in _VIEWS if has_record and name in datasets[0].variables]
    variables = {}
    for name in dict.fromkeys(name for ds in datasets for name in ds.variables):
        if name not in given and not (has_record and name in _VIEWS):
            variables[name] = _one(name, [ds.variables.get(name) for ds in datasets], dim)
    labels = {
        name: variables.pop(name) for name in list(variables) if any(name in d.coords for d in datasets)
    }
    ds = xr.Dataset(variables, labels | (coords or {}), dict(datasets[0].attrs))
    # A view that is made anew is left out of a large archive. One that was joined would be stored in full.
    return (
        ds.assign({name: view for name, view in views(State(ds)).items() if name in rebuilt})
        if rebuilt
        else ds
    )


def _one(name: Any, held: list[xr.Variable | None], dim: str) -> xr.Variable:
    parts = [found for found in held if found is not None]
    first = parts[0]
    if any(set(found.dims) != set(first.dims) for found in parts):
        dims = listed(dict.fromkeys(found.dims for found in parts))
        raise InputError(f"{name!r} has the dimensions {dims}. Select the same in each Dataset.")
    parts = [found if found.dims == first.dims else found.transpose(*first.dims) for found in parts]
    if dim not in first.dims:
        if not all(first.equals(found) for found in parts[1:]):
            what = "The labels of {!r} differ" if first.dims == (name,) else "{!r} differs"
            raise InputError(f"{what.format(name)} between the Datasets, so they do not join along {dim!r}.")
        return first
    if len(parts) < len(held):
        advice = "Add its monitor to the others" if "monitor" in first.attrs else "Add it to the others"
        raise InputError(f"{name!r} is in only some of the Datasets. {advice}, or drop it.")
    for key in _DECLARED:
        if len(values := dict.fromkeys(repr(found.attrs.get(key)) for found in parts)) > 1:
            raise InputError(f"{name!r} is not one statistic throughout: its {key} is {listed(values)}.")
    arrays, axis = [finest(found.data) for found in parts], first.dims.index(dim)
    if name == "events" and first.dims[-1] == "event":
        arrays = [_padded(array, max(found.shape[-1] for found in parts)) for array in arrays]
    if len({array.shape[:axis] + array.shape[axis + 1 :] for array in arrays}) > 1:
        raise InputError(f"{name!r} has different sizes along its other dimensions. Select the same in each.")
    if any(isinstance(array, da.Array) for array in arrays):
        data = guarded(da.concatenate([_in_blocks(array, first.dims) for array in arrays], axis))
    else:
        data = np.concatenate(arrays, axis)
    # Arithmetic drops the encoding, so a variable that any Dataset has edited does not pass as an output.
    encodings = [_own_encoding(found) for found in parts]
    kept = {key: value for one in reversed(encodings) for key, value in one.items()}
    return xr.Variable(first.dims, data, first.attrs, kept if name in SCHEMA else _if_all(parts, kept))


def _if_all(parts: list[xr.Variable], encoding: dict[str, Any]) -> dict[str, Any]:
    return encoding if all(found.encoding for found in parts) else {}


def _own_encoding(found: xr.Variable) -> dict[str, Any]:
    """Without what xarray has noted of a file, such as its chunks."""
    return {key: value for key, value in found.encoding.items() if key.startswith("fstensor_")}


def _padded(events: Any, room: int) -> Any:
    if events.shape[-1] == room:
        return events
    if not isinstance(events, da.Array):
        return widened(events, room)
    events, name = events.rechunk({-1: -1}), f"widened-{fingerprint(events.name, room)}"
    return events.map_blocks(widened, room, chunks=(*events.chunks[:-1], room), name=name, dtype=events.dtype)


def _in_blocks(array: Any, dims: tuple[Any, ...]) -> da.Array:
    if isinstance(array, da.Array):
        return array
    sizes = dict(zip(dims, array.shape, strict=True))
    each = array.nbytes // max(1, sizes.get("lam", 1) * sizes.get("replicate", 1))
    chunks = {"lam": 1, "replicate": max(1, block_bytes() // max(1, each))}
    return lazy(array, tuple(chunks.get(dim, -1) for dim in dims))
