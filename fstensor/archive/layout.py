"""Deciding how each variable of a Dataset is stored. Whatever cannot be is refused here, before any work."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor._version import __version__
from fstensor.archive import attributes
from fstensor.archive.manifest import GROUP, Entry, Manifest
from fstensor.archive.values import Coding, Unstorable, checksum, encode, is_number
from fstensor.dataset.dask_internals import finest, selected_from
from fstensor.dataset.graph import block_bytes, lazy
from fstensor.dataset.ownership import mark_of
from fstensor.dataset.schema import FORMAT_ATTR, FORMAT_VERSION, State
from fstensor.dataset.stream import computed
from fstensor.dataset.views import views
from fstensor.errors import InputError

# A view of the record with more cells than this is rebuilt on opening instead of stored.
_LARGEST_VIEW = {"in_subset": 2**22, "entry_step": 2**24}
_LARGEST_CHUNK_BYTES = 64 * 2**20
_UNKNOWN_CHECKSUM = "0" * 8


@dataclass(frozen=True)
class Layout:
    manifest: Manifest
    whole: dict[str, Array]  # ready to store
    streamed: dict[str, xr.Variable]  # lazy, and stored block by block

    @property
    def nbytes(self) -> int:
        """At least the size of the archive. HDF5 pads a chunk at the edge to full size."""
        total = sum(stored.nbytes for stored in self.whole.values()) + len(self.manifest.characters())
        for found in self.streamed.values():
            chunk = chunk_shape(found)
            count = math.prod(-(-size // step) for size, step in zip(found.shape, chunk, strict=True))
            total += count * (math.prod(chunk) * stored_dtype(found).itemsize + 256)
        return total + 2**14 * len(self.manifest.variables)


def layout_of(ds: xr.Dataset) -> Layout:
    left_out = _rebuildable(State(ds))
    attrs = attributes.to_json(ds.attrs | {FORMAT_ATTR: FORMAT_VERSION}, "the Dataset")
    layout = Layout(Manifest(uuid.uuid4().hex, __version__, attrs, []), {}, {})
    for dim in ds.dims:
        _check_name("dimension", dim)
        if isinstance(ds.indexes.get(dim), pd.MultiIndex):
            raise Unstorable(f"{dim!r} has a MultiIndex. Undo it with ds.unstack or ds.reset_index")
    for key, found in ds.variables.items():
        name, chunks = _check_name("variable", key), [[size] for size in found.shape]
        if name in ds.dims and found.dims != (name,):  # netCDF writes such a variable, and cannot read it
            raise Unstorable(
                f"the variable {name!r} has the name of a dimension. Rename it with ds.rename_vars"
            )
        attrs = attributes.to_json(found.attrs, repr(name))
        if name in left_out:
            storage, coding, checksums = "view", _coding(found), []
        elif name not in ds.indexes and _is_streamed(found, name in ds.coords or name == "record_origin"):
            layout.streamed[name] = blocks = _in_blocks(found)
            chunks = [[int(size) for size in sizes] for sizes in blocks.data.chunks]
            storage, coding = "blocks", _coding(found)
            checksums = [_UNKNOWN_CHECKSUM] * blocks.data.npartitions
        else:
            layout.whole[name], coding = encode(name, _values(name, found))
            storage, checksums = "whole", [checksum(layout.whole[name])]
        dims, shape = list(map(str, found.dims)), list(map(int, found.shape))
        entry = Entry(name, name in ds.coords, dims, shape, coding, attrs, storage, chunks, checksums)
        if mark := mark_of(found):
            entry.made_by = {"output": mark.output, "code": mark.code, "inputs": mark.inputs}
            entry.made_by["unchanged"] = bool(mark.layer)
        layout.manifest.variables.append(entry)
    return layout


def stored_dtype(found: xr.Variable) -> np.dtype[Any]:
    return encode("", np.empty(0, found.dtype))[0].dtype


def chunk_shape(found: xr.Variable) -> list[int]:
    """HDF5's chunks, which match the blocks. The observed data share a chunk with the first replicates."""
    shape = [
        sum(sizes) if len(sizes) == 2 and sizes[0] < sizes[1] else max(sizes) for sizes in found.data.chunks
    ]
    while math.prod(shape) * found.dtype.itemsize > _LARGEST_CHUNK_BYTES:
        shape[shape.index(max(shape))] -= max(shape) // 2
    return shape


def _coding(found: xr.Variable) -> Coding:
    return encode("", np.empty(0, found.dtype))[1]


def _values(name: str, found: xr.Variable) -> Array:
    if not found.size and found.chunks is not None:
        return np.empty(found.shape, found.dtype)
    values = np.asarray(found.values)
    # pandas gives its nullable integers as floats where some are missing.
    if found.dtype.kind in "iu" and values.dtype.kind == "f" and (np.abs(values) >= 2**53).any():
        raise Unstorable(
            f"{name!r} has gaps and integers too large for a float. Fill the gaps, or make it text"
        )
    return values


def _check_name(kind: str, name: Any) -> str:
    if name == GROUP or not attributes.is_netcdf_name(name):
        raise Unstorable(f"an archive cannot have a {kind} called {name!r}. Rename it with ds.rename")
    return str(name)


def _is_streamed(found: xr.Variable, is_label: bool) -> bool:
    large = found.chunks is not None or (not is_label and "replicate" in found.dims)
    return large and is_number(found.dtype) and found.size > 0


def _in_blocks(found: xr.Variable) -> xr.Variable:
    if isinstance(found.data, da.Array):
        return xr.Variable(found.dims, finest(found.data))
    per_replicate = found.nbytes // (found.sizes["replicate"] * found.sizes.get("lam", 1))
    sizes = {"lam": 1, "replicate": max(1, block_bytes() // per_replicate)}
    return xr.Variable(found.dims, lazy(found.values, tuple(sizes.get(str(dim), -1) for dim in found.dims)))


def _rebuildable(state: State) -> list[str]:
    found = state.ds.variables
    large = [name for name, most in _LARGEST_VIEW.items() if name in found and found[name].size > most]
    large = [name for name in large if _is_selection_of(name, found[name].data)]
    try:
        rebuilt = views(state) if large else {}
    except InputError:  # the record has been sliced or dropped, so what there is must be stored
        return []
    return [name for name in large if _agree(found[name], rebuilt[name])]


def _agree(found: xr.Variable, rebuilt: xr.Variable) -> bool:
    """In shape, and at one step of one search: the view might have been taken from another Dataset."""
    if dict(found.sizes) != dict(rebuilt.sizes):
        return False
    middle = {dim: size // 2 for dim, size in found.sizes.items() if dim != "unit"}
    return np.array_equal(computed(found.isel(middle)), computed(rebuilt.isel(middle)))


def _is_selection_of(view: str, array: Any) -> bool:
    """Whether nothing but selections lie between the view and this array. One that was edited is stored."""
    return isinstance(array, da.Array) and {one.partition("-")[0] for one in selected_from(array)} == {view}
