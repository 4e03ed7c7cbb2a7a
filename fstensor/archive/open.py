"""`fs.open_archive`. Nothing in the file is unpickled or evaluated."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor._version import __version__
from fstensor.archive import footer
from fstensor.archive.encoding import attrs_from_json
from fstensor.archive.files import OPENED, as_path, contents_of, open_netcdf, staging_folder
from fstensor.archive.manifest import ANSWER, ANSWER_GROUP, DESCRIBING, GROUP, Entry, Manifest
from fstensor.archive.reader import ArchiveReader
from fstensor.archive.versions import migrated
from fstensor.dataset.dask_internals import guarded, require_task_graphs
from fstensor.dataset.graph import block_bytes, views, with_small_views_loaded
from fstensor.dataset.provenance import PROVENANCE, Provenance
from fstensor.dataset.schema import DESCRIPTION, FORMAT_ATTR, FORMAT_VERSION, State
from fstensor.dataset.tasks import STORED, fingerprint
from fstensor.dataset.time_labels import with_units_as_times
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
    has_footer = check_file(path)
    contents = contents_of(path)
    reader = ArchiveReader(path)
    try:
        with reader.reporting_damage("its header"):
            with NETCDF_LOCK:
                file = reader.open()
                _check_kind(path, file)
                manifest = reader.manifest(file, has_footer) if GROUP in file.groups else None
                edits = _edits(file, manifest) if manifest and not has_footer else []
            if manifest:
                block_total = sum(entry.nbytes for entry in manifest.variables if entry.storage == "blocks")
                read_whole = not lazily and block_total <= block_bytes()
                ds = _assemble(manifest, reader, read_whole, read_observed=not lazily)
                answers = [_whole_group(name, group, reader) for name, group in manifest.groups.items()]
            else:
                read_whole = True
                names = [name for name in file.groups if name.rstrip("_") == ANSWER_GROUP]
                ds = _without_manifest(path)
                answers = [_read_by_xarray(path, name) for name in names]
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
    ds = with_units_as_times(ds, ds.attrs)
    ds.encoding["source"] = str(path)
    ds.encoding[OPENED] = {os.path.realpath(path): {contents}}
    for answer in answers:
        ds.encoding[ANSWER] = with_units_as_times(answer, ds.attrs)
        ds.encoding[DESCRIPTION] = {key: answer.attrs[key] for key in DESCRIBING if key in answer.attrs}
    if read_whole or lazily:
        reader.close()
    if not read_whole:
        ds.set_close(reader.close)
    return ds


def check_file(path: Path) -> bool:
    """Raise unless HDF5 may safely see the file. Return whether it has an integrity footer."""
    try:
        if path.exists() and not path.is_file():
            raise ArchiveError(
                f"Cannot open {path}: it is a {'folder' if path.is_dir() else 'device or pipe'}."
            )
        return footer.check(path)
    except ArchiveError:
        raise
    except OSError as error:
        unfinished = isinstance(error, FileNotFoundError) and staging_folder(path).is_dir()
        hint = " A save to it is under way or was interrupted; run it again to finish." if unfinished else ""
        raise ArchiveError(f"Cannot open {path}: {error.strerror}.{hint}") from None


def _check_kind(path: Path, file: Any) -> None:
    if "fstensor_kind" in file.ncattrs() and file.getncattr("fstensor_kind") == "screening":
        raise ArchiveError(f"{path} holds a screening, and not one search. Open it with fs.open_screening.")
    check_version(path, file.getncattr(FORMAT_ATTR) if FORMAT_ATTR in file.ncattrs() else None)


def check_version(path: Path, version: Any) -> None:
    """`version` is the file's attribute, or None if it has none."""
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
    edits += [f"the attribute {key!r}" for key in _changed_attrs(file, manifest.netcdf_attrs())]
    for name in filter(entries.__contains__, file.variables):
        changed = _changed_attrs(file.variables[name], manifest.netcdf_attrs(entries[name]))
        edits += [f"the attribute {key!r} of {name!r}" for key in changed]
    for name in manifest.groups.keys() & file.groups.keys():
        edits += [f"{edit} of the answer" for edit in _edits(file.groups[name], manifest.groups[name])]
    return edits


