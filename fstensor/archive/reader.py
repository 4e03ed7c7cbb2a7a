"""An open archive, whose blocks are checked as they are read."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from fstensor.archive.manifest import Manifest, checksum
from fstensor.engine.compiling import Array
from fstensor.errors import ArchiveError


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


def verified(path: Path, name: str, values: Array, expected: int) -> Array:
    if checksum(values) != expected:
        raise ArchiveError(f"{path} is damaged or has been edited: {name!r} does not match its checksum.")
    return values


class Reader:
    """Holds the file open, so that a Dataset keeps its data when another is saved over it."""

    def __init__(self, path: Path, archive_id: str, file: Any = None) -> None:
        self.path, self._archive_id, self._file = path, archive_id, file

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self.path, self._archive_id)

    def block(self, name: str, region: tuple[slice, ...], dtype: str, expected: int) -> Array:
        with damage_named(self.path, repr(name)), NETCDF4_PYTHON_LOCK:
            source = self._opened()[name]
            source.set_auto_maskandscale(False)
            if source.ndim and source.get_var_chunk_cache()[0] > 2**20:
                source.set_var_chunk_cache(size=2**20)  # each block is read once
            values = np.asarray(source[region or ...]).astype(dtype, copy=False)
        return verified(self.path, name, values, expected)

    def close(self) -> None:
        with NETCDF4_PYTHON_LOCK:
            if self._file is not None:
                self._file.close()
            self._file = None

    def _opened(self) -> Any:
        import netCDF4

        if self._file is None:
            if not self.path.exists():
                raise ArchiveError(
                    f"{self.path} is not here. On a cluster without a shared disk, use ds.fs.envelope, "
                    "ds.fs.pvalue or ds.fs.save, which send the data, or ds.load(scheduler='threads') first."
                )
            file = netCDF4.Dataset(self.path)
            if Manifest.read(file).archive_id != self._archive_id:
                file.close()
                raise ArchiveError(
                    f"{self.path} has been replaced since this Dataset was opened. Open it again."
                )
            self._file = file
        return self._file
