"""`fs.open_archive`. Nothing in the file is unpickled or evaluated."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor._version import __version__
from fstensor.archive import attributes, seal
from fstensor.archive.manifest import GROUP, Entry, Manifest
from fstensor.archive.paths import as_path, folder_beside, open_netcdf
from fstensor.archive.reader import Reader
from fstensor.archive.versions import migrated
from fstensor.archive.writer import shown_attrs
from fstensor.dataset.dask_internals import guarded, require_task_graphs
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.outputs import MARK, Mark
from fstensor.dataset.schema import FORMAT_ATTR, FORMAT_VERSION, State
from fstensor.dataset.stream import STORED
from fstensor.dataset.tasks import fingerprint
from fstensor.dataset.views import views
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError, listed, warn


def open_archive(path: str | os.PathLike[str]) -> xr.Dataset:
    """The saved Dataset, lazy, with every `ds.fs` method working.

    A small archive is checked and read at once. A large one stays open until `ds.close()`, and each
    block is checked as it is read.

    Args:
        path: A file written by `ds.fs.save`, of this release or an earlier one.

    Example:
        >>> wool = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
        >>> with fs.open_archive(wool.fs.save("wool.nc")) as ds:
        ...     band = ds.fs.envelope("score")
    """
    return _opened(path, lazily=False)


def open_lazily(path: str | os.PathLike[str]) -> xr.Dataset:
    """For opening many: no record or result is read, and the file is left closed until one is needed."""
    return _opened(path, lazily=True)


def _opened(given: str | os.PathLike[str], lazily: bool) -> xr.Dataset:
    require_task_graphs()
    path = as_path(given, "open").absolute()
    sealed, reader = _check_bytes(path), Reader(path)
    try:
        with reader.damage_named("its header"):
            with NETCDF_LOCK:
                file = reader.open()
                _check_version(path, file)
                manifest = reader.manifest(file, sealed) if GROUP in file.groups else None
                edits = _edits(file, manifest) if manifest and not sealed else []
            ds, complete = (
                _assemble(manifest, reader, lazily) if manifest else (_without_manifest(path), True)
            )
        if not manifest:
            warn(f"{path} was last written by another program, so it has no checksums and is read whole.")
        if edits:
            warn(
                f"Another program has added or changed {listed(edits)} in {path}. This is the Dataset as "
                "it was saved; xarray.open_dataset shows the changes."
            )
    except BaseException:
        reader.close()
        raise
    ds.encoding["source"] = str(path)
    if complete or lazily:
        reader.close()
    if not complete:
        ds.set_close(reader.close)
    return ds


def _check_bytes(path: Path) -> bool:
    try:
        if path.exists() and not path.is_file():
            raise ArchiveError(
                f"Cannot open {path}: it is a {'folder' if path.is_dir() else 'device or pipe'}."
            )
        return seal.check(path)
    except ArchiveError:
        raise
    except OSError as error:
        unfinished = isinstance(error, FileNotFoundError) and folder_beside(path).is_dir()
        hint = " A save to it is under way or was interrupted; run it again to finish." if unfinished else ""
        raise ArchiveError(f"Cannot open {path}: {error.strerror}.{hint}") from None


def _check_version(path: Path, file: Any) -> None:
    version = file.getncattr(FORMAT_ATTR) if FORMAT_ATTR in file.ncattrs() else None
    if not str(version).isdecimal() or not int(str(version)):
        raise ArchiveError(
            f"{path} is a netCDF or HDF5 file, but not an fstensor archive: it has no format version."
        )
    if int(str(version)) > FORMAT_VERSION:
        raise ArchiveError(
            f"{path} has a newer format (version {version}) than fstensor {__version__} reads "
            f"(up to {FORMAT_VERSION}). Upgrade fstensor."
        )


def _edits(file: Any, manifest: Manifest) -> list[str]:
    """Variables and attributes that the file has and the manifest does not."""
    entries = {entry.name: entry for entry in manifest.variables}
    edits = [f"the variable {name!r}" for name in file.variables if name not in entries]
    edits += [f"the attribute {key!r}" for key in _changed(file, shown_attrs(manifest))]
    for name in filter(entries.__contains__, file.variables):
        changed = _changed(file.variables[name], shown_attrs(manifest, entries[name]))
        edits += [f"the attribute {key!r} of {name!r}" for key in changed]
    return edits


def _changed(holder: Any, written: dict[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        return repr(np.ravel(value.encode() if isinstance(value, str) else value).tolist())

    keys = [key for key in holder.ncattrs() if not key.startswith("_")]
    return [key for key in keys if text(holder.getncattr(key)) != text(written.get(key))]


def _without_manifest(path: Path) -> xr.Dataset:
    """A Dataset that plain xarray wrote, with Python numbers in its attributes."""
    with NETCDF_LOCK:
        file = open_netcdf(path)
    with xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_timedelta=False) as stored:
        ds = stored.compute(scheduler="synchronous").drop_encoding()
    holders: list[Any] = [ds, *ds.variables.values()]
    for holder in holders:
        holder.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in holder.attrs.items()}
    for found in ds.variables.values():
        _mark_as_unknown(found)
    ds.set_close(None)
    return migrated(ds)


def _mark_as_unknown(found: xr.Variable) -> None:
    if "monitor" in found.attrs:
        found.encoding[MARK] = Mark()


def _assemble(manifest: Manifest, reader: Reader, lazily: bool) -> tuple[xr.Dataset, bool]:
    """The Dataset, and whether all of it has been read."""
    reader.archive_id = manifest.archive_id
    in_blocks = [entry for entry in manifest.variables if entry.storage == "blocks"]
    complete = not lazily and sum(_nbytes(entry) for entry in in_blocks) <= block_bytes()
    coords: dict[str, xr.Variable] = {}
    data: dict[str, xr.Variable] = {}
    for entry in manifest.variables:
        values: Any
        if entry.storage == "whole":
            values = reader.read(entry.name, entry.coding, (), entry.checksums[0])
        elif entry.storage == "blocks":
            values = _lazy(entry, reader, complete, not lazily)
        else:
            continue
        found = xr.Variable(entry.dims, values, attributes.from_json(entry.attrs))
        if made := entry.made_by:
            layer = _key(entry, reader) if made["unchanged"] else ""
            found.encoding[MARK] = Mark(made["output"], made["code"], made["inputs"], layer)
        elif manifest.attrs[FORMAT_ATTR] == 1:
            _mark_as_unknown(found)
        (coords if entry.is_coordinate else data)[entry.name] = found
    ds = migrated(xr.Dataset(data, coords, attributes.from_json(manifest.attrs)))
    if left_out := [entry for entry in manifest.variables if entry.storage == "view"]:
        rebuilt = views(State(ds))
        for entry in left_out:
            values = guarded(rebuilt[entry.name].transpose(*entry.dims).data)
            found = xr.Variable(entry.dims, values, attributes.from_json(entry.attrs))
            (ds.coords if entry.is_coordinate else ds)[entry.name] = found
    return ds, complete


def _lazy(entry: Entry, reader: Reader, at_once: bool, observed: bool) -> da.Array:
    key, graph = _key(entry, reader), {}
    # With the observed records and curves in memory, summaries work on a cluster that cannot see the file.
    observed = observed and "replicate" in entry.dims and not {"m", "unit"} <= set(entry.dims)
    for index, region, expected in entry.blocks():
        read = partial(reader.read, entry.name, entry.coding, region, expected)
        now = at_once or (observed and region[entry.dims.index("replicate")] == slice(0, 1))
        graph[key, *index] = read() if now else (read,)
    meta = np.empty((0,) * len(entry.dims), dtype=entry.coding.dtype)
    return guarded(da.Array(graph, key, tuple(map(tuple, entry.chunks)), meta=meta))


def _key(entry: Entry, reader: Reader) -> str:
    return f"{STORED}{fingerprint(entry.name, reader.archive_id)}"


def _nbytes(entry: Entry) -> int:
    return math.prod(entry.shape) * np.dtype(entry.coding.dtype).itemsize