def _changed_attrs(holder: Any, written: dict[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        return repr(np.ravel(value.encode() if isinstance(value, str) else value).tolist())

    # xarray moves "coordinates" from the file to the variables.
    keys = [key for key in holder.ncattrs() if not key.startswith("_") and key != "coordinates"]
    return [key for key in keys if text(holder.getncattr(key)) != text(written.get(key))]


def _read_by_xarray(path: Path, group: str | None = None) -> xr.Dataset:
    """In memory, with Python numbers in its attributes."""
    with NETCDF_LOCK:
        file = open_netcdf(path)
    with xr.open_dataset(xr.backends.NetCDF4DataStore(file, group), decode_timedelta=False) as stored:
        ds = stored.compute(scheduler="synchronous").drop_encoding()
    holders: list[Any] = [ds, *ds.variables.values()]
    for holder in holders:
        holder.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in holder.attrs.items()}
    ds.set_close(None)
    return ds


def _without_manifest(path: Path) -> xr.Dataset:
    """A Dataset that plain xarray wrote."""
    ds = _read_by_xarray(path)
    for variable in ds.variables.values():
        if "monitor" in variable.attrs:
            variable.encoding[PROVENANCE] = Provenance()
    return migrated(ds)


def _whole_group(name: str, manifest: Manifest, reader: ArchiveReader) -> xr.Dataset:
    variables = {}
    for entry in manifest.variables:
        values = reader.read(entry.name, entry.coding, (), entry.checksums[0], name)
        variables[entry.name] = xr.Variable(entry.dims, values, attrs_from_json(entry.attrs))
    # Without indexes, which would take longer than all the rest.
    labels = {entry.name: variables.pop(entry.name) for entry in manifest.variables if entry.is_coordinate}
    return xr.Dataset(variables, xr.Coordinates(labels, indexes={}), attrs_from_json(manifest.attrs))


def _assemble(manifest: Manifest, reader: ArchiveReader, read_whole: bool, read_observed: bool) -> xr.Dataset:
    """The Dataset that the manifest describes. The flags say which blocks are read now, and not lazily."""
    reader.archive_id = manifest.archive_id
    coords: dict[str, xr.Variable] = {}
    data: dict[str, xr.Variable] = {}
    for entry in manifest.variables:
        values: Any
        if entry.storage == "whole":
            values = reader.read(entry.name, entry.coding, (), entry.checksums[0])
        elif entry.storage == "blocks":
            values = _from_blocks(entry, reader, read_whole, read_observed)
        else:
            continue
        variable = xr.Variable(entry.dims, values, attrs_from_json(entry.attrs))
        made_by = entry.made_by
        if made_by:
            layer = _layer_name(entry, reader) if made_by["unchanged"] else ""
            variable.encoding[PROVENANCE] = Provenance(
                made_by["output"], made_by["code"], made_by["inputs"], layer
            )
        elif manifest.attrs[FORMAT_ATTR] == 1 and "monitor" in variable.attrs:
            variable.encoding[PROVENANCE] = Provenance()
        (coords if entry.is_coordinate else data)[entry.name] = variable
    ds = migrated(xr.Dataset(data, coords, attrs_from_json(manifest.attrs)))

    left_out = [entry for entry in manifest.variables if entry.storage == "view"]
    rebuilt = views(State(ds)) if left_out else {}
    for entry in left_out:
        values = guarded(rebuilt[entry.name].transpose(*entry.dims).data)
        variable = xr.Variable(entry.dims, values, attrs_from_json(entry.attrs))
        (ds.coords if entry.is_coordinate else ds)[entry.name] = variable
    return with_small_views_loaded(ds) if read_observed else ds


def _from_blocks(entry: Entry, reader: ArchiveReader, read_whole: bool, read_observed: bool) -> da.Array:
    name = _layer_name(entry, reader)
    # With the observed records and curves in memory, summaries work on a cluster that cannot see the file.
    read_observed = read_observed and "replicate" in entry.dims and not {"m", "unit"} <= set(entry.dims)
    graph = {}
    for index, region, expected in entry.blocks():
        read = partial(reader.read, entry.name, entry.coding, region, expected)
        now = read_whole or (read_observed and region[entry.dims.index("replicate")] == slice(0, 1))
        graph[name, *index] = read() if now else (read,)
    meta = np.empty((0,) * len(entry.dims), dtype=entry.coding.dtype)
    return guarded(da.Array(graph, name, tuple(map(tuple, entry.chunks)), meta=meta))


def _layer_name(entry: Entry, reader: ArchiveReader) -> str:
    return f"{STORED}{fingerprint(entry.name, reader.archive_id)}"
