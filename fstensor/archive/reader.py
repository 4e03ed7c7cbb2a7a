"""An open archive, whose values are checked as they are read."""

import contextlib
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from fstensor.archive import seal
from fstensor.archive.manifest import Manifest
from fstensor.archive.values import Coding, checksum, decode
from fstensor.engine.compiling import Array
from fstensor.errors import ArchiveError

# Files whose Reader was collected while the library was busy.
_abandoned: list[Any] = []


@contextlib.contextmanager
def damage_named(path: Path, what: str) -> Iterator[None]:
    """Whatever the libraries raise on a damaged file becomes an ArchiveError."""
    try:
        yield
    except (ArchiveError, MemoryError):
        raise
    except Exception as error:
        raise ArchiveError(
            f"{path} is damaged: {what} failed its checksum or cannot be read ({error})."
        ) from error


class Reader:
    """Holds the file open, so that a Dataset keeps its data when another is saved over it."""

    def __init__(self, path: Path, archive_id: str = "") -> None:
        self.path, self.archive_id = path, archive_id
        self._held: list[Any] = []
        weakref.finalize(self, _abandon, self._held)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self.path, self.archive_id)

    def open(self) -> Any:
        """The netCDF file. The caller holds the library's lock."""
        import netCDF4

        _close_all(_abandoned)
        file = netCDF4.Dataset(self.path)
        self._held.append(file)
        return file

    def read(self, name: str, coding: Coding, region: tuple[slice, ...], expected: str) -> Array:
        with damage_named(self.path, repr(name)):
            with NETCDF4_PYTHON_LOCK:
                source = (self._held[0] if self._held else self._open_again()).variables[name]
                source.set_auto_maskandscale(False)
                source.set_auto_chartostring(False)
                if source.ndim and source.get_var_chunk_cache()[0] > 2**20:
                    source.set_var_chunk_cache(size=2**20)  # each block is read once
                stored = np.asarray(source[(*region, ...)])
            if checksum(stored) != expected:
                raise ArchiveError(
                    f"{self.path} is damaged or has been edited: {name!r} does not match its checksum."
                )
            return decode(stored, coding)

    def close(self) -> None:
        with NETCDF4_PYTHON_LOCK:
            _close_all(self._held)

    def _open_again(self) -> Any:
        if not self.path.exists():
            raise ArchiveError(
                f"{self.path} is not here. On a cluster without a shared disk, use ds.fs.envelope, "
                'ds.fs.pvalue or ds.fs.save, which send the data, or compute with scheduler="threads".'
            )
        seal.check(self.path)
        file = self.open()
        try:
            if Manifest.read(file).archive_id != self.archive_id:
                raise ArchiveError(
                    f"{self.path} has been replaced since this Dataset was opened. Open it again."
                )
        except BaseException:
            _close_all(self._held)
            raise
        return file


def _abandon(files: list[Any]) -> None:
    """HDF5 is not thread-safe, so a file must not close itself. Waiting for the lock here could deadlock."""
    _abandoned.extend(files)
    if files and not NETCDF4_PYTHON_LOCK.locked():  # type: ignore[attr-defined]
        with NETCDF4_PYTHON_LOCK:
            _close_all(_abandoned)


def _close_all(files: list[Any]) -> None:
    while files:
        if (file := files.pop()).isopen():
            file.close()
