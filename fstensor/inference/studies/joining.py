"""Datasets laid end to end along `lam` or `replicate`. Nothing is computed, and blocks stay as they are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor.dataset.dask_internals import finest, guarded, selected_from
from fstensor.dataset.dimensions import own_encoding
from fstensor.dataset.graph import block_bytes, lazy
from fstensor.dataset.outputs import MARK, Mark
from fstensor.dataset.ownership import UNKNOWN, outputs_among
from fstensor.dataset.schema import State
from fstensor.dataset.tasks import fingerprint
from fstensor.dataset.views import views
from fstensor.errors import InputError, listed
from fstensor.forward.record import widened

_VIEWS = ("in_subset", "entry_step")
# The attributes that say which statistic a variable holds.
_DECLARED = ("monitor", "monitor_options", "monitor_options_text", "reference", "df")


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
    _mark_outputs(variables, datasets, dim)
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
    encoding = {key: value for found in reversed(parts) for key, value in own_encoding(found).items()}
    return xr.Variable(first.dims, data, first.attrs, encoding)


def _mark_outputs(variables: dict[Any, xr.Variable], datasets: Sequence[xr.Dataset], dim: str) -> None:
    """What is a monitor's output in every Dataset is one when they are joined."""
    names = [name for name, found in variables.items() if "monitor" in found.attrs and dim in found.dims]
    states = [State(ds) for ds in datasets]
    outputs = [outputs_among(state, names, quickly=True) for state in states]
    for name in names:
        found, kinds = variables[name], {one.get(name) for one in outputs}
        if len(known := kinds - {UNKNOWN}) > 1:
            raise InputError(f"{name!r} is a monitor's output in some of the Datasets, and edited in others.")
        if None in known:
            found.encoding = {}
        elif kinds == known:
            layer = min(selected_from(found.data)) if found.chunks else ""
            found.encoding[MARK] = replace(found.encoding.get(MARK, Mark()), output=known.pop(), layer=layer)
        else:
            found.encoding.setdefault(MARK, Mark())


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
