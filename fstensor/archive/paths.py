"""Names of files: as users give them, and as netCDF can take them."""

import os
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

from fstensor.errors import ArchiveError

_LONGEST_NAME = 255  # bytes, on the usual file systems
_PARTIAL = ".partial"


def as_path(given: Any, doing: str) -> Path:
    try:
        path = Path(os.path.expanduser(os.fsdecode(given)))  # noqa: PTH111  (Path's refuses "~name.nc")
        usable = b"\0" not in os.fsencode(path)
    except (TypeError, UnicodeError):
        usable = False
    if not usable:
        raise ArchiveError(f"Cannot {doing} {given!a:.200}: that cannot be the name of a file here.")
    return path


def folder_beside(archive: Path) -> Path:
    """Where a save keeps its work."""
    name = os.fsencode(archive.name)
    if len(name) + len(_PARTIAL) <= _LONGEST_NAME:
        return archive.with_name(archive.name + _PARTIAL)
    return archive.with_name(f"{archive.name[:50]}-{zlib.crc32(name):08x}{_PARTIAL}")


def open_netcdf(path: Path, mode: Any = "r") -> Any:
    """The netCDF file at an absolute path. The caller holds the library's lock."""
    import netCDF4

    if _suits_netcdf(path):
        return netCDF4.Dataset(path, mode)
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "archive.nc")
        link.symlink_to(path)
        return netCDF4.Dataset(link, mode)


def _suits_netcdf(path: Path) -> bool:
    """netCDF takes a backslash for a separator on every system, and needs a name that is valid text."""
    try:
        str(path).encode(sys.getfilesystemencoding())
    except UnicodeError:
        return False
    return os.sep == "\\" or "\\" not in str(path)
