"""An open archive, whose values are checked as they are read."""

import contextlib
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.archive import footer
from fstensor.archive.encoding import Coding, checksum, decode
from fstensor.archive.files import Handle, is_open_elsewhere
from fstensor.archive.manifest import Manifest
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

_OVERWRITTEN = (
    "overwritten while this process had it open by other means, such as xarray.open_dataset, and HDF5 "
    "remembers the old contents. Close it there, and open it again."
)


class ArchiveReader:
    """Holds the file open, so that a Dataset keeps its data when another is saved over it."""

    def __init__(self, path: Path, archive_id: str = "") -> None:
        self.path = path
        self.archive_id = archive_id
        self._handle = Handle(path)
        self._replaced = False
        weakref.finalize(self, self._handle.abandon)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArchiveReader, (self.path, self.archive_id)

    def open(self) -> Any:
        """The netCDF file. The caller holds `NETCDF_LOCK`."""
        return self._handle.open()

    def manifest(self, file: Any, has_footer: bool) -> Manifest:
        """The caller holds `NETCDF_LOCK`."""
        manifest = Manifest.read(file)
        if has_footer and not footer.covers(self.path, manifest.archive_id.encode()):
            raise ArchiveError(f"{self.path} has changed while it was being opened, or was {_OVERWRITTEN}")
        return manifest

    def read(
        self, name: str, coding: Coding, region: tuple[slice, ...], expected: str, group: str = ""
    ) -> Array:
        """One block of a variable, which must have the `expected` checksum.

        An archive that has taken this one's place will do, where it holds the very same block.
        """
        with self.reporting_damage(repr(name)):
            with NETCDF_LOCK:
                file = self._handle.current()
                file = self._open_again() if file is None else file
                own = file.groups[group].variables if group else {}
                # In a copy that xarray made as a tree, a group inherits its labels from the file.
                source = own[name] if name in own else file.variables[name]
                source.set_auto_maskandscale(False)
                source.set_auto_chartostring(False)
                if source.ndim and source.get_var_chunk_cache()[0] > 2**20:
                    source.set_var_chunk_cache(size=2**20)  # each block is read once
                stored = np.asarray(source[(*region, ...)])
            shape = tuple(span.stop - span.start for span in region)
            if checksum(stored) != expected or (region and stored.shape != shape):
                raise self._failure(f"is damaged or has been edited: {name!r} does not match its checksum")
            return decode(stored, coding)

    def close(self) -> None:
        with NETCDF_LOCK:
            self._handle.close()

    @contextlib.contextmanager
    def reporting_damage(self, what: str) -> Iterator[None]:
        """Whatever the libraries raise on a damaged file becomes an ArchiveError."""
        try:
            yield
        except (ArchiveError, MemoryError):
            raise
        except Exception as error:
            raise self._failure(
                f"is damaged: {what} failed its checksum or cannot be read ({error})"
            ) from error

    def _failure(self, damage: str) -> ArchiveError:
        if self._replaced:
            return ArchiveError(
                f"{self.path} has been replaced since this Dataset was opened. Open it again."
            )
        with NETCDF_LOCK:
            if is_open_elsewhere(self.path):
                return ArchiveError(f"{self.path} fails a checksum. It may have been {_OVERWRITTEN}")
        return ArchiveError(f"{self.path} {damage}.")

    def _open_again(self) -> Any:
        if not self.path.exists():
            raise ArchiveError(
                f"{self.path} is not here. On a cluster without a shared disk, use ds.fs.envelope, "
                'ds.fs.pvalue or ds.fs.save, which send the data, or compute with scheduler="threads".'
            )
        has_footer = footer.check(self.path)
        file = self.open()
        try:
            self._replaced = self.manifest(file, has_footer).archive_id != self.archive_id
        except BaseException:
            self._handle.close()
            raise
        return file
