"""Writing one netCDF file, from one thread of one process."""

import math
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from fstensor.archive.manifest import Manifest, checksum
from fstensor.engine.compiling import Array
from fstensor.tensor.stream import Piece


def write_netcdf(
    path: Path,
    ds: xr.Dataset,
    streamed: Mapping[str, xr.Variable],
    views: list[str],
    blocks: Iterable[tuple[Sequence[Piece], list[Array]]],
) -> None:
    """Write `ds` less its `views`. The `streamed` variables come from `blocks`; xarray encodes the rest."""
    import netCDF4

    small = ds.drop_vars([*streamed, *views]).compute()
    manifest = Manifest(
        archive_id=uuid.uuid4().hex,
        coords=[str(name) for name in ds.coords],
        data_vars=[str(name) for name in ds.data_vars],
        whole={str(name): checksum(found.values) for name, found in small.variables.items()},
        chunks={name: [list(sizes) for sizes in found.data.chunks] for name, found in streamed.items()},
        views=views,
    )
    manifest.checksums = {name: [0] * found.data.npartitions for name, found in streamed.items()}
    _write_small(path, small)
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        with NETCDF4_PYTHON_LOCK:
            targets = {name: _define(file, name, found) for name, found in streamed.items()}
        for part, values in blocks:
            for piece, block in zip(part, values, strict=True):
                name, block = (
                    str(piece.name),
                    block.astype(streamed[str(piece.name)].dtype, order="C", copy=False),
                )
                place = np.ravel_multi_index(piece.index, streamed[name].data.numblocks) if piece.index else 0
                manifest.checksums[name][place] = checksum(block)
                with NETCDF4_PYTHON_LOCK:
                    targets[name][piece.region or ...] = block.view(np.int8) if block.dtype == bool else block
        with NETCDF4_PYTHON_LOCK:
            manifest.write(file)
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def _attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    # Bytes are stored in the checksummed header; non-ASCII str would go to a heap that has no checksum.
    return {
        key: value.encode() if isinstance(value, str) and not value.isascii() else value
        for key, value in attrs.items()
    }


def _write_small(path: Path, small: xr.Dataset) -> None:
    small, encoding = small.drop_encoding(), {}
    small.attrs = _attrs(small.attrs)
    for name, found in small.variables.items():
        found.attrs = _attrs(found.attrs)
        # Text as characters, because variable-length strings cannot have checksums.
        encoding[name] = {"dtype": "S1"} if found.dtype.kind in "OU" else {}
        if found.ndim and found.size:
            encoding[name]["fletcher32"] = True  # type: ignore[assignment]
    small.to_netcdf(path, engine="netcdf4", format="NETCDF4", encoding=encoding)


def _define(file: Any, name: str, found: xr.Variable) -> Any:
    for dim, size in found.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    layout: dict[str, Any] = {}
    if found.ndim:
        sizes = [max(sizes) for sizes in found.data.chunks]
        layout = {"chunksizes": sizes, "fletcher32": True, "zlib": found.dtype == bool, "complevel": 1}
        layout["chunk_cache"] = 2 * math.prod(sizes) * found.dtype.itemsize
    target = file.createVariable(name, np.int8 if found.dtype == bool else found.dtype, found.dims, **layout)
    target.set_auto_maskandscale(False)
    target.setncatts(_attrs(found.attrs) | ({"dtype": "bool"} if found.dtype == bool else {}))
    return target
