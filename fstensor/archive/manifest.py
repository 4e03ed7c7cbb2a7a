"""The manifest, which says how each variable of an archive is stored, and the making of one for a Dataset.

The manifest holds all that is needed to rebuild the Dataset from the stored numbers. Whatever cannot be
stored is refused while it is made, before any work.
"""

import json
import math
import uuid
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor._version import __version__
from fstensor.archive.encoding import (
    Coding,
    Unstorable,
    attrs_for_netcdf,
    attrs_to_json,
    checksum,
    encode,
    is_number,
    stored_dtype,
)
from fstensor.dataset.dask_internals import finest, is_selection_of
from fstensor.dataset.graph import in_blocks, views
from fstensor.dataset.provenance import provenance_of
from fstensor.dataset.schema import FORMAT_ATTR, FORMAT_VERSION, State, is_netcdf_name
from fstensor.dataset.stream import computed
from fstensor.dataset.tasks import block_edges, block_region
from fstensor.dataset.time_labels import with_units_as_text
from fstensor.errors import InputError

# Where the manifest is in the netCDF file.
GROUP = "fstensor"
VARIABLE = "manifest"
# The group that holds the answer, and the key of `ds.encoding` under which opening leaves it, as a Dataset.
ANSWER_GROUP = "answer"
ANSWER = "fstensor_answer"
# Its attributes that describe the analysis, and are kept when that is saved again.
DESCRIBING = ("title", "notes", "source", "command")
# A view of the record with more cells than this is rebuilt on opening instead of stored.
_LARGEST_VIEW = {"in_subset": 2**22, "entry_step": 2**24}
_LARGEST_CHUNK_BYTES = 64 * 2**20
_UNKNOWN_CHECKSUM = "0" * 8


@dataclass
class Entry:
    """One variable. It is stored whole, stored in blocks, or a view that is rebuilt from the record."""

    name: str
    is_coordinate: bool
    dims: list[str]
    shape: list[int]
    coding: Coding
    attrs: dict[str, Any]
    storage: str  # "whole", "blocks" or "view"
    chunks: list[list[int]]  # the sizes of the blocks along each dimension
    checksums: list[str]  # one per block, in C order
    made_by: dict[str, Any] | None = None  # of a monitor's output, its provenance

    def blocks(self) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...], str]]:
        """The index, region and checksum of each block."""
        edges = block_edges(self.chunks)
        for index, expected in zip(np.ndindex(*map(len, self.chunks)), self.checksums, strict=True):
            yield index, block_region(edges, index), expected

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.coding.dtype).itemsize


@dataclass
class Manifest:
    archive_id: str
    written_by: str
    attrs: dict[str, Any]
    variables: list[Entry]
    groups: dict[str, "Manifest"] = field(default_factory=dict)  # the answer's, by its name in the file

    def characters(self) -> Array:
        """As JSON. Its length does not depend on the checksums, so room can be made before they come."""
        text = json.dumps(self, default=vars, separators=(",", ":"), allow_nan=False)
        return np.frombuffer(text.encode(), dtype="S1")

    @classmethod
    def read(cls, file: Any) -> "Manifest":
        source = file[GROUP][VARIABLE]
        source.set_auto_maskandscale(False)
        return cls._of(json.loads(source[:].tobytes()))

    @classmethod
    def _of(cls, fields: dict[str, Any]) -> "Manifest":
        entries = [Entry(**entry | {"coding": Coding(**entry["coding"])}) for entry in fields["variables"]]
        groups = {name: cls._of(group) for name, group in fields.get("groups", {}).items()}
        return cls(fields["archive_id"], fields["written_by"], fields["attrs"], entries, groups)

    def netcdf_attrs(self, entry: Entry | None = None) -> dict[str, Any]:
        """The attributes that other tools see, of a variable or else of the file."""
        if entry is not None:
            conventions = {key: text.encode() for key, text in entry.coding.conventions().items()}
            return attrs_for_netcdf(entry.attrs) | conventions
        attrs = attrs_for_netcdf(self.attrs)
        labels = [
            other.name for other in self.variables if other.is_coordinate and other.dims != [other.name]
        ]
        coordinates = " ".join(name for name in labels if " " not in name)
        if coordinates:
            attrs["coordinates"] = coordinates.encode()
        return attrs


@dataclass(frozen=True)
class Layout:
    """A manifest, with the values that are to be stored under it."""

    manifest: Manifest
    whole: dict[str, Array]  # ready to store
    streamed: dict[str, xr.Variable]  # lazy, and stored block by block
    groups: dict[str, "Layout"] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        """At least the size of the archive. HDF5 pads a chunk at the edge to full size."""
        total = sum(stored.nbytes for stored in self.whole.values()) + len(self.manifest.characters())
        for variable in self.streamed.values():
            chunk = chunk_shape(variable)
            count = math.prod(
                math.ceil(size / step) for size, step in zip(variable.shape, chunk, strict=True)
            )
            total += count * (math.prod(chunk) * stored_dtype(variable.dtype).itemsize + 256)
        total += sum(group.nbytes for group in self.groups.values())
        return total + 2**14 * len(self.manifest.variables)


def layout_of(ds: xr.Dataset, answer: xr.Dataset | None = None) -> Layout:
    """Decide how each variable is stored, or raise `Unstorable`."""
    left_out = _rebuildable_views(State(ds))
    ds = with_units_as_text(ds, ds.attrs)
    layout = _group_layout(ds.assign_attrs({FORMAT_ATTR: FORMAT_VERSION}), uuid.uuid4().hex, left_out)
    if answer is not None:
        answer = with_units_as_text(answer, ds.attrs)
        name = unused_name(ANSWER_GROUP, {*ds.variables, *ds.dims})
        layout.groups[name] = _group_layout(answer, layout.manifest.archive_id, [])
        layout.manifest.groups[name] = layout.groups[name].manifest
    return layout


