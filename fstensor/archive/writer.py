"""Writing one netCDF file, from one thread of one process.

The head of the file comes first: every definition, the variables that are stored whole, and room for the
manifest. Only blocks and their index follow it, which keeps the sealed part small.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.archive import attributes
from fstensor.archive.layout import Layout, chunk_shape, stored_dtype
from fstensor.archive.manifest import GROUP, VARIABLE, Entry, Manifest
from fstensor.archive.paths import open_netcdf
from fstensor.archive.seal import seal
from fstensor.archive.values import checksum, encode
from fstensor.dataset.stream import Piece
from fstensor.dataset.xarray_internals import NETCDF_LOCK

_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": False}


def write_netcdf(path: Path, layout: Layout, parts: Iterable[tuple[Sequence[Piece], list[Array]]]) -> None:
    with _opened(path, "w") as file, NETCDF_LOCK:
        _write_head(file, layout)
    head = path.stat().st_size
    entries = {entry.name: entry for entry in layout.manifest.variables}
    with _opened(path, "a") as file:
        with NETCDF_LOCK:
            file.set_auto_maskandscale(False)
            for name, found in layout.streamed.items():
                if found.ndim:  # HDF5's default cache would keep up to 16 MiB of each variable
                    size = math.prod(chunk_shape(found)) * stored_dtype(found).itemsize
                    file[name].set_var_chunk_cache(size=size + 64)
        for part, blocks in parts:
            for piece, block in zip(part, blocks, strict=True):
                _write_block(file, entries[str(piece.name)], piece, block)
        with NETCDF_LOCK:
            file[GROUP][VARIABLE][:] = layout.manifest.characters()
    seal(path, head, most_dims=max(len(entry.dims) for entry in entries.values()))


def shown_attrs(manifest: Manifest, entry: Entry | None = None) -> dict[str, Any]:
    """The netCDF attributes of a variable, or of the file."""
    if entry is not None:
        conventions = {key: text.encode() for key, text in entry.coding.conventions().items()}
        return attributes.for_netcdf(entry.attrs) | conventions
    labels = [one.name for one in manifest.variables if one.is_coordinate and one.dims != [one.name]]
    coordinates = " ".join(name for name in labels if " " not in name).encode()
    return attributes.for_netcdf(manifest.attrs) | ({"coordinates": coordinates} if coordinates else {})


@contextlib.contextmanager
def _opened(path: Path, mode: Any) -> Iterator[Any]:
    path.touch()
    try:
        with NETCDF_LOCK:
            file = open_netcdf(path, mode)
    except OSError as error:  # netCDF calls any failure to create a file "Permission denied"
        raise OSError(
            "netCDF cannot create the file. Either the disk is full, or it lacks the locks that HDF5 "
            "takes unless HDF5_USE_FILE_LOCKING=FALSE is set"
        ) from error
    try:
        yield file
    except BaseException:
        with NETCDF_LOCK, contextlib.suppress(RuntimeError):  # the first error is the one to report
            file.close()
        raise
    with NETCDF_LOCK:
        file.close()


def _write_head(file: Any, layout: Layout) -> None:
    manifest = layout.manifest
    sizes = {dim: size for one in manifest.variables for dim, size in zip(one.dims, one.shape, strict=True)}
    for dim, size in sizes.items():
        file.createDimension(dim, size)
    file.setncatts(shown_attrs(manifest))
    for entry in manifest.variables:
        if entry.storage != "view":
            _define(file, entry, layout).setncatts(shown_attrs(manifest, entry))
    text, group = manifest.characters(), file.createGroup(GROUP)
    group.createDimension("character", len(text))
    group.createVariable(VARIABLE, "S1", ("character",), fletcher32=True)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    for name, stored in layout.whole.items():
        if stored.size:
            file[name][...] = stored
    group[VARIABLE][:] = text


def _define(file: Any, entry: Entry, layout: Layout) -> Any:
    dims = list(entry.dims)
    options: dict[str, Any] = {"fletcher32": bool(dims)}
    if entry.storage == "blocks":
        found = layout.streamed[entry.name]
        dtype = stored_dtype(found)
        if dims:
            options |= {"chunksizes": chunk_shape(found), **(_COMPRESSED if found.dtype == bool else {})}
    elif (dtype := layout.whole[entry.name].dtype).kind == "S":
        width = layout.whole[entry.name].shape[-1]
        dims.append(f"{entry.name}_bytes")
        while dims[-1] in file.dimensions or any(one.name == dims[-1] for one in layout.manifest.variables):
            dims[-1] += "_"
        file.createDimension(dims[-1], width)
        options |= _COMPRESSED
    fill = np.nan if dtype.kind == "f" else False
    return file.createVariable(entry.name, dtype.newbyteorder("="), dims, fill_value=fill, **options)


def _write_block(file: Any, entry: Entry, piece: Piece, block: Array) -> None:
    stored, _ = encode(entry.name, block)
    place = np.ravel_multi_index(piece.index, [len(sizes) for sizes in entry.chunks]) if piece.index else 0
    entry.checksums[place] = checksum(stored)
    if stored.size:
        with NETCDF_LOCK:
            file[entry.name][piece.region or ...] = stored
