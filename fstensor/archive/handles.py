"""The archives that this process holds open. Callers hold the library's lock, unless it says otherwise."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fstensor.archive.paths import open_netcdf
from fstensor.dataset.xarray_internals import NETCDF_LOCK

# Each takes a file descriptor, of which macOS allows 256, and a few megabytes inside HDF5.
_MOST_OPEN = 32
_TAIL_BYTES = 32


@dataclass(frozen=True)
class _Stamp:
    file: tuple[int, int]  # device and inode
    contents: tuple[int, int, bytes]  # size, time, and the end of the seal

    @classmethod
    def of(cls, path: Path) -> "_Stamp | None":
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                file.seek(max(status.st_size - _TAIL_BYTES, 0))
                return cls((status.st_dev, status.st_ino), (status.st_size, status.st_mtime_ns, file.read()))
        except OSError:
            return None


class Handle:
    """One netCDF file, which any later call here may close. Its owner then opens it again."""

    def __init__(self, path: Path) -> None:
        self.path, self.abandoned = path, False
        self._file: Any = None
        self._stamp: _Stamp | None = None

    def open(self) -> Any:
        stamp = _Stamp.of(self.path)
        for other in list(_held):
            # HDF5 shares one cache among the openings of a file, so a stale one would be served to us.
            if other.abandoned or other._is_outdated_by(stamp):
                other.close()
        for other in list(_held):
            if len(_held) >= _MOST_OPEN and _Stamp.of(other.path) == other._stamp:  # it can be found again
                other.close()
        self._file, self._stamp = open_netcdf(self.path), stamp
        _held[self] = None
        return self._file

    def current(self) -> Any:
        """The open file, or None. One that was renamed over lives on; one that was overwritten does not."""
        if self._file is None or self._is_outdated_by(_Stamp.of(self.path)):
            self.close()
        else:
            _held[self] = _held.pop(self)
        return self._file

    def close(self) -> None:
        file, self._file = self._file, None
        _held.pop(self, None)
        if file is not None and file.isopen():
            file.close()

    def abandon(self) -> None:
        """For a finalizer, which must neither call HDF5 without the lock nor wait for it."""
        self.abandoned = True
        if self._file is not None and not NETCDF_LOCK.locked():
            with NETCDF_LOCK:
                self.close()

    def _is_outdated_by(self, stamp: _Stamp | None) -> bool:
        return stamp is not None and self._holds(stamp) and stamp != self._stamp

    def _holds(self, stamp: _Stamp) -> bool:
        return self._stamp is not None and stamp.file == self._stamp.file


# The least recently used comes first.
_held: dict[Handle, None] = {}


def let_go_of(path: Path) -> None:
    stamp = _Stamp.of(path)
    for handle in list(_held):
        if stamp and handle._holds(stamp):
            handle.close()


def is_open_elsewhere(path: Path) -> bool:
    """Whether another library of this process has the file open, where the system can tell."""
    let_go_of(path)
    with contextlib.suppress(OSError):
        status = path.stat()
        for descriptor in list(Path("/dev/fd").iterdir()):
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(int(descriptor.name)), status):
                    return True
    return False