def unused_name(name: str, taken: Container[Any]) -> str:
    """The name with as many underscores after it as it needs to yield to the user's names."""
    while name in taken:
        name += "_"
    return name


def _group_layout(ds: xr.Dataset, archive_id: str, left_out: list[str]) -> Layout:
    layout = Layout(Manifest(archive_id, __version__, attrs_to_json(ds.attrs, "the Dataset"), []), {}, {})
    for dim in ds.dims:
        _check_name("dimension", dim)
        if isinstance(ds.indexes.get(dim), pd.MultiIndex):
            raise Unstorable(f"{dim!r} has a MultiIndex. Undo it with ds.unstack or ds.reset_index")
    for name in ds.variables:
        _add_variable(layout, ds, _check_name("variable", name), as_view=name in left_out)
    return layout


def _add_variable(layout: Layout, ds: xr.Dataset, name: str, as_view: bool) -> None:
    variable = ds.variables[name]
    if name in ds.dims and variable.dims != (name,):  # netCDF writes such a variable, and cannot read it
        raise Unstorable(f"the variable {name!r} has the name of a dimension. Rename it with ds.rename_vars")
    attrs = attrs_to_json(variable.attrs, repr(name))
    chunks = [[size] for size in variable.shape]
    if as_view:
        storage = "view"
        coding = _coding_of_type(variable)
        checksums = []
    elif _is_streamed(ds, name):
        storage = "blocks"
        coding = _coding_of_type(variable)
        data = variable.values if variable.chunks is None else finest(variable.data)
        blocks = in_blocks(data, variable.dims)
        layout.streamed[name] = xr.Variable(variable.dims, blocks)
        chunks = [[int(size) for size in sizes] for sizes in blocks.chunks]
        checksums = [_UNKNOWN_CHECKSUM] * blocks.npartitions
    else:
        storage = "whole"
        layout.whole[name], coding = encode(name, _values(name, variable))
        checksums = [checksum(layout.whole[name])]
    dims = list(map(str, variable.dims))
    shape = list(map(int, variable.shape))
    entry = Entry(name, name in ds.coords, dims, shape, coding, attrs, storage, chunks, checksums)
    provenance = provenance_of(variable)
    if provenance:
        entry.made_by = {
            "output": provenance.output,
            "code": provenance.code,
            "inputs": provenance.inputs,
            "unchanged": bool(provenance.layer),
        }
    layout.manifest.variables.append(entry)


def _is_streamed(ds: xr.Dataset, name: str) -> bool:
    """Numbers are stored in blocks if they are lazy, or are results along `replicate`."""
    variable = ds.variables[name]
    if name in ds.indexes or not is_number(variable.dtype) or not variable.size:
        return False
    is_label = name in ds.coords or name == "record_origin"
    return variable.chunks is not None or (not is_label and "replicate" in variable.dims)


def chunk_shape(variable: xr.Variable) -> list[int]:
    """HDF5's chunks, which match the blocks. The observed data share a chunk with the first replicates."""
    shape = [
        sum(sizes) if len(sizes) == 2 and sizes[0] < sizes[1] else max(sizes)
        for sizes in variable.data.chunks
    ]
    while math.prod(shape) * variable.dtype.itemsize > _LARGEST_CHUNK_BYTES:
        shape[shape.index(max(shape))] -= max(shape) // 2
    return shape


def _coding_of_type(variable: xr.Variable) -> Coding:
    return encode("", np.empty(0, variable.dtype))[1]


def _values(name: str, variable: xr.Variable) -> Array:
    if not variable.size and variable.chunks is not None:
        return np.empty(variable.shape, variable.dtype)
    values = np.asarray(variable.values)
    # pandas gives its nullable integers as floats where some are missing.
    if variable.dtype.kind in "iu" and values.dtype.kind == "f" and (np.abs(values) >= 2**53).any():
        raise Unstorable(
            f"{name!r} has gaps and integers too large for a float. Fill the gaps, or make it text"
        )
    return values


def _check_name(kind: str, name: Any) -> str:
    if name == GROUP or not is_netcdf_name(name):
        raise Unstorable(f"an archive cannot have a {kind} called {name!r}. Rename it with ds.rename")
    return str(name)


def _rebuildable_views(state: State) -> list[str]:
    """The views of the record that are too large to store, and that opening can make again.

    One that was edited is stored, whatever its size.
    """
    variables = state.ds.variables
    large = [
        name for name, most in _LARGEST_VIEW.items() if name in variables and variables[name].size > most
    ]
    unedited = [name for name in large if is_selection_of(name, variables[name].data)]
    try:
        rebuilt = views(state) if unedited else {}
    except InputError:  # the record has been sliced or dropped, so what there is must be stored
        return []
    return [name for name in unedited if _is_same_view(variables[name], rebuilt[name])]


def _is_same_view(view: xr.Variable, rebuilt: xr.Variable) -> bool:
    """In shape, and at one step of one search: the view might have been taken from another Dataset."""
    if dict(view.sizes) != dict(rebuilt.sizes):
        return False
    middle = {dim: size // 2 for dim, size in view.sizes.items() if dim != "unit"}
    return np.array_equal(computed(view.isel(middle)), computed(rebuilt.isel(middle)))
