"""`fs.open_archive`. Nothing in the file is unpickled or evaluated."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from fstensor._version import __version__
from fstensor.archive.manifest import GROUP, Manifest
from fstensor.archive.reader import Reader, damage_named, verified
from fstensor.errors import ArchiveError, warn
from fstensor.tensor.graph import guarded
from fstensor.tensor.schema import FORMAT_ATTR, FORMAT_VERSION, State
from fstensor.tensor.stream import STORED, parts_of
from fstensor.tensor.views import views

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# An archive up to this size is checked and read at once, and its file is let go.
_SMALL_BYTES = 16 * 2**20


def open_archive(path: str | os.PathLike[str]) -> xr.Dataset:
    """The saved Dataset, lazy, with every `ds.fs` method working."""
    import netCDF4

    path = Path(path).expanduser().absolute()
    _check_envelope(path)
    with damage_named(path, "its header"), NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path)
    reader = Reader(path, "", file)
    try:
        with damage_named(path, "its contents"):
            with NETCDF4_PYTHON_LOCK:
                _check_version(path, file)
                manifest = Manifest.read(file) if GROUP in file.groups else None
            stored = xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_timedelta=True, cache=False)
            if manifest is None:
                warn(f"{path} was last written by another program, so it has no checksums and is read whole.")
                return _plain(stored.compute())
            reader = Reader(path, manifest.archive_id, file)
            small = stored.nbytes <= _SMALL_BYTES
            ds = _assemble(stored, manifest, reader, small)
        if not small:
            ds.set_close(reader.close)
            reader = Reader(path, "")
        return ds
    finally:
        reader.close()


def _check_envelope(path: Path) -> None:
    """Tell a missing, foreign or truncated file from its first bytes."""
    try:
        with path.open("rb") as file:
            head, size = file.read(64), path.stat().st_size
    except OSError as error:
        unfinished = path.with_name(f"{path.name}.partial").is_dir()
        hint = " A save to it was interrupted; run it again to finish." if unfinished else ""
        raise ArchiveError(f"Cannot open {path}: {error.strerror}.{hint}") from None
    if not _HDF5_SIGNATURE.startswith(head[:8]):
        kind = "a classic netCDF file" if head.startswith(b"CDF") else "not a netCDF-4 file"
        raise ArchiveError(f"{path} is not an fstensor archive: it is {kind}.")
    if len(head) < 64:
        raise ArchiveError(f"{path} is {'truncated' if size else 'empty or truncated'}: it has {size} bytes.")
    at = {0: 40, 1: 44}.get(head[8], 28)  # where each version of HDF5's superblock has the file's length
    if size < (length := int.from_bytes(head[at : at + 8], "little")) < 2**56:
        raise ArchiveError(
            f"{path} is truncated: it has {size:,} of its {length:,} bytes. Copy or save it again."
        )


def _check_version(path: Path, file: Any) -> None:
    version = file.getncattr(FORMAT_ATTR) if FORMAT_ATTR in file.ncattrs() else None
    if not str(version).isdigit():
        raise ArchiveError(f"{path} is a netCDF file, but not an fstensor archive: it has no format version.")
    if int(str(version)) > FORMAT_VERSION:
        raise ArchiveError(
            f"{path} has a newer format (version {version}) than fstensor {__version__} reads "
            f"(up to {FORMAT_VERSION}). Upgrade fstensor."
        )


def _plain(ds: xr.Dataset) -> xr.Dataset:
    """With Python numbers in the attributes, and no memory of how it was stored."""
    ds = ds.drop_encoding()
    for holder in (ds, *ds.variables.values()):
        holder.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in holder.attrs.items()}
    return ds


def _assemble(stored: xr.Dataset, manifest: Manifest, reader: Reader, at_once: bool) -> xr.Dataset:
    variables = {}
    for name, expected in manifest.whole.items():
        found = stored.variables[name]
        with damage_named(reader.path, repr(name)):
            variables[name] = xr.Variable(
                found.dims, verified(reader.path, name, found.values, expected), found.attrs
            )
    for name in manifest.chunks:
        found = stored.variables[name]
        variables[name] = xr.Variable(found.dims, _lazy(name, found, manifest, reader, at_once), found.attrs)
    coords = {name: variables.pop(name) for name in manifest.coords}
    ds = _plain(xr.Dataset(variables, coords, stored.attrs))
    if manifest.views:
        rebuilt = views(State(ds))
        ds = ds.assign({name: rebuilt[name] for name in manifest.views})
    return ds


def _lazy(name: str, found: xr.Variable, manifest: Manifest, reader: Reader, at_once: bool) -> da.Array:
    chunks = tuple(map(tuple, manifest.chunks[name]))
    outline = xr.Variable(found.dims, da.empty(found.shape, chunks=chunks, dtype=found.dtype))
    pieces = sorted((piece for part in parts_of({name: outline}) for piece in part), key=lambda p: p.index)
    key = f"{STORED}{name}-{manifest.archive_id}"
    graph = {}
    for piece, expected in zip(pieces, manifest.checksums[name], strict=True):
        read = partial(reader.block, name, piece.region, found.dtype.str, expected)
        graph[key, *piece.index] = read() if at_once else (read,)
    return guarded(da.Array(graph, key, chunks, meta=np.empty((0,) * found.ndim, dtype=found.dtype)))
