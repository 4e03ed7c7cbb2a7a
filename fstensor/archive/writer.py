"""Writing one netCDF file, from one thread of one process.

The head of the file comes first: every definition, the variables that are stored whole, and room for the
manifest. Only blocks and their index follow it, which keeps small what the integrity footer covers.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.archive import footer
from fstensor.archive.encoding import checksum, encode, stored_dtype
from fstensor.archive.files import open_netcdf
from fstensor.archive.manifest import GROUP, VARIABLE, Entry, Layout, chunk_shape, unused_name
from fstensor.dataset.stream import Piece
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": False}
# Filters need chunks, whose index takes about this much, so a smaller variable goes without them.
_LARGEST_PLAIN_BYTES = 2**12


def write_netcdf(path: Path, layout: Layout, parts: Iterable[tuple[Sequence[Piece], list[Array]]]) -> None:
    """Write the head, each part's blocks as they come, the manifest with their checksums, and the footer."""
    with _opened(path, "w") as file, NETCDF_LOCK:
        _write_head(file, layout)
    head = path.stat().st_size
    entries = {entry.name: entry for entry in layout.manifest.variables}
    with _opened(path, "a") as file:
        with NETCDF_LOCK:
            file.set_auto_maskandscale(False)
            for name, variable in layout.streamed.items():
                if variable.ndim:  # HDF5's default cache would keep up to 16 MiB of each variable
                    size = math.prod(chunk_shape(variable)) * stored_dtype(variable.dtype).itemsize
                    file[name].set_var_chunk_cache(size=size + 64)
        for part, blocks in parts:
            for piece, block in zip(part, blocks, strict=True):
                _write_block(file, entries[str(piece.name)], piece, block)
        with NETCDF_LOCK:
            file[GROUP][VARIABLE][:] = layout.manifest.characters()
    footer.append(path, head, most_dims=max(len(entry.dims) for entry in entries.values()))


@contextlib.contextmanager
def _opened(path: Path, mode: Any) -> Iterator[Any]:
    path.touch()
    try:
        with NETCDF_LOCK:
            file = open_netcdf(path, mode)
    except ArchiveError:
        raise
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
    _write_group(file, layout)
    for name, group_layout in layout.groups.items():
        _write_group(file.createGroup(name), group_layout)
    text = layout.manifest.characters()
    group = file.createGroup(GROUP)
    group.createDimension("character", len(text))
    group.createVariable(VARIABLE, "S1", ("character",), fletcher32=True)[:] = text


def _write_group(file: Any, layout: Layout) -> None:
    """Define the variables of the file or of a group in it, and write those that are stored whole."""
    manifest = layout.manifest
    sizes: dict[str, int] = {}
    for entry in manifest.variables:
        sizes.update(zip(entry.dims, entry.shape, strict=True))
    for dim, size in sizes.items():
        file.createDimension(dim, size)
    file.setncatts(manifest.netcdf_attrs())
    for entry in manifest.variables:
        if entry.storage != "view":
            _define(file, entry, layout).setncatts(manifest.netcdf_attrs(entry))
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    for name, stored in layout.whole.items():
        if stored.size:
            file[name][...] = stored


def _define(file: Any, entry: Entry, layout: Layout) -> Any:
    """Create the netCDF variable."""
    dims = list(entry.dims)
    options: dict[str, Any] = {"fletcher32": bool(dims)}
    if entry.storage == "blocks":
        variable = layout.streamed[entry.name]
        dtype = stored_dtype(variable.dtype)
        if dims:
            options["chunksizes"] = chunk_shape(variable)
            if variable.dtype == bool:
                options |= _COMPRESSED
    else:
        stored = layout.whole[entry.name]
        dtype = stored.dtype
        if dtype.kind == "S":
            # As xarray names it, which would put the width in place of the last digits of any other name.
            taken = {name for other in layout.manifest.variables for name in (other.name, *other.dims)}
            dims.append(unused_name(f"string{stored.shape[-1]}", taken))
            if dims[-1] not in file.dimensions:
                file.createDimension(dims[-1], stored.shape[-1])
            options |= _COMPRESSED
    size = math.prod(len(file.dimensions[dim]) for dim in dims) * dtype.itemsize
    if 0 < size <= _LARGEST_PLAIN_BYTES:
        options = {"contiguous": True}
    fill = np.nan if dtype.kind == "f" else False
    return file.createVariable(entry.name, dtype.newbyteorder("="), dims, fill_value=fill, **options)


def _write_block(file: Any, entry: Entry, piece: Piece, block: Array) -> None:
    stored, _ = encode(entry.name, block)
    place = np.ravel_multi_index(piece.index, [len(sizes) for sizes in entry.chunks]) if piece.index else 0
    entry.checksums[place] = checksum(stored)
    if stored.size:
        with NETCDF_LOCK:
            file[entry.name][piece.region or ...] = stored
