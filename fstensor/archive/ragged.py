"""Two tables in one netCDF file: a row for each group, and the groups' units one group after another.

This is the contiguous ragged array of the CF conventions. Each column is a variable that xarray can read as
it stands. The tables' Arrow schemas are kept too, so that every column comes back with its own type.
"""

import base64
import contextlib
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fstensor._jit import Array
from fstensor.archive import footer
from fstensor.archive.files import open_netcdf
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

GROUP = "group"
UNIT = "unit"
_CHUNK_BYTES = 2**17
_MISSING_INTEGER = np.iinfo(np.int64).min
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def write_ragged(
    path: Path,
    groups: pa.Table,
    units: Callable[[], Iterable[pa.Table]],
    attrs: Mapping[str, Any],
    described: Mapping[str, Mapping[str, Any]],
) -> None:
    """`units()` yields the units' table in parts, and is called twice.

    `attrs` are those of the file, and `described` has those of the variables, by table and column.
    """
    with NETCDF_LOCK, open_netcdf(path, "w") as file:
        file.setncatts(attrs)
        variables = {
            GROUP: _define(file, GROUP, [groups], described[GROUP]),
            UNIT: _define(file, UNIT, units(), described[UNIT]),
        }
    head = path.stat().st_size
    with NETCDF_LOCK, open_netcdf(path, "a") as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        for dim, parts in ((GROUP, [groups]), (UNIT, units())):
            first = 0
            for part in parts:
                for name, column in zip(variables[dim], part.columns, strict=True):
                    file[name][first : first + len(part)] = _stored(column, file[name].shape)
                first += len(part)
    footer.append(path, head, most_dims=2)


def _define(
    file: Any, dim: str, parts: Iterable[pa.Table], described: Mapping[str, Mapping[str, Any]]
) -> list[str]:
    """Create a variable for each column of a table, and return their names."""
    length = 0
    longest: dict[str, int] = {}
    with_nulls = set()
    for part in parts:
        length += len(part)
        for name, column in zip(part.column_names, part.columns, strict=True):
            if column.null_count:
                with_nulls.add(name)
            if is_text(column.type):
                longest[name] = max(longest.get(name, 1), pc.max(pc.binary_length(column)).as_py() or 0)
    file.createDimension(dim, length)
    names = []
    for field in part.schema:
        name = _free_name(field.name, file)
        dims = [dim]
        chunks = [min(length, _CHUNK_BYTES // 8)]
        dtype, attrs = _stored_type(field.type, field.name in with_nulls)
        if field.name in longest:
            dims.append(file.createDimension(_free_name(f"{name}_bytes", file), longest[field.name]).name)
            chunks = [min(length, max(_CHUNK_BYTES // longest[field.name], 1)), longest[field.name]]
        variable = file.createVariable(
            name,
            dtype,
            dims,
            fill_value=attrs.pop("_FillValue", False),
            chunksizes=chunks,
            fletcher32=True,
            zlib=dtype.kind != "f",
            complevel=1,
        )
        variable.setncatts({"long_name": field.name, **attrs, **described.get(field.name, {})})
        names.append(name)
    file.setncattr(f"{dim}_variables", json.dumps(names))
    file.setncattr(f"{dim}_schema", base64.b64encode(part.schema.serialize().to_pybytes()).decode())
    return names


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _free_name(wanted: str, file: Any) -> str:
    """A column's name can hold anything, and netCDF's names cannot."""
    name = re.sub(r"\W", "_", wanted)[:60] or "column"
    while name in (*file.variables, *file.dimensions, GROUP, UNIT):
        name += "_"
    return name


def _stored_type(kind: pa.DataType, has_nulls: bool) -> tuple[np.dtype, dict[str, Any]]:
    """The variable's type, and the attributes by which xarray decodes it."""
    if is_text(kind):
        return np.dtype("S1"), {"_Encoding": "utf-8"}
    if pa.types.is_floating(kind):
        return np.dtype(np.float64), {"_FillValue": np.nan}
    if pa.types.is_boolean(kind) and not has_nulls:
        return np.dtype(np.int8), {"dtype": "bool"}
    attrs: dict[str, Any] = {"_FillValue": _MISSING_INTEGER} if has_nulls else {}
    if pa.types.is_timestamp(kind):
        attrs["units"] = f"{_TIME_UNITS[kind.unit]} since 1970-01-01"
    elif pa.types.is_duration(kind):
        attrs["units"] = _TIME_UNITS[kind.unit]
    return np.dtype(np.int64), attrs


def _stored(column: pa.ChunkedArray, shape: tuple[int, ...]) -> Array:
    if is_text(column.type):
        encoded = column.fill_null("").cast(pa.large_binary()).to_numpy()
        return encoded.astype(f"S{shape[1]}").view("S1").reshape(len(column), shape[1])
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64()).fill_null(np.nan).to_numpy()
    return column.cast(pa.int64()).fill_null(_MISSING_INTEGER).to_numpy()


def _restored(values: Array, kind: pa.DataType) -> pa.Array:
    """Empty text comes back as missing, as it does from any file."""
    if is_text(kind):
        cells = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
        return pa.array(cells, pa.binary(), mask=cells == b"").cast(kind)
    if values.dtype.kind == "f":
        return pa.array(values).cast(kind)
    integers = pa.array(values.astype(np.int64), mask=values.astype(np.int64) == _MISSING_INTEGER)
    return integers.cast(kind)


class RaggedFile:
    """Reads such a file a part at a time. It is open only during a call."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.attrs: dict[str, Any] = {}
        with self._opened() as file:
            self.attrs = self._attrs_of(file)

    def checked_path(self) -> Path:
        """The path, once it is known still to hold the file that was opened."""
        with self._opened():
            return self.path

    def columns(self, dim: str) -> list[str]:
        return list(self._schema(dim).names)

    def read(self, dim: str, rows: slice = slice(None), columns: Sequence[str] | None = None) -> pa.Table:
        """These rows of the table of groups or of units; by default with all its columns."""
        with self._opened() as file:
            schema = self._schema(dim)
            variables = dict(zip(schema.names, json.loads(self.attrs[f"{dim}_variables"]), strict=True))
            fields = [schema.field(name) for name in columns or schema.names]
            arrays = [_restored(file[variables[field.name]][rows], field.type) for field in fields]
            return pa.Table.from_arrays(arrays, schema=pa.schema(fields, schema.metadata))

    def _schema(self, dim: str) -> pa.Schema:
        return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self.attrs[f"{dim}_schema"])))

    @staticmethod
    def _attrs_of(file: Any) -> dict[str, Any]:
        return {name: np.asarray(file.getncattr(name)).tolist() for name in file.ncattrs()}

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with NETCDF_LOCK, open_netcdf(self.path) as file:
                if self.attrs and self._attrs_of(file) != self.attrs:
                    raise ArchiveError(f"{self.path} has been replaced since it was opened. Open it again.")
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                yield file
        except ArchiveError:
            raise
        except FileNotFoundError:
            raise ArchiveError(f"{self.path} has been moved or removed since it was opened.") from None
        except (OSError, RuntimeError, LookupError, ValueError) as error:
            raise ArchiveError(f"{self.path} is damaged: {error}.") from error
