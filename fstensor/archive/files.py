"""Files: their names, and the netCDF files that this process holds open.

Whoever calls `open_netcdf`, `close_handles_of`, `is_open_elsewhere` or a `Handle` holds `NETCDF_LOCK`.
"""

import contextlib
import os
import re
import sys
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fstensor.archive import footer
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

STAGING_SUFFIX = ".partial"
# The key of `ds.encoding` for the files that a Dataset came from: by real path, the `contents_of` each as it
# was opened, and as it has been saved since. All that is made from one opening shares that set.
OPENED = "fstensor_opened"
_LONGEST_NAME = 255  # bytes, on the usual file systems
# Each open archive takes a file descriptor, of which macOS allows 256, and a few megabytes inside HDF5.
_MOST_OPEN = 32
_TAIL_BYTES = 32


def as_path(given: Any, doing: str) -> Path:
    """A user's name of a file, checked. `doing` is a verb for the error, such as "open"."""
    try:
        path = Path(os.path.expanduser(os.fsdecode(given)))  # noqa: PTH111  (Path's refuses "~name.nc")
        usable = b"\0" not in os.fsencode(path)
    except (TypeError, UnicodeError):
        usable = False
    if not usable:
        raise ArchiveError(f"Cannot {doing} {given!a:.200}: that cannot be the name of a file here.")
    return path


def staging_folder(archive: Path) -> Path:
    """The folder beside an archive in which a save keeps its work.

    Its name is ASCII, since on Windows netCDF takes any name for a file, but not for its folder.
    """
    name = os.fsencode(archive.name)
    if name.isascii() and len(name) + len(STAGING_SUFFIX) <= _LONGEST_NAME:
        return archive.with_name(archive.name + STAGING_SUFFIX)
    start = re.sub(r"[^ -~]", "_", archive.name[:50])
    return archive.with_name(f"{start}-{zlib.crc32(name):08x}{STAGING_SUFFIX}")


def open_netcdf(path: Path, mode: Any = "r") -> Any:
    """The netCDF file at an absolute path."""
    import netCDF4

    if _suits_netcdf(path):
        try:
            return netCDF4.Dataset(path, mode)
        except OSError:
            if str(path.parent).isascii():  # Windows may refuse any other folder, and take a link into it
                raise
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "archive.nc")
        try:
            link.symlink_to(path)
        except OSError as error:
            raise ArchiveError(
                f"netCDF cannot reach the folder {path.parent} here. Use one whose name is plain ASCII."
            ) from error
        return netCDF4.Dataset(link, mode)


def _suits_netcdf(path: Path) -> bool:
    """netCDF takes a backslash for a separator on every system, and needs a name that is valid text."""
    try:
        str(path).encode(sys.getfilesystemencoding())
    except UnicodeError:
        return False
    return os.sep == "\\" or "\\" not in str(path)


@dataclass(frozen=True)
class _FileVersion:
    """What tells one file, and one version of it, from another."""

    file: tuple[int, int]  # device and inode
    contents: tuple[int, int, bytes]  # size, time, and the end of the integrity footer

    @classmethod
    def of(cls, path: Path) -> "_FileVersion | None":
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                file.seek(max(status.st_size - _TAIL_BYTES, 0))
                return cls((status.st_dev, status.st_ino), (status.st_size, status.st_mtime_ns, file.read()))
        except OSError:
            return None


def contents_of(path: Path) -> tuple[Any, ...] | None:
    """What changes whenever the file is written, or None if it is not there.

    A footer's checksum covers the archive's own id, so an archive that was only touched is the same.
    """
    version = _FileVersion.of(path)
    if version is None:
        return None
    size, _, tail = version.contents
    return (size, tail) if footer.ends_with_footer(tail) else version.contents


class Handle:
    """One netCDF file, which any later call here may close. Its owner then opens it again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.abandoned = False
        self._file: Any = None
        self._version: _FileVersion | None = None

    def open(self) -> Any:
        version = _FileVersion.of(self.path)
        for other in list(_open_handles):
            # HDF5 shares one cache among the openings of a file, so a stale one would be served to us.
            if other.abandoned or other._is_outdated_by(version):
                other.close()
        for other in list(_open_handles):
            # Only a file that can be found again is closed to make room.
            if len(_open_handles) >= _MOST_OPEN and _FileVersion.of(other.path) == other._version:
                other.close()
        self._file = open_netcdf(self.path)
        self._version = version
        _open_handles[self] = None
        return self._file

    def current(self) -> Any:
        """The open file, or None. One that was renamed over lives on; one that was overwritten does not."""
        if self._file is None or self._is_outdated_by(_FileVersion.of(self.path)):
            self.close()
        else:
            _open_handles[self] = _open_handles.pop(self)
        return self._file

    def close(self) -> None:
        file = self._file
        self._file = None
        _open_handles.pop(self, None)
        if file is not None and file.isopen():
            file.close()

    def abandon(self) -> None:
        """For a finalizer, which must neither call HDF5 without the lock nor wait for it."""
        self.abandoned = True
        if self._file is not None and not NETCDF_LOCK.locked():
            with NETCDF_LOCK:
                self.close()

    def _is_outdated_by(self, version: _FileVersion | None) -> bool:
        return version is not None and self._is_of_file(version) and version != self._version

    def _is_of_file(self, version: _FileVersion) -> bool:
        return self._version is not None and version.file == self._version.file


# The least recently used comes first.
_open_handles: dict[Handle, None] = {}


def close_handles_of(path: Path) -> None:
    version = _FileVersion.of(path)
    for handle in list(_open_handles):
        if version and handle._is_of_file(version):
            handle.close()


def is_open_elsewhere(path: Path) -> bool:
    """Whether another library of this process has the file open, where the system can tell."""
    close_handles_of(path)
    with contextlib.suppress(OSError):
        status = path.stat()
        for descriptor in list(Path("/dev/fd").iterdir()):
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(int(descriptor.name)), status):
                    return True
    return False
