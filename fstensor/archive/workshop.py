"""The folder beside an archive in which it is built, and the step that puts it in place."""

import contextlib
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fstensor.archive.handles import let_go_of
from fstensor.archive.paths import folder_beside
from fstensor.archive.spool import studies_in
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

UNFINISHED = "archive.nc"
# Seconds between tries at replacing a file that is in use, as it briefly is by a virus scanner.
_PAUSES = (0, 0.05, 0.2, 0.75)


@contextlib.contextmanager
def workshop(target: Path) -> Iterator[Path]:
    """A locked folder beside the target. It outlives the call only while it holds finished blocks."""
    folder = folder_beside(target)
    lock = _locked(folder, target)
    try:
        (folder / UNFINISHED).unlink(missing_ok=True)
        yield folder
    finally:
        with contextlib.suppress(OSError):
            os.truncate(folder / UNFINISHED, 0)  # after a failed write HDF5 keeps the file, and its space
            (folder / UNFINISHED).unlink()
        # Only its holder may remove the lock. Windows refuses, and there the release does it.
        with contextlib.suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):  # it is not empty if blocks remain, or the next save has begun
            folder.rmdir()


def _locked(folder: Path, target: Path) -> Any:
    import filelock

    lock = filelock.FileLock(folder / "lock")
    if folder.is_file():
        raise ArchiveError(f"Cannot save to {target}: the file {folder.name} is in the way.")
    for _ in range(3):
        # The last save may remove the folder at any moment, even between the two steps of `mkdir`.
        with contextlib.suppress(FileNotFoundError, FileExistsError, filelock.Timeout):
            folder.mkdir(exist_ok=True)
            lock.acquire(blocking=False)
            return lock
    raise ArchiveError(f"Cannot save to {target}: another save to it is under way.")


def publish(folder: Path, target: Path) -> None:
    """Put the finished archive in the target's place, in one step."""
    written = folder / UNFINISHED
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, written)
    try:
        written.replace(target)
    except PermissionError:
        _replace_file_in_use(written, target)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        parent = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(parent)
        finally:
            os.close(parent)
    for study in studies_in(folder):
        shutil.rmtree(study, ignore_errors=True)


def _replace_file_in_use(written: Path, target: Path) -> None:
    """Windows replaces no file that is open, so this process lets go of it first."""
    for pause in _PAUSES:
        time.sleep(pause)
        with NETCDF_LOCK, contextlib.suppress(PermissionError):
            let_go_of(target)
            written.replace(target)
            return
    raise OSError(
        "the file there is open in another program or through xarray.open_dataset, or is not yours to "
        "replace. Close it and make the same call, which keeps a study's finished blocks"
    )
